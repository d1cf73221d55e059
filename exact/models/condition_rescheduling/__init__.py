"""The solvers and rules of condition-based PM. Importing them registers them."""

from maintgym.exact.models.condition_rescheduling import rules, solver
from maintgym.exact.models.condition_rescheduling.unlike import solver as unlike

__all__ = ["rules", "solver", "unlike"]
