"""Instances of condition-based maintenance with rescheduling."""

from collections.abc import Mapping

from maintgym.envs.models.rescheduling import PAPER_COSTS

_PAPER = {"shape_rate": 1, "scale": 3, "failure_level": 200, "inspection_cost": 20, **PAPER_COSTS}

PRESETS: dict[str, Mapping[str, object]] = {
    "paper": _PAPER,
    "hard": {**_PAPER, "shape_rate": 0.5, "scale": 6, "cm_cost": 2000, "downtime_cost": 50},
}
