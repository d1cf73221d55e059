from maintgym.exact.inspection_planning import solver

__all__ = ["solver"]
