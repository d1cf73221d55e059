"""Refines each component's belief grid where interpolation loosens the lower bound most.

Let h be a concave surrogate for the optimal cost, as a function of one component's belief. Writing
a posterior b as a mixture of grid points g with weights w loses h(b) - sum of w_g * h(g). The bound
falls short by about the sum of those losses, each times its discounted visits. So the posterior
with the largest such product joins the grid. No point is ever removed, since the grid's own policy
would exploit the hole and the bound would swing.

V is the upper bound's value: the least cost among its conditional plans, which are stored in blocks
by pattern. A pattern says which components are known to have failed. A corner is a belief that is
certain of one state.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from maintgym.exact.pomdp.alpha_vectors import AlphaVectors
from maintgym.exact.pomdp.lower import BeliefGrid, Lower
from maintgym.exact.pomdp.problem import OPERATIONS, BeliefSpace, FactoredPOMDP

Surrogate = Callable[[np.ndarray], np.ndarray]
"""The function h, on one component's beliefs by row and state."""

MOST_POINTS = 2_000
"""The most in one component's grid."""
MOST_MIXING = 1.5e9
"""The most for a grid's points squared, times the signals, times the states squared."""
LEAST_PROBABILITY = 1e-7
"""Smaller ones are left out of a point. They would bar it from mixtures, and spoil the pivots."""
BATCH = 16
"""A grid grows by one point in this many, before the losses are worked out again."""
LOSS_RANGE = 100
"""A batch leaves out any posterior whose loss is this many times below the worst."""
EXPLORATION = 0.003
"""The share of each operation that is expected anywhere, since a finer grid changes the policy."""

CONTEXTS = 64
"""A surrogate averages over the other components' beliefs at this many belief points."""
PROBES = 200
"""A surrogate keeps the plans that are best at one of this many random beliefs, or at a corner."""
ROUNDNESS = 0.1
"""The quadratic term's depth, as a share of how far the mean of V rises above its chord."""
LEAST_ROUNDNESS = 1e-5
"""This share of the largest value is added to the depth, for where V has no bend at all."""


def surrogate_along(
    space: BeliefSpace, vectors: AlphaVectors, points: np.ndarray, component: int
) -> Surrogate:
    """Return h(b) = the mean over c of V(b, c), less depth * |b|^2, for one component's belief b.

    V is the upper bound's value, by its `vectors`, and c runs over the other components' beliefs at
    some of its belief `points`. V is piecewise linear, so it shows no loss where the true cost
    curves and no plan has found that yet. The quadratic term makes h strictly concave, so the grid
    grows there too.
    """
    rng = np.random.default_rng(component)
    first, stop = space.parts[0]  # the working states, or all if failures are not always seen
    states = stop - first
    probes = np.vstack([np.eye(states), rng.dirichlet(np.full(states, 0.5), PROBES)])

    by_context = []
    for belief in points[:CONTEXTS].copy():  # the next line must not change the caller's points
        belief[component] = np.eye(space.problem.states)[0]  # so that it counts as working
        costs = _plan_costs(space, vectors, belief, component)
        useful = np.unique((probes @ costs.T).argmin(axis=1))
        by_context.append(costs[useful])
    plan_costs = np.concatenate(by_context)
    context_starts = np.cumsum([0, *map(len, by_context[:-1])])

    def mean_value(belief: np.ndarray) -> np.ndarray:
        values = np.minimum.reduceat(belief @ plan_costs.T, context_starts, axis=1)
        return values.mean(axis=1)

    at_probes = mean_value(probes)
    # The first probes are the corners, so this is the plane through the values there.
    chord = probes @ at_probes[:states]
    depth = ROUNDNESS * (at_probes - chord).max() + LEAST_ROUNDNESS * at_probes.max()

    def surrogate(belief: np.ndarray) -> np.ndarray:
        return mean_value(belief[:, first:stop]) - depth * (belief**2).sum(axis=1)

    return surrogate


def _plan_costs(
    space: BeliefSpace, vectors: AlphaVectors, belief: np.ndarray, component: int
) -> np.ndarray:
    """Return the cost by plan and by one component's state, with the others as in `belief`.

    It covers only the plans and the states of that belief's pattern of known failures.
    """
    pattern = space.pattern_of(belief[None]).item()
    weights = np.ones((1, 1))
    for i, (first, stop) in enumerate(space.parts[space.listed[pattern]]):
        factor = np.eye(stop - first) if i == component else belief[i, first:stop]
        weights = np.kron(weights, factor)

    by_block = []
    for block in np.flatnonzero(vectors.block_patterns == pattern):
        table = vectors.tables[vectors.starts[block] : vectors.starts[block + 1]]
        by_block.append(weights @ table.reshape(weights.shape[1], -1))
    return np.hstack(by_block).T


