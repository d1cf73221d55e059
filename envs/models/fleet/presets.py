"""Instances of the fleet."""

from collections.abc import Mapping

from maintgym.envs.core.fields import wear_chain

_SMALL = {
    "machines": 4,
    "periods": 20,
    "transitions": wear_chain(5, (0.68, 0.24, 0.06, 0.02)),
    "running_cost": [0, 4, 12, 30, 120],
    "pm_cost": 40,
    "repair_cost": 150,
    "crews": 2,
    "setup_cost": 60,
}

# Two kinds in turn: a cheap machine that wears fast, and a critical one that wears slowly.
_MIXED = {
    **_SMALL,
    "transitions": [
        wear_chain(5, (0.55, 0.33, 0.09, 0.03)),
        wear_chain(5, (0.78, 0.16, 0.04, 0.02)),
    ],
    "running_cost": [[0, 2, 5, 10, 45], [0, 15, 40, 90, 400]],
    "pm_cost": [35, 50],
    "repair_cost": [60, 350],
}

PRESETS: dict[str, Mapping[str, object]] = {
    "small": _SMALL,
    # A remote site: getting there costs far more than the work, and failures can come unannounced.
    "hard": {
        **_MIXED,
        "machines": 6,
        "transitions": [
            wear_chain(5, (0.85, 0.05, 0.04, 0.03, 0.03)),
            wear_chain(5, (0.9, 0.07, 0.02, 0.01)),
        ],
        "running_cost": [[0, 2, 5, 10, 45], [0, 15, 40, 90, 400]],
        "pm_cost": [10, 20],
        "repair_cost": [60, 150],
        "crews": 6,
        "setup_cost": 500,
    },
    "large": {**_MIXED, "machines": 50, "crews": 10, "setup_cost": 300},
}
