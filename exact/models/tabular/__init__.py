from maintgym.exact.models.tabular.solver import TabularSolver

__all__ = ["TabularSolver"]
