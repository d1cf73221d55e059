"""The solvers and rules of `KOutOfN`. Importing this package registers them."""

from maintgym.exact.models.k_out_of_n import observed, rules, signals, solver

__all__ = ["observed", "rules", "signals", "solver"]
