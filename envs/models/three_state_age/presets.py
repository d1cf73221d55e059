"""Instances of the three-state system."""

from collections.abc import Mapping

_PAPER = {
    "shift": {"family": "weibull", "shape": 2, "scale": 100},
    "failure_after_shift": {"family": "weibull", "shape": 2, "scale": 50},
    "direct_failure": {"family": "weibull", "shape": 2, "scale": 200},
    "in_control_cost": 10,
    "out_of_control_cost": 50,
    "pm_cost": 50,
    "cm_cost": 100,
    "pm_time": 2,
    "cm_time": 2,
}

PRESETS: dict[str, Mapping[str, object]] = {
    "paper": _PAPER,
    "hard": {**_PAPER, "pm_cost": 300, "cm_cost": 900, "inspection_cost": 10},
}
