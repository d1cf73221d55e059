"""A lower bound for a fleet too large to solve, by Lagrangian relaxation.

The fleet is a weakly coupled MDP, as in Adelman and Mersereau (Operations Research 56, 2008).

With a_it = 1 when machine i is maintained in period t, and y_t = 1 when the setup is paid, the
machines are tied only by

    sum_i a_it <= crews * y_t    (price c_t)        a_it <= y_t    (price s_it)

Charging the prices instead of enforcing the ties leaves one small programme for each machine,
and any prices of 0 or more give a bound. L-BFGS finds good prices on a smoothed bound, in which
every minimum is a soft one, ever less soft. The bound reported is the unsmoothed one at those
prices, so it holds however well the search did.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from maintgym.envs.models.fleet import Fleet

MAX_BYTES = 2_000_000_000
BYTES_PER_PRICE = 500
"""About what L-BFGS's history takes."""
BYTES_PER_GAIN = 50
"""About what the tables of gains take, for each price and wear."""
SOFTNESSES = np.geomspace(0.1, 1e-4, 7)
"""As shares of a typical cost: from one that is smooth, to where it no longer moves the bound."""
SEARCH_OPTIONS = {"maxfun": 200, "maxiter": 200, "ftol": 1e-12, "gtol": 1e-9}


class Relaxation(NamedTuple):
    """The bound at the best prices found, and what maintenance is worth at those prices."""

    bound: float
    gains: np.ndarray
    """By period, group and wear: what maintaining now saves, before this period's prices."""
    group_of: np.ndarray
    """Each machine's group of identical ones."""


class _MachineGroups(NamedTuple):
    """Identical machines, which share their prices. Each array's first axis is the group."""

    counts: np.ndarray
    chains: np.ndarray
    running_costs: np.ndarray
    maintenance_costs: np.ndarray
    initial_wear: np.ndarray


class _Dual(NamedTuple):
    """The relaxed problem's solution at some prices."""

    bound: float
    gains: np.ndarray
    """As in `Relaxation`."""
    income: np.ndarray
    """By period: what the prices would bring in if the setup were paid, less its cost."""


def maintenance_costs(model: Fleet) -> np.ndarray:
    """Return the cost of maintenance by machine and wear: of a repair if it has failed, else PM."""
    p = model.parameters
    is_failed = np.arange(max(model.states)) == p.failed[:, None]
    return np.where(is_failed, p.repair_cost[:, None], p.pm_cost[:, None])


def bytes_needed(model: Fleet) -> int:
    """Estimate the most memory that `relax` holds."""
    groups, _ = _grouped(model)
    prices = model.periods * (1 + len(groups.counts))
    return prices * (BYTES_PER_PRICE + BYTES_PER_GAIN * max(model.states))


def relax(model: Fleet) -> Relaxation:
    """Search for the prices that give the highest bound."""
    groups, group_of = _grouped(model)
    typical_cost = float(np.mean(groups.maintenance_costs + groups.running_costs)) or 1.0
    # The search is over x = prices / scale. Scaling by how many machines a price touches evens out
    # the curvature.
    scale = typical_cost / np.sqrt(np.append(model.machines, groups.counts))

    def objective(x: np.ndarray, softness: float) -> tuple[float, np.ndarray]:
        prices = x.reshape(model.periods, -1) * scale
        dual = _dual(model, groups, prices, softness)
        gradient = _gradient(model, groups, prices, softness, dual)
        return -dual.bound / typical_cost, -(gradient * scale).ravel() / typical_cost

    x = np.zeros((model.periods, 1 + len(groups.counts)))
    best = _dual(model, groups, prices=x, softness=0)
    for softness in typical_cost * SOFTNESSES:
        x = minimize(
            objective,
            x.ravel(),
            args=(softness,),
            method="L-BFGS-B",
            jac=True,
            bounds=Bounds(0),
            options=SEARCH_OPTIONS,
        ).x
        trial = _dual(model, groups, x.reshape(model.periods, -1).clip(0) * scale, softness=0)
        if trial.bound > best.bound:
            best = trial
    return Relaxation(bound=best.bound, gains=best.gains, group_of=group_of)


