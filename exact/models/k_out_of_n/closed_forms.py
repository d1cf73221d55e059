"""The exact costs of the rules under which each component is a Markov chain of its own."""

import math

import numpy as np

from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.models.k_out_of_n.dynamics import REPAIR
from maintgym.exact.models.k_out_of_n.problem import moves
from maintgym.exact.results import Estimate

NEGLIGIBLE_WEIGHT = 1e-14
PERIODS_AT_ONCE = 256


def chance_down(failed: np.ndarray, required: int) -> np.ndarray:
    """From each component's own chance of having failed, along a last axis."""
    working = np.zeros((required, *failed.shape[:-1]))
    working[0] = 1
    for chance in np.moveaxis(failed, -1, 0):
        working[1:] = working[1:] * chance + working[:-1] * (1 - chance)
        working[0] *= chance
    return working.sum(axis=0)


def unplanned_cost(model: KOutOfN, repairs: bool) -> Estimate:
    """With no inspection, and either no repair or one for each failure that is seen."""
    p, chains, after_repair = model.parameters, model.chains, moves(model)[:, REPAIR, -1]
    periods = model.periods or math.ceil(math.log(NEGLIGIBLE_WEIGHT, model.discount))
    mass, total = model.opening, 0.0
    for first in range(0, periods, PERIODS_AT_ONCE):
        numbers = np.arange(first, min(first + PERIODS_AT_ONCE, periods))
        failed, repaired = np.empty((2, len(numbers), model.components))
        for row, period in enumerate(numbers):
            failed[row] = mass[:, -1]
            # Nothing has been seen at the opening, so a failure is known only if it is certain.
            repaired[row] = repairs * failed[row] * (period > 0 or failed[row] == 1)
            mass = np.einsum("is,ist->it", mass, chains)
            mass += repaired[row, :, None] * (after_repair - chains[:, -1])
        costs = p.failure_cost * chance_down(failed, model.required) + repaired @ p.repair_cost
        costs += p.setup_cost * (1 - (1 - repaired).prod(axis=1))
        total += float(costs @ model.discount**numbers)
    dearest = p.failure_cost + p.setup_cost + p.repair_cost.sum()
    tail = 0 if model.periods else NEGLIGIBLE_WEIGHT * dearest / (1 - model.discount)
    return Estimate(total, float(tail + 1e-15 * (periods + model.components) * total))
