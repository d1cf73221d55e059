"""The exact cost of giving each component a plan of its own, and the search among such choices.

A shared term is a cost, its weight, that is paid if an event such as failure befalls at least a
threshold of components. A price is what one component's event adds to the expected cost.

A column is one shared term in one period. Components that ignore each other stay independent. So
the expected cost follows from each one's *outcome*: the probability of each column's event, and
last the cost of its operations. That cost is linear in any one outcome. A column's price is its
weight times the probability that the other components fall exactly one short of its threshold.

The one exception is the published risk of `CrackGrowth`. It can be charged for the present period,
in place of the first two columns. It is a function of the probability that the system is down now,
`down`, and of the first column: the probability that it is down at the period's end.
"""

import functools

import numpy as np

from maintgym.envs.core.inspected import published_risk
from maintgym.exact.best_response.plans import dot, kernel
from maintgym.exact.best_response.problem import System, TermColumns

MOST_SWEEPS = 3
"""The most times that coordinate descent goes round the components."""
ROUNDING = 1e-9
"""A component changes its plan only to save more than this share."""
LINEAR = -1.0
"""Given as `down`, it means that the published risk is not charged."""


def total_cost(system: System, outcomes: np.ndarray) -> float:
    """Return the system's expected cost, given a row of `outcomes` for each component."""
    cost, _ = _cost_and_counts(system, outcomes)
    return cost


def prices_from(system: System, others: np.ndarray) -> np.ndarray:
    """Return the prices for one component, given a row of outcomes for each of the `others`.

    They are by period and term, and are not discounted.
    """
    _, counts = _cost_and_counts(system, others)
    one_short = counts[-1].reshape(system.periods, -1)
    return one_short * system.weights


def _cost_and_counts(system: System, outcomes: np.ndarray) -> tuple[float, np.ndarray]:
    """Return `joint_cost` for all rows of `outcomes`, and the counts that it leaves."""
    counts = np.empty((system.thresholds.max(), outcomes.shape[1] - 1))
    every_row = np.arange(len(outcomes))
    cost = joint_cost(outcomes, every_row, system.columns(), LINEAR, counts)
    return cost, counts


@kernel
def _start_counts(thresholds: np.ndarray, counts: np.ndarray) -> None:
    """Reset `counts`, the distribution of the number of events by count and column, to no events.

    Each column starts at its own row, so that all reach their thresholds just past the last row.
    """
    counts[:] = 0
    for column in range(counts.shape[1]):
        counts[len(counts) - thresholds[column], column] = 1


@functools.partial(kernel, inline="always")
def _count_in(counts: np.ndarray, outcome: np.ndarray) -> None:
    """Bring one more component's `outcome` into the distribution, which is by count and column."""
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
    """Return the expected cost if each component has the row of `outcomes` that `choices` names.

    `down` is the probability that the system is down now, or else `LINEAR`. `counts` is left with
    the distribution of events below the thresholds, whose last row is one short of them.
    """
    reached = np.zeros(len(columns.weights))  # the probability of each column's threshold
    own_costs = 0.0
    _start_counts(columns.thresholds, counts)
    for row in choices:
        for column in range(len(reached)):
            reached[column] += counts[-1, column] * outcomes[row, column]
        _count_in(counts, outcomes[row])
        own_costs += outcomes[row, -1]

    if down >= 0:
        reached[0] = published_risk(down, reached[0])
        reached[1] = 0
    return own_costs + dot(reached, columns.weights)


@kernel
def descend(
    outcomes: np.ndarray,
    spans: np.ndarray,
    choices: np.ndarray,
    columns: TermColumns,
    down: float,
    later: np.ndarray,
) -> float:
    """Let each component in turn take its cheapest row of `outcomes`, and return the saving.

    This is coordinate descent on `choices`, which has each component's row and is changed in place.
    `spans` has each one's first allowed row, and the one after its last. `down` is the probability
    that the system is down now, or else `LINEAR`.

    `later` is room to work in, by component (and one more), count and column. `later[i]` gets the
    distribution of the number of events among the components from i on.
    """
    _, most, width = later.shape
    weights, thresholds = columns
    earlier = np.empty((most, width))  # the distribution among those that have had their turn
    prices = np.ones(width + 1)  # the last is for the component's own cost
    later[-1] = 0
    later[-1, 0] = 1
    flat_later = later.reshape(len(later), -1)
    saving = 0.0
    for _ in range(MOST_SWEEPS):
        # Count from the last component back. For the published risk, `down_after` follows the
        # probability that the first column reaches its threshold.
        down_after = 0.0
        changed = False
        for i in range(len(choices) - 1, -1, -1):
            for cell in range(most * width):
                flat_later[i, cell] = flat_later[i + 1, cell]
            _count_in(later[i], outcomes[choices[i]])
            down_after += later[i + 1, -1, 0] * outcomes[choices[i], 0]

        _start_counts(thresholds, earlier)
        for i, present in enumerate(choices):
            # Price each column by the chance that the earlier and the later fall one short.
            prices[:-1] = 0
            for count in range(most):
                for column in range(width):
                    prices[column] += (
                        earlier[count, column] * later[i + 1, most - 1 - count, column]
                    )
            decisive = prices[0]  # the chance that the system is down if and only if this one is
            for column in range(width):
                prices[column] *= weights[column]
            if down >= 0:
                prices[:2] = 0

            # Take the cheapest row at those prices.
            down_anyway = down_after - decisive * outcomes[present, 0]
            least = np.inf
            for row in range(spans[i, 0], spans[i, 1]):
                cost = dot(prices, outcomes[row])
                if down >= 0:
                    down_with_row = down_anyway + decisive * outcomes[row, 0]
                    cost += weights[0] * published_risk(down, down_with_row)
                # The present row wins a near tie, so that rounding changes no plan.
                if row == present:
                    cost -= ROUNDING * abs(cost)
                    saving += cost
                if cost < least:
                    least = cost
                    choices[i] = row
            saving -= least

            down_after = down_anyway + decisive * outcomes[choices[i], 0]
            changed |= choices[i] != present
            _count_in(earlier, outcomes[choices[i]])
        if not changed:
            break
    return saving
