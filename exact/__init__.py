"""Optimal policies, exact evaluation and the classical rules.

`solve` gives the optimum and `bound` a lower bound. `evaluate` gives any policy's gap, and `regret`
says where it arises. `rules`, `tune` and `rule` give the classical policies to compare with.
`mdp` writes a model out for other solvers.
"""

from maintgym.exact import values as _values
from maintgym.exact.api import bound, clear_cache, rule, rules, solve, tune
from maintgym.exact.export import TabularMDP, mdp
from maintgym.exact.period_mdp.solver import PeriodSolver
from maintgym.exact.regret_by_state import Regret, regret
from maintgym.exact.results import Bound, BoundWarning, Evaluation, Solution
from maintgym.exact.scoring.api import evaluate

# A pickled result of release 0.3.0 looks for its class there.
vars(_values)["Regret"] = Regret

__all__ = [
    "Bound",
    "BoundWarning",
    "Evaluation",
    "PeriodSolver",
    "Regret",
    "Solution",
    "TabularMDP",
    "bound",
    "clear_cache",
    "evaluate",
    "mdp",
    "regret",
    "rule",
    "rules",
    "solve",
    "tune",
]
