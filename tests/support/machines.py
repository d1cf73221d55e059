"""Random machines with continuous wear, as plain environments, and their costs by integration.

The integration shares nothing with `tabulate`. It cuts the wear into thousands of equal cells, and
takes each transition probability from the increment's distribution function.
"""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import linalg, stats

FAMILIES = ("gamma", "weibull", "lognormal", "exponential", "uniform", "beta", "normal")


@dataclass(frozen=True)
class Design:
    family: str
    shape: float
    scale: float
    limit: float
    """The wear at which it fails."""
    top: float
    """Of the range that `grid` is given."""
    replacement_cost: float
    failure_cost: float
    running_cost: float
    """For each step, times the squared share of the limit that is worn."""
    is_paid_late: bool
    """Whether a failure stays at the limit, and is paid for as the next step begins."""
    discount: float | None
    """None for the long-run average."""

    @property
    def criterion(self):
        return {"discount": self.discount} if self.discount else {"average": True}

    @property
    def increment(self):
        shape, scale = self.shape, self.scale
        return {
            "gamma": stats.gamma(shape, scale=scale),
            "weibull": stats.weibull_min(shape, scale=scale),
            "lognormal": stats.lognorm(1 / (1 + shape), scale=scale),
            "exponential": stats.expon(scale=scale),
            "uniform": stats.uniform(0, scale),
            "beta": stats.beta(shape, 3, scale=scale),
            "normal": stats.norm(scale, scale / (1 + shape)),  # the machine cuts it off at 0
        }[self.family]


LINER = Design(
    family="gamma",
    shape=1.5,
    scale=0.6,
    limit=10,
    top=10,
    replacement_cost=50,
    failure_cost=400,
    running_cost=0,
    is_paid_late=False,
    discount=0.97,
)
"""That of `Liner`, and of each component of `Pair`."""


def random_design(seed):
    """A machine that lasts for 4 to 40 steps, and whose failure costs 2 to 10,000 replacements."""
    rng = np.random.default_rng(seed)

    def log_uniform(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    limit = log_uniform(1, 100)
    fields = {
        "family": FAMILIES[seed % len(FAMILIES)],
        "shape": log_uniform(0.7, 5),
        "limit": limit,
        "top": limit * rng.choice([1, rng.uniform(1, 1.5)]),
        "replacement_cost": 50,
        "failure_cost": 50 * log_uniform(2, 10_000),
        "running_cost": rng.choice([0, log_uniform(1, 30)]),
        "is_paid_late": rng.random() < 0.4,
        "discount": None if rng.random() < 0.3 else 1 - log_uniform(0.01, 0.1),
    }
    mean = Design(scale=1, **fields).increment.mean()
    return Design(scale=limit / log_uniform(4, 40) / mean, **fields)


class Machine(gym.Env):
    action_space, observation_space = spaces.Discrete(2), spaces.Box(0, 1, (1,))

    def __init__(self, design):
        self.design = design

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wear = 0.0
        return np.zeros(1, np.float32), {}

    def increment(self):
        rng, shape, scale = self.np_random, self.design.shape, self.design.scale
        match self.design.family:
            case "gamma":
                return rng.gamma(shape, scale)
            case "weibull":
                return scale * rng.weibull(shape)
            case "lognormal":
                return scale * rng.lognormal(0, 1 / (1 + shape))
            case "exponential":
                return rng.exponential(scale)
            case "uniform":
                return rng.uniform(0, scale)
            case "beta":
                return scale * rng.beta(shape, 3)
        return max(rng.normal(scale, scale / (1 + shape)), 0)

    def step(self, action):
        d, cost = self.design, 0.0
        if self.wear >= d.limit:
            cost, self.wear = d.failure_cost, 0.0
        elif action == 1:
            cost, self.wear = d.replacement_cost, 0.0
        cost += d.running_cost * (self.wear / d.limit) ** 2
        self.wear = min(self.wear + self.increment(), d.limit)
        if self.wear >= d.limit and not d.is_paid_late:
            cost, self.wear = cost + d.failure_cost, 0.0
        return np.array([self.wear / d.limit], np.float32), -cost, False, False, {}


def integrated_cost(design, threshold=None, cells=2000):
    """Return the optimum; or the cost of replacing above a `threshold`, as a share of the limit.

    Two resolutions are extrapolated. The threshold should be on an edge of their cells.
    """
    coarse, fine = (_cost(design, threshold, count) for count in (cells // 2, cells))
    return fine + (fine - coarse) / 3


def threshold_of(policy):
    """Return the last edge of the integration's cells at which a policy still runs the machine."""
    edges = np.arange(500) / 500
    replaces = np.append(policy(edges[:, None].astype(np.float32)), 1)
    return edges[replaces.argmax() - 1]


def _left_to_run(d, cells):
    """Return each state's wear, and the transitions and costs of a step with no replacement.

    State 0 is a new machine, then come the cells by their middles, and last is a failed one.
    """
    edges = np.linspace(0, d.limit, cells + 1)
    wear = np.append(0, (edges[1:] + edges[:-1]) / 2)
    half_cell = edges[1] / 2
    beyond = d.increment.sf(np.arange(2 * cells + 1) * half_cell)
    running = np.zeros((cells + 2, cells + 2))
    stays = 1 - beyond[1]
    running[1:-1, 1:-1] = np.triu(linalg.toeplitz([stays, *-np.diff(beyond[1::2])]))
    running[0, :-1] = 1 - beyond[0], *-np.diff(beyond[::2])
    failing = np.append(beyond[-1], beyond[1::2][::-1])
    running[:-1, -1 if d.is_paid_late else 0] += failing
    running[-1] = running[0]
    costs = d.running_cost * (wear / d.limit) ** 2
    costs += 0 if d.is_paid_late else d.failure_cost * failing
    return wear, running, np.append(costs, costs[0] + d.failure_cost)


def pair_cost(d, setup_cost):
    """Return the optimum of two such machines, whose replacement costs include a shared setup."""

    def optimum(cells):
        _, running, costs = _left_to_run(d, cells)
        values = np.zeros((cells + 2, cells + 2))
        for _ in range(round(20 / (1 - d.discount))):
            if_run = costs[:, None] + costs + d.discount * running @ values @ running.T
            one = np.minimum(if_run[:1], if_run[:, :1]) + d.replacement_cost
            both = if_run[0, 0] + 2 * d.replacement_cost - setup_cost
            values = np.minimum(if_run, np.minimum(one, both))
        return values[0, 0]

    coarse, fine = optimum(150), optimum(300)
    return fine + (fine - coarse) / 3


def _cost(d, threshold, cells):
    wear, running, costs = _left_to_run(d, cells)
    replaces = np.append(wear > (threshold or 0.5) * d.limit, False)
    while True:  # policy iteration
        matrix = np.where(replaces[:, None], running[0], running)
        paid = np.where(replaces, costs[0] + d.replacement_cost, costs)
        equations = np.eye(cells + 2) - (d.discount or 1) * matrix
        if not d.discount:  # a new machine's relative value is 0, and the rate takes its place
            equations[:, 0] = 1
        values = linalg.solve(equations, paid)
        cost = values[0]
        if not d.discount:
            values[0] = 0
        if_run = costs + (d.discount or 1) * running @ values
        better = np.append((if_run > if_run[0] + d.replacement_cost)[:-1], False)
        if threshold or np.array_equal(better, replaces):
            return cost
        replaces = better
