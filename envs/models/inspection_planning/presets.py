"""Instances of inspection planning."""

from collections.abc import Mapping

_RATES: list[list[float]] = [
    [-0.100, 0.040, 0.020, 0.030, 0.010],
    [0, -0.107, 0.041, 0.031, 0.035],
    [0, 0, -0.107, 0.032, 0.075],
    [0, 0, 0, -0.094, 0.094],
    [0, 0, 0, 0, 0],
]

_PAPER = {
    "demand": [300, 360, 432, 475, 523, 575],  # the paper's "medium"
    "rates": _RATES,
    "period_length": 30,
    "inspection_cost": 400,
    "inspection_time": 1,
    "pm_cost": [0, 300, 500, 900, 1500],
    "pm_time": [0, 1, 2, 3, 4],
    "production_rate": [20, 16, 10, 2, 0],
    "repair_cost": 640,
    "repair_time": 1,
    "backlog_cost": 5,
}

PRESETS: dict[str, Mapping[str, object]] = {
    "paper": _PAPER,
    # The paper's machine is all but sure to fail within a period. This one lasts about five, so
    # what an inspection finds should decide the date of the next.
    "hard": {
        **_PAPER,
        "demand": [450, 480, 520, 560, 580, 540, 500, 460, 480, 520, 560, 580],
        "rates": [[round(0.15 * rate, 6) for rate in row] for row in _RATES],
        "backlog_cost": 10,
        "failures": "sampled",
    },
}
