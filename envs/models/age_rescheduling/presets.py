"""Instances of age-based maintenance with rescheduling."""

from collections.abc import Mapping

from maintgym.envs.models.rescheduling import PAPER_COSTS

PRESETS: dict[str, Mapping[str, object]] = {
    "paper": {"lifetime": {"family": "weibull", "shape": 2, "scale": 50}, **PAPER_COSTS},
    # A busy machine that is as dear to stop as to lose. Its hazard rises and then falls, so the
    # optimum gives up attempting PM, which no rule can do.
    "hard": {
        "lifetime": {"family": "lognormal", "mu": 3.9, "sigma": 0.9},
        "availability": {"family": "beta", "a": 0.5, "b": 1},
        "pm_cost": 200,
        "cm_cost": 8000,
        "reschedule_cost": 20,
        "shutdown_cost": 8000,
    },
}
