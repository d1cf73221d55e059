from maintgym.exact.models.age_rescheduling import rules, solver

__all__ = ["rules", "solver"]
