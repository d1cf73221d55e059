from maintgym.exact.models.condition_rescheduling import rules, solver

__all__ = ["rules", "solver"]
