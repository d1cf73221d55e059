"""Refines each component's belief grid where interpolation loosens the lower bound most.

Let h be a concave surrogate for the optimal cost, as a function of one component's belief. Writing
a posterior b as a mixture of grid points g with weights w loses h(b) - sum of w_g * h(g). The bound
falls short by about the sum of those losses, each times its discounted visits. So the posterior
with the largest such product joins the grid. No point is ever removed, since the grid's own policy
would exploit the hole and the bound would swing.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from maintgym.exact.pomdp.alpha_vectors import AlphaVectors
from maintgym.exact.pomdp.lower import BeliefGrid, Lower
from maintgym.exact.pomdp.problem import OPERATIONS, BeliefSpace, FactoredPOMDP

Surrogate = Callable[[np.ndarray], np.ndarray]
MOST_POINTS, MOST_MIXING = 2_000, 1.5e9
"""Of one grid; and its points squared, times the signals, times the states squared."""
LEAST_PROBABILITY = 1e-7
"""Smaller ones are left out of a point. They would bar it from mixtures, and spoil the pivots."""
BATCH = 16
"""A grid grows by one point in this many, before the losses are worked out again."""
EXPLORATION = 0.003
"""The share of each operation that is expected anywhere, since a finer grid changes the policy."""

CONTEXTS, PROBES = 64, 200
ROUNDNESS = 0.1
"""The quadratic term's depth, as a share of how far the mean of V rises above its chord."""


def surrogate_along(
    space: BeliefSpace, vectors: AlphaVectors, points: np.ndarray, component: int
) -> Surrogate:
    """h(b) = the mean over c of V(b, c), less depth * |b|^2, for one component's belief b.

    V is the upper bound's value, and c runs over the other components' beliefs at some belief
    points. V is piecewise linear, so it shows no loss where the true cost curves and no plan has
    found that yet. The quadratic term makes h strictly concave, so the grid grows there too.
    """
    rng, (first, stop) = np.random.default_rng(component), space.parts[0]
    probes = np.vstack([np.eye(stop - first), rng.dirichlet(np.full(stop - first, 0.5), PROBES)])
    slopes = []
    for belief in points[:CONTEXTS].copy():
        belief[component] = np.eye(space.problem.states)[0]
        lines = _lines(space, vectors, belief, component)
        slopes.append(lines[np.unique((probes @ lines.T).argmin(axis=1))])
    joined, starts = np.concatenate(slopes), np.cumsum([0, *map(len, slopes[:-1])])

    def mean_value(belief: np.ndarray) -> np.ndarray:
        return np.minimum.reduceat(belief @ joined.T, starts, axis=1).mean(axis=1)

    at_probes = mean_value(probes)
    bend = (at_probes - probes @ at_probes[: stop - first]).max()
    depth = ROUNDNESS * bend + 1e-5 * at_probes.max()
    return lambda belief: mean_value(belief[:, first:stop]) - depth * (belief**2).sum(axis=1)


def _lines(
    space: BeliefSpace, vectors: AlphaVectors, belief: np.ndarray, component: int
) -> np.ndarray:
    """By plan and the component's state: the cost, with the other components as in `belief`."""
    pattern = space.of(belief[None]).item()
    blocks = np.flatnonzero(vectors.block_patterns == pattern)
    parts = space.parts[space.listed[pattern]]
    weights = np.ones((1, 1))
    for i, (first, stop) in enumerate(parts):
        weights = np.kron(
            weights, np.eye(stop - first) if i == component else belief[i, first:stop]
        )
    tables = (vectors.tables[vectors.starts[k] : vectors.starts[k + 1]] for k in blocks)
    return np.hstack([weights @ table.reshape(weights.shape[1], -1) for table in tables]).T


class _Growing:
    """One component alone, operated as the last grid's policy did on average."""

    def __init__(
        self, problem: FactoredPOMDP, component: int, before: Lower, surrogate: Surrogate
    ) -> None:
        self._problem, self._component, self._surrogate = problem, component, surrogate
        self._before, self._usage = before.grids[component], before.usage[component]
        self.grid = BeliefGrid(np.zeros((0, problem.states)), np.zeros(0))
        self._posteriors, self._posterior_estimates = self.grid
        self._probabilities, self._sources = np.zeros(0), np.zeros(0, int)
        self._add(self._before.points)

    def grow(self, most: int) -> None:
        self._add(self._wanted[:most])

    def _add(self, points: np.ndarray) -> None:
        problem, first = self._problem, len(self.grid.points)
        self.grid = BeliefGrid(
            np.vstack([self.grid.points, points]),
            np.append(self.grid.estimates, self._surrogate(points)),
        )
        habits = self._usage + 1e-9
        habits = self._before.mix(points) @ (habits / habits.sum(axis=1, keepdims=True))
        habits = (1 - OPERATIONS * EXPLORATION) * habits + EXPLORATION
        probabilities, posteriors = problem.posteriors(self._component, points)
        possible = probabilities > 0
        self._sources = np.append(self._sources, first + np.nonzero(possible)[0])
        self._probabilities = np.append(
            self._probabilities, (habits[..., None] * probabilities)[possible]
        )
        self._posteriors = np.vstack([self._posteriors, posteriors[possible]])
        new_estimates = self._surrogate(posteriors[possible])
        self._posterior_estimates = np.append(self._posterior_estimates, new_estimates)
        self._find_worst()

    def _find_worst(self) -> None:
        problem, count = self._problem, len(self.grid.points)
        initial = problem.initial[self._component][None]
        beliefs = np.vstack([self._posteriors, initial])
        weights = self.grid.mix(beliefs)
        entries = self._probabilities, (self._sources, np.arange(len(self._sources)))
        chain = (sparse.csr_array(entries) @ weights[:-1]).toarray()
        going_on = problem.discount * (1 - 1 / (problem.periods + 1) if problem.periods else 1)
        visits = np.linalg.solve(np.eye(count) - going_on * chain.T, weights[[-1]].toarray()[0])
        flows = np.append(going_on * visits[self._sources] * self._probabilities, 1)
        estimates = np.append(self._posterior_estimates, self._surrogate(initial))
        # Many points can lead to one belief, as by a sure repair.
        _, first, same = np.unique(beliefs.round(9), True, True, axis=0)
        losses = np.bincount(same, flows * (estimates - weights @ self.grid.estimates))
        worst = np.argsort(-losses, kind="stable")[: max(1, count // BATCH)]
        wanted = beliefs[first[worst[losses[worst] > losses[worst[0]] / 100]]]
        wanted[wanted < LEAST_PROBABILITY] = 0
        self._wanted = wanted / wanted.sum(axis=1, keepdims=True)
        mixing = count**2 * problem.likelihoods.shape[2] * problem.states**2
        self.loss = losses[worst[0]] if count < MOST_POINTS and mixing < MOST_MIXING else 0.0


def grown(
    problem: FactoredPOMDP, before: Lower, surrogates: list[Surrogate], nodes: int
) -> list[BeliefGrid]:
    """Larger grids, whose sizes multiply to at most `nodes`."""
    parts = [_Growing(problem, i, before, along) for i, along in enumerate(surrogates)]
    while True:
        sizes = [len(part.grid.points) for part in parts]
        room = [nodes // (math.prod(sizes) // size) - size for size in sizes]
        # A point enlarges the product by one part in its own grid's size.
        worth = np.array([part.loss for part in parts]) * sizes * np.greater(room, 0)
        if worth.max() <= 1e-10 * before.bound + 1e-14 * problem.state_costs.max():
            return [part.grid for part in parts]
        parts[worth.argmax()].grow(room[worth.argmax()])
