from maintgym.exact.models.inspection_planning import rules, solver

__all__ = ["rules", "solver"]
