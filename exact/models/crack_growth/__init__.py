"""The rules of `CrackGrowth`. Importing this package registers its solver."""

from maintgym.exact.models.crack_growth import solver

__all__ = ["solver"]
