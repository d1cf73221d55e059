"""Fits a model's fields to a machine's own records.

`lifetimes` fits a failure log, `wear` readings of a gauge, and `states` graded inspections.
"""

from maintgym.fit.chains.api import StatesFit, states
from maintgym.fit.gamma_process.api import WearFit, wear
from maintgym.fit.lives.api import LifetimeFit, lifetimes

__all__ = ["LifetimeFit", "StatesFit", "WearFit", "lifetimes", "states", "wear"]
