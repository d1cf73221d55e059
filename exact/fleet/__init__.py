from maintgym.exact.fleet import solver

__all__ = ["solver"]
