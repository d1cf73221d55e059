from maintgym.exact.models.fleet import rules, solver

__all__ = ["rules", "solver"]
