from maintgym.exact.models.inspection_planning import solver

__all__ = ["solver"]
