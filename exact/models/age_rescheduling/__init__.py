"""The solvers and rules of age-based PM with rescheduling. Importing them registers them."""

from maintgym.exact.models.age_rescheduling import minimal, rules, solver

__all__ = ["minimal", "rules", "solver"]
