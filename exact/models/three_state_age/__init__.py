from maintgym.exact.models.three_state_age import rules, solver

__all__ = ["rules", "solver"]
