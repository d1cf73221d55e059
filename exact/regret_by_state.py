"""Splits a policy's gap over the states that it visits.

A state's part is its visits times the regret of the policy's choice there, which `values` defines.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from maintgym.envs.core.labels import action_label, state_label, third_person
from maintgym.envs.core.model import Model
from maintgym.envs.lookup import EnvLike
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import rows_at_once, trace
from maintgym.envs.simulation.policies import Policy, PolicyLike
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.choices import require_memoryless
from maintgym.exact.lookup import solver_for
from maintgym.exact.results import Losses, by_state, joined, relative_gap
from maintgym.exact.scoring.settings import actor_for
from maintgym.exact.solver import SAMPLED_EPISODES, Solver, fewer_if_long
from maintgym.exact.values import OptimalValues, require_observed


@dataclass(frozen=True)
class Mistake:
    """What a policy loses in one state."""

    state: str
    does: str
    should: str
    visits: float
    """Expected visits in an episode, discounted where the model discounts."""
    loss: float
    """In the units of `cost`."""
    share: float
    """Of the whole gap."""

    def __str__(self) -> str:
        share = f"{self.share:.0%}" if self.share >= 0.01 else f"{self.share:.2%}"
        return f"{self.state}: {self.does}, should {self.should}; {share} of the gap"


@dataclass(frozen=True, eq=False)
class Regret:
    """Every state that a policy visits, worst first, as `regret` returns them. It prints.

    Attributes:
        cost: The policy's cost.
        optimum: The least cost of any policy.
        gap: The excess over the optimum, as a fraction of it.
        observations: A row for each state.
        actions: What the policy does there; of a random policy's actions, the one that loses most.
        visits: The expected visits in an episode, discounted if the model is.
        losses: What the policy loses there. They sum to `cost - optimum`.
        simulated: Whether the optimum is only bracketed. `optimum` is then the bracket's top, and
            the states and their visits are sampled.

    Example:
        >>> from maintgym import exact
        >>> result = exact.regret("lot-sizing", exact.tune("lot-sizing", "separate"))
        >>> round(float(result.losses.sum()), 2), round(result.cost - result.optimum, 2)
        (287.04, 287.04)
    """

    cost: float
    optimum: float
    gap: float
    observations: np.ndarray = field(repr=False)
    actions: np.ndarray = field(repr=False)
    visits: np.ndarray = field(repr=False)
    losses: np.ndarray = field(repr=False)
    _best: Policy = field(repr=False)
    simulated: bool = False

    @property
    def model(self) -> Model:
        """The model that the policy was scored on."""
        return self._best.model

    def worst(self, count: int = 10) -> list[Mistake]:
        """List the states that lose most.

        Args:
            count: The most to list.

        Returns:
            For each, its `state`, what the policy `does` and `should` do in words, its `visits`,
            its `loss`, and its `share` of the gap. An optimal policy has none.
        """
        total, describe = self.cost - self.optimum, partial(action_label, self.model)
        noise = 1e-9 * self.cost
        return [
            Mistake(
                state=state_label(self.model, self.observations[row]),
                does=third_person(describe(self.actions[row])),
                should=describe(self._best(self.observations[row])),
                visits=float(self.visits[row]),
                loss=float(self.losses[row]),
                share=float(self.losses[row] / total),
            )
            for row in np.flatnonzero((self.losses[:count] > noise) & (total > noise))
        ]

    def __str__(self) -> str:
        head = f"Cost {self.cost:.6g} is {self.gap:.2%} above the optimum, {self.optimum:.6g}."
        if self.simulated:
            above = f"{self.gap:.2%} above the upper bound on the optimum"
            head = f"Simulated cost {self.cost:.6g} is {above}, {self.optimum:.6g}."
        return "\n".join([head, *(f"  {mistake}" for mistake in self.worst())])


def regret(env: EnvLike, policy: PolicyLike, *, made_for: EnvLike | None = None) -> Regret:
    """Split a policy's gap over the states that it visits: exactly, unless wear is hidden.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        policy: A function from one observation or a batch to actions or their probabilities,
            an SB3 model, an agent, or a solution.
        made_for: The model that `policy` was made for, if that is not `env`'s and the policy does
            not know it.

    Returns:
        The states, worst first. Print it, or draw it with `maintgym.plot_regret`.

    Raises:
        InputError: The policy has memory, draws its own random numbers or does not fit the model;
            or the model has no solver.
        TooLargeError: The model is past the solver's size limit.

    Warns:
        UncheckedWarning: `env` has unknown wrappers. They are left out, since this needs tables.

    Example:
        >>> from maintgym import exact
        >>> print(exact.regret("lot-sizing", exact.tune("lot-sizing", "separate")))
        Cost 3709.92 is 8.39% above the optimum, 3422.88.
          period ...
    """
    actor = actor_for(env, policy, made_for)
    require_observed(actor.model, "Regret by state")
    solver = solver_for(actor.model)
    if sampled := Capabilities.SAMPLING in solver.capabilities:
        rows = _sampled_losses(solver, actor)
        cost = solver.initial_value + float(rows.losses.sum())
    else:
        require_memoryless(actor)
        solver.require(Capabilities.OPTIMUM | Capabilities.EVALUATION | Capabilities.VALUES)
        cost, rows = solver.evaluate(actor).cost, solver.losses(actor)
    best, order = solver.solution, np.argsort(-rows.losses, kind="stable")
    seen, actions, visits, losses = (column[order] for column in rows)
    gap = relative_gap(cost, best.cost)
    return Regret(cost, best.cost, gap, seen, actions, visits, losses, best.policy, sampled)


def _sampled_losses(solver: Solver[Model], actor: Actor) -> Losses:
    solver.require(Capabilities.VALUES)
    values, parts = OptimalValues.of(solver), []
    episodes = fewer_if_long(SAMPLED_EPISODES, actor.model)
    width = rows_at_once(actor, episodes)
    for seed in range(episodes // width):
        for period, frame in enumerate(trace(actor, width, seed)):
            seen, actions = frame.observations[frame.playing], frame.actions[frame.playing]
            visits = np.full(len(seen), actor.model.gamma**period / episodes)
            parts.append(Losses(seen, actions, visits, visits * values.regrets(seen, actions)))
    rows = joined(parts)
    return by_state(np.unique(rows.observations, axis=0, return_inverse=True)[1], rows)
