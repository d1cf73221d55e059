"""Instances of condition-based maintenance with rescheduling, and the learners' settings for it."""

from typing import Any

from maintgym.envs.models.rescheduling import PAPER_COSTS

_PAPER = {"shape_rate": 1, "scale": 3, "failure_level": 200, "inspection_cost": 20, **PAPER_COSTS}

PRESETS: dict[str, dict[str, Any]] = {
    "paper": _PAPER,
    "hard": {**_PAPER, "shape_rate": 0.5, "scale": 6, "cm_cost": 2000, "downtime_cost": 50},
}

LEARNING: dict[str, dict[str, Any]] = {
    "ppo": {"steps": 3_500_000, "gae_lambda": 0.3},
    "q-learning": {"steps": 500_000_000, "forgetting": 6, "optimism": 2},
}
