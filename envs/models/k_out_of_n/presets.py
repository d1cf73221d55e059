"""The published instances, whose figures come from the imprl repositories (Apache-2.0).

Two to four components: Bhustali, Morato, Papakonstantinou and Andriotis (2026),
doi:10.1016/j.ress.2026.113536. Five: Bhustali and Andriotis, doi:10.1007/978-3-031-74650-5_13.
"""

from collections.abc import Mapping

# Each list has an entry for each component. A matrix has a row for each state, from new to failed,
# and a column for each next state or, in `inspection`, for each signal.
_FOUR: dict[str, list[object]] = {
    "transitions": [
        [[0.82, 0.18, 0], [0, 0.87, 0.13], [0, 0, 1]],
        [[0.72, 0.28, 0], [0, 0.78, 0.22], [0, 0, 1]],
        [[0.79, 0.21, 0], [0, 0.85, 0.15], [0, 0, 1]],
        [[0.72, 0.28, 0], [0, 0.78, 0.22], [0, 0, 1]],
    ],
    "inspection": [
        [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.05, 0.95]],
        [[0.85, 0.15, 0], [0.075, 0.85, 0.075], [0, 0.1, 0.9]],
        [[0.9, 0.1, 0], [0.05, 0.9, 0.05], [0, 0.02, 0.98]],
        [[0.9, 0.1, 0], [0.05, 0.9, 0.05], [0, 0, 1]],
    ],
    "repair_success": [0.95, 0.9, 0.98, 1],
    "repair_cost": [50, 30, 80, 90],
    "inspection_cost": [5, 3, 8, 4],
}

_FIVE = {
    "components": 5,
    "periods": 50,
    "discount": 0.99,
    "initial_belief": [1, 0, 0, 0],
    "transitions": [
        [[0.82, 0.13, 0.05, 0], [0, 0.87, 0.09, 0.04], [0, 0, 0.91, 0.09], [0, 0, 0, 1]],
        [[0.72, 0.19, 0.09, 0], [0, 0.78, 0.18, 0.04], [0, 0, 0.85, 0.15], [0, 0, 0, 1]],
        [[0.79, 0.17, 0.04, 0], [0, 0.85, 0.09, 0.06], [0, 0, 0.91, 0.09], [0, 0, 0, 1]],
        [[0.8, 0.12, 0.08, 0], [0, 0.83, 0.12, 0.05], [0, 0, 0.89, 0.11], [0, 0, 0, 1]],
        [[0.88, 0.12, 0, 0], [0, 0.9, 0.1, 0], [0, 0, 0.93, 0.07], [0, 0, 0, 1]],
    ],
    "inspection": [
        [[0.8, 0.2, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.2, 0.8, 0], [0, 0, 0, 1]],
        [[0.85, 0.15, 0, 0], [0.075, 0.85, 0.075, 0], [0, 0.15, 0.85, 0], [0, 0, 0, 1]],
        [[0.9, 0.1, 0, 0], [0.05, 0.9, 0.05, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]],
        [[0.95, 0.05, 0, 0], [0.025, 0.95, 0.025, 0], [0, 0.05, 0.95, 0], [0, 0, 0, 1]],
        [[0.8, 0.2, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.2, 0.8, 0], [0, 0, 0, 1]],
    ],
    "failures_seen": True,
    "repair_success": [1, 0.9, 0.95, 0.85, 0.8],
    "repair_cost": [30, 90, 80, 250, 350],
    "inspection_cost": [20, 40, 25, 50, 100],
    "setup_cost": 0,
    "failure_cost": 2400,
}


def _first_of_four(
    components: int, setup_cost: float, failure_cost: float, suffix: str = ""
) -> dict[str, Mapping[str, object]]:
    """Return the presets that have the first `components` of `_FOUR`, one for each `required`."""
    return {
        f"{required}-of-{components}{suffix}": {
            "components": components,
            "required": required,
            "discount": 0.8,
            "initial_belief": [0.6, 0.4, 0],
            **{name: values[:components] for name, values in _FOUR.items()},
            "setup_cost": setup_cost,
            "failure_cost": failure_cost,
        }
        for required in range(1, components + 1)
    }


PRESETS: dict[str, Mapping[str, object]] = {
    **_first_of_four(2, setup_cost=0, failure_cost=240),
    **_first_of_four(3, setup_cost=0, failure_cost=480),
    **_first_of_four(4, setup_cost=4, failure_cost=750),
    **_first_of_four(4, setup_cost=0, failure_cost=375, suffix="-light"),
    **{f"{required}-of-5": {**_FIVE, "required": required} for required in range(1, 6)},
}
