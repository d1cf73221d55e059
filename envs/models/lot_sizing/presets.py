"""Instances of lot sizing."""

from collections.abc import Mapping

from maintgym.envs.core.fields import wear_chain

_PAPER = {
    "demand": [5, 8, 4, 3, 3, 5, 9, 8, 6, 2],
    # The paper omits its matrix. This one was fitted to its Table 2.
    "transitions": wear_chain(8, (0.66, 0.29, 0.035, 0.015)),
    "production_rate": 2,
    "period_length": 10,
    "setup_cost": 150,
    "holding_cost": 1,
    "lost_sale_cost": 500,
    "pm_cost": 500,
    "cm_cost": 1000,
}

PRESETS: dict[str, Mapping[str, object]] = {
    "paper": _PAPER,
    "hard": {
        **_PAPER,
        "demand": [3, 7, 2, 9, 10, 4, 1, 6, 8, 10, 5, 2],
        "setup_cost": 100,
        "holding_cost": 0.5,
        "pm_cost": 250,
    },
}
