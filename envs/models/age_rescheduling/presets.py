"""Instances of age-based maintenance with rescheduling, and the learners' settings for it."""

from typing import Any

from maintgym.envs.models.rescheduling import PAPER_COSTS

PRESETS: dict[str, dict[str, Any]] = {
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

# One attempt's worth is tiny beside a failure's cost. One-step targets keep that noise out, and
# clipping gradients would play down the rare failure.
LEARNING: dict[str, dict[str, Any]] = {
    "ppo": {
        "steps": 6_000_000,
        "gae_lambda": 0,
        "n_epochs": 2,
        "batch_size": 4096,
        "learning_rate": 1e-3,
        "ent_coef": 0.008,
        "max_grad_norm": 100,
    },
    "q-learning": {"steps": 400_000_000, "optimism": 1},
}