class _GrowingGrid:
    """One component's grid, which grows by the posteriors that lose most.

    The visits are those of the component alone, operated as the last grid's policy did on average.
    """

    def __init__(
        self, problem: FactoredPOMDP, component: int, before: Lower, surrogate: Surrogate
    ) -> None:
        self._problem = problem
        self._component = component
        self._surrogate = surrogate
        self._old_grid = before.grids[component]
        # The discounted visits of the last grid's policy, by point and operation.
        usage = before.usage[component] + 1e-9  # a point that was never visited gets even shares
        self._old_operation_shares = usage / usage.sum(axis=1, keepdims=True)

        self.grid = BeliefGrid(points=np.zeros((0, problem.states)), estimates=np.zeros(0))
        self.loss = 0.0
        """The largest loss of any posterior, or 0 if the grid may grow no more."""

        # Each posterior that can follow a point: its belief, h there, that point, and its chance.
        self._posteriors = np.zeros((0, problem.states))
        self._posterior_estimates = np.zeros(0)
        self._sources = np.zeros(0, int)
        self._probabilities = np.zeros(0)
        self._add(self._old_grid.points)

    def grow(self, most: int) -> None:
        """Add the next batch of points, but no more than `most`."""
        self._add(self._next_batch[:most])

    def _add(self, points: np.ndarray) -> None:
        """Add these points and the posteriors that follow them, and choose the next batch."""
        first = len(self.grid.points)
        self.grid = BeliefGrid(
            points=np.vstack([self.grid.points, points]),
            estimates=np.append(self.grid.estimates, self._surrogate(points)),
        )

        operation_shares = self._old_grid.mix(points) @ self._old_operation_shares
        operation_shares = (1 - OPERATIONS * EXPLORATION) * operation_shares + EXPLORATION
        # Both are by point, operation and signal, and the posteriors then by state.
        signal_probabilities, posteriors = self._problem.posteriors(self._component, points)
        probabilities = operation_shares[..., None] * signal_probabilities
        possible = signal_probabilities > 0
        sources, _, _ = np.nonzero(possible)

        estimates = self._surrogate(posteriors[possible])
        self._posteriors = np.vstack([self._posteriors, posteriors[possible]])
        self._posterior_estimates = np.append(self._posterior_estimates, estimates)
        self._sources = np.append(self._sources, first + sources)
        self._probabilities = np.append(self._probabilities, probabilities[possible])
        self._choose_next_batch()

    def _choose_next_batch(self) -> None:
        """Find the beliefs that lose most by being mixed from the grid, and set `loss`."""
        problem = self._problem
        count = len(self.grid.points)
        beliefs, losses = self._losses()

        worst = np.argsort(-losses, kind="stable")[: max(1, count // BATCH)]
        largest_loss = losses[worst[0]]
        batch = beliefs[worst[losses[worst] > largest_loss / LOSS_RANGE]]
        batch[batch < LEAST_PROBABILITY] = 0
        self._next_batch = batch / batch.sum(axis=1, keepdims=True)

        mixing = count**2 * problem.likelihoods.shape[2] * problem.states**2
        has_room = count < MOST_POINTS and mixing < MOST_MIXING
        self.loss = largest_loss if has_room else 0.0

    def _losses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct beliefs that must be mixed, and each one's loss times its visits.

        They are the posteriors and the initial belief.
        """
        initial = self._problem.initial[self._component][None]
        beliefs = np.vstack([self._posteriors, initial])
        weights = self.grid.mix(beliefs)
        estimates = np.append(self._posterior_estimates, self._surrogate(initial))
        losses = self._visits(weights) * (estimates - weights @ self.grid.estimates)

        # Many points can lead to one belief, as by a sure repair.
        rounded = beliefs.round(9)
        _, firsts, cases = np.unique(rounded, return_index=True, return_inverse=True, axis=0)
        return beliefs[firsts], np.bincount(cases, losses)

    def _visits(self, weights: sparse.csr_array) -> np.ndarray:
        """Return the discounted visits to each posterior, and last the one to the initial belief.

        `weights` has the mixtures of those beliefs, in that order.
        """
        problem = self._problem
        columns = np.arange(len(self._sources))
        to_posteriors = sparse.csr_array((self._probabilities, (self._sources, columns)))
        chain = (to_posteriors @ weights[:-1]).toarray()

        discount = problem.discount
        if problem.periods:  # a horizon counts as a constant chance of ending
            discount = discount * (1 - 1 / (problem.periods + 1))
        initial_weights = weights[[-1]].toarray()[0]
        point_visits = np.linalg.solve(np.eye(len(chain)) - discount * chain.T, initial_weights)
        return np.append(discount * point_visits[self._sources] * self._probabilities, 1)


def grown(
    problem: FactoredPOMDP, before: Lower, surrogates: list[Surrogate], nodes: int
) -> list[BeliefGrid]:
    """Return the grids of `before` with more points, whose sizes multiply to at most `nodes`.

    They grow until no more points fit, or until no loss is above the level of rounding.
    """
    growing = [
        _GrowingGrid(problem, component, before, surrogate)
        for component, surrogate in enumerate(surrogates)
    ]
    negligible = 1e-10 * before.bound + 1e-14 * problem.state_costs.max()
    while True:
        sizes = [len(each.grid.points) for each in growing]
        room = [nodes // (math.prod(sizes) // size) - size for size in sizes]
        # A point enlarges the product by one part in its own grid's size.
        worth = np.array([each.loss for each in growing]) * sizes * np.greater(room, 0)
        if worth.max() <= negligible:
            return [each.grid for each in growing]
        best = worth.argmax()
        growing[best].grow(room[best])