def _grouped(model: Fleet) -> tuple[_MachineGroups, np.ndarray]:
    """Group identical machines. Return the groups, and each machine's group."""
    running = model.parameters.running_cost
    maintenance = maintenance_costs(model)
    tables = model.chains, running, maintenance, model.initial
    rows = np.hstack([table.reshape(model.machines, -1) for table in tables])
    _, first, group_of, counts = np.unique(
        rows, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    groups = _MachineGroups(
        counts=counts,
        chains=model.chains[first],
        running_costs=running[first],
        maintenance_costs=maintenance[first],
        initial_wear=model.initial[first],
    )
    return groups, group_of


def _dual(model: Fleet, groups: _MachineGroups, prices: np.ndarray, softness: float) -> _Dual:
    """Solve each group's programme by backward induction, with `prices` in place of the ties.

    `prices` has a row for each period: c_t, and then each group's s_it. With a `softness` of 0
    the minima are exact, and the result is a true bound.
    """
    charged = prices[:, :1] + prices[:, 1:]
    values = np.zeros_like(groups.running_costs)
    gains = np.empty((model.periods, *values.shape))
    for t in reversed(range(model.periods)):
        # The letters are group (k), wear (i) and next wear (j). Wear 0 is new.
        ahead = np.einsum("kij,kj->ki", groups.chains, values)
        if_left = groups.running_costs + model.discount * ahead
        if_new = if_left[:, :1]
        gains[t] = if_left - if_new - groups.maintenance_costs
        values = if_left - _softplus(gains[t] - charged[t, :, None], softness)
    machines_cost = groups.counts @ values[np.arange(len(values)), groups.initial_wear]

    crews = min(model.crews, model.machines)
    income = crews * prices[:, 0] + prices[:, 1:] @ groups.counts - model.setup_cost
    discounts = model.discount ** np.arange(model.periods)
    setups_profit = discounts @ _softplus(income, softness * max(crews, 1))
    return _Dual(bound=float(machines_cost - setups_profit), gains=gains, income=income)


def _gradient(
    model: Fleet, groups: _MachineGroups, prices: np.ndarray, softness: float, dual: _Dual
) -> np.ndarray:
    """Return the slope of the smoothed bound in each price: how far its tie is broken, on average.

    A soft minimum stands for a random choice, whose mean is found forwards from the initial wear.
    """
    charged = prices[:, :1] + prices[:, 1:]
    maintains = expit((dual.gains - charged[..., None]) / softness)
    served = np.empty_like(charged)  # the mean of a_it, by period and group
    # The probability of each wear, by group.
    mass = np.eye(groups.running_costs.shape[1])[groups.initial_wear]
    for t in range(model.periods):
        renewed = mass * maintains[t]
        mass -= renewed
        served[t] = renewed.sum(axis=1)
        mass[:, 0] += served[t]
        mass = np.einsum("ki,kij->kj", mass, groups.chains)

    crews = min(model.crews, model.machines)
    setups = expit(dual.income / (softness * max(crews, 1)))  # the mean of y_t
    crew_slopes = served @ groups.counts - crews * setups
    setup_slopes = (served - setups[:, None]) * groups.counts
    discounts = model.discount ** np.arange(model.periods)
    return discounts[:, None] * np.column_stack([crew_slopes, setup_slopes])


def _softplus(x: np.ndarray, softness: float) -> np.ndarray:
    """Return max(x, 0), with its corner rounded over a width of about `softness`."""
    rounding = softness * np.log1p(np.exp(-abs(x) / softness)) if softness else 0
    return np.maximum(x, 0) + rounding
