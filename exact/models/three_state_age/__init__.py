"""The solver and rules of the three-state system. Importing them registers them."""

from maintgym.exact.models.three_state_age import rules, solver

__all__ = ["rules", "solver"]
