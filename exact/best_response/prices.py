"""The exact cost of giving each component a plan of its own, and the search among such choices.

Components that ignore each other stay independent. So the expected cost follows from each one's
*outcome*: the probability of each column's event, and last the cost of its operations. That cost is
linear in any one outcome. A column's price is its weight times the probability that the other
components fall exactly one short of its threshold.
"""

import functools

import numpy as np

from maintgym.envs.core.inspected import published_risk
from maintgym.exact.best_response.plans import dot, kernel
from maintgym.exact.best_response.problem import System, TermColumns

MOST_SWEEPS = 3
ROUNDING = 1e-9
LINEAR = -1.0
"""For `down`. Any other value is the probability that the system is down now, and then the first
two columns give way to the published risk."""


@kernel
def _head_start(thresholds: np.ndarray, counts: np.ndarray) -> None:
    """Start each column's count so that all reach their thresholds just past the last row."""
    counts[:] = 0
    for column in range(counts.shape[1]):
        counts[len(counts) - thresholds[column], column] = 1


@functools.partial(kernel, inline="always")
def _count_in(counts: np.ndarray, outcome: np.ndarray) -> None:
    """Bring one more component into the distribution, which is by count and column."""
    for count in range(len(counts) - 1, 0, -1):
        for column in range(counts.shape[1]):
            here = counts[count, column]
            counts[count, column] = here + outcome[column] * (counts[count - 1, column] - here)
    for column in range(counts.shape[1]):
        counts[0, column] *= 1 - outcome[column]


@kernel
def joint_cost(
    outcomes: np.ndarray, choices: np.ndarray, columns: TermColumns, down: float, counts: np.ndarray
) -> float:
    """Of these rows of `outcomes`. It leaves in `counts` those that are below the thresholds."""
    reached, cost = np.zeros(len(columns.weights)), 0.0
    _head_start(columns.thresholds, counts)
    for row in choices:
        for column in range(len(reached)):
            reached[column] += counts[-1, column] * outcomes[row, column]
        _count_in(counts, outcomes[row])
        cost += outcomes[row, -1]
    if down >= 0:
        reached[0], reached[1] = published_risk(down, reached[0]), 0
    return cost + dot(reached, columns.weights)


def _counted(system: System, outcomes: np.ndarray) -> tuple[float, np.ndarray]:
    counts = np.empty((system.thresholds.max(), outcomes.shape[1] - 1))
    return joint_cost(outcomes, np.arange(len(outcomes)), system.columns(), LINEAR, counts), counts


def total_cost(system: System, outcomes: np.ndarray) -> float:
    """Of the components' `outcomes`, in rows."""
    return _counted(system, outcomes)[0]


def prices_from(system: System, others: np.ndarray) -> np.ndarray:
    """By period and term, not discounted, for a component beside these outcomes of the `others`."""
    return _counted(system, others)[1][-1].reshape(system.periods, -1) * system.weights


@kernel
def descend(
    outcomes: np.ndarray,
    spans: np.ndarray,
    choices: np.ndarray,
    columns: TermColumns,
    down: float,
    later: np.ndarray,
) -> float:
    """Coordinate descent: each component in turn takes the cheapest row in its span of `outcomes`.

    It changes `choices` in place, and returns the saving. `later` is room for the counts of the
    components after each.
    """
    (_, most, width), (weights, thresholds) = later.shape, columns
    earlier, prices = np.empty((most, width)), np.ones(width + 1)
    later[-1], later[-1, 0], flat = 0, 1, later.reshape(len(later), -1)
    saving = 0.0
    for _ in range(MOST_SWEEPS):
        after, changed = 0.0, False
        for i in range(len(choices) - 1, -1, -1):
            for cell in range(most * width):
                flat[i, cell] = flat[i + 1, cell]
            _count_in(later[i], outcomes[choices[i]])
            after += later[i + 1, -1, 0] * outcomes[choices[i], 0]
        _head_start(thresholds, earlier)
        for i, present in enumerate(choices):
            prices[:-1] = 0
            for count in range(most):
                for column in range(width):
                    prices[column] += (
                        earlier[count, column] * later[i + 1, most - 1 - count, column]
                    )
            decisive = prices[0]
            for column in range(width):
                prices[column] *= weights[column]
            if down >= 0:
                prices[:2] = 0
            others, least = after - decisive * outcomes[present, 0], np.inf
            for row in range(spans[i, 0], spans[i, 1]):
                cost = dot(prices, outcomes[row])
                if down >= 0:
                    cost += weights[0] * published_risk(down, others + decisive * outcomes[row, 0])
                if row == present:
                    cost -= ROUNDING * abs(cost)
                    saving += cost
                if cost < least:
                    least, choices[i] = cost, row
            saving -= least
            after = others + decisive * outcomes[choices[i], 0]
            changed |= choices[i] != present
            _count_in(earlier, outcomes[choices[i]])
        if not changed:
            break
    return saving
