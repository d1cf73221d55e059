"""The published figures for the presets of `KOutOfN`, from the imprl repositories (Apache-2.0)."""

from typing import NamedTuple


class Endless(NamedTuple):
    """All but SARSOP's bounds are costs over the first 20 periods."""

    sarsop_bounds: tuple[float, float]
    sarsop_policy: float
    do_nothing: float
    rule: float
    rule_margin: float
    """Half the width of its 95% interval."""
    rule_parameters: tuple[int, int, int]
    """`interval`, `inspected` and `threshold`."""


ENDLESS = {
    "1-of-4": Endless((43.6696, 51.8249), 50.41, 222.23, 70.1877, 0.0660, (3, 1, 1)),
    "2-of-4": Endless((113.191, 141.758), 138.59, 640.79, 159.3193, 0.3133, (1, 2, 2)),
    "3-of-4": Endless((272.843, 309.061), 303.93, 1231.83, 358.5056, 1.0690, (1, 4, 2)),
    "4-of-4": Endless((727.363, 755.521), 747.54, 2039.27, 913.0309, 1.6692, (1, 4, 1)),
    "1-of-4-light": Endless((28.5191, 34.7065), 33.55, 111.12, 46.884, 0.0409, (4, 1, 1)),
    "2-of-4-light": Endless((81.2397, 102.426), 99.86, 320.4, 120.6755, 0.2507, (2, 2, 2)),
    "3-of-4-light": Endless((203.119, 233.279), 228.44, 615.92, 252.0383, 0.5828, (1, 3, 2)),
    "4-of-4-light": Endless((510.539, 560.997), 554.07, 1019.64, 612.7271, 0.9102, (1, 4, 1)),
    "1-of-3": Endless((40.4709, 46.7027), 45.62, 180.0, 57.8787, 0.1112, (2, 1, 2)),
    "2-of-3": Endless((127.23, 145.059), 142.46, 551.32, 160.3139, 0.4624, (1, 2, 2)),
    "3-of-3": Endless((410.911, 424.166), 419.04, 1136.45, 492.8395, 1.0258, (1, 3, 1)),
    "1-of-2": Endless((53.3987, 53.7203), 52.71, 156.6, 56.1942, 0.1325, (1, 1, 2)),
    "2-of-2": Endless((193.398, 193.466), 191.19, 487.12, 218.9945, 0.4917, (1, 2, 1)),
}

REPAIR_ON_FAILURE = {
    "1-of-5": (1503.9, 4.3),
    "2-of-5": (1502.8, 4.4),
    "3-of-5": (1658, 7.2),
    "4-of-5": (4040.2, 22.2),
    "5-of-5": (23825.1, 50.3),
}
"""The mean cost, and its standard error."""

LEARNERS = {
    "1-of-4": ("DDQN", 50.81),
    "2-of-4": ("DDQN", 141.7),
    "3-of-4": ("QMIX-PS", 309.16),
    "4-of-4": ("VDN-PS", 746.64),
    "1-of-5": ("IACC-PS", 285.64),
    "2-of-5": ("DDMAC", 732.62),
    "3-of-5": ("IACC-PS", 1578.24),
    "4-of-5": ("DDMAC", 3384.11),
    "5-of-5": ("DCMAC", 12509.88),
}
"""The best algorithm, and the cost of the best checkpoint of its best seed of ten."""
