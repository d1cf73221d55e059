"""Splits a policy's gap over the states that it visits.

A state's part is its visits times the regret of the policy's choice there, which `values` defines.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from maintgym.envs.core.labels import action_label, state_label, third_person
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.lookup import EnvLike
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import rows_at_once, trace
from maintgym.envs.simulation.policies import Policy, PolicyLike
from maintgym.envs.suites.suite import require_single
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.choices import require_memoryless
from maintgym.exact.lookup import solver_for
from maintgym.exact.results import Losses, by_state, joined, relative_gap
from maintgym.exact.scoring.settings import actor_for
from maintgym.exact.solver import SAMPLED_EPISODES, Solver, fewer_if_long
from maintgym.exact.values import OptimalValues, require_observed

NEGLIGIBLE_LOSS = 1e-9
"""A loss that is this small a share of the cost is rounding, and no mistake."""


@dataclass(frozen=True)
class Mistake:
    """What a policy loses in one state."""

    state: str
    does: str
    should: str
    """The optimal action. It is in words, as are `state` and what the policy `does`."""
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
        notes: Caveats, in sentences, such as that the figures are those of a grid.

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
    notes: tuple[str, ...] = ()

    @property
    def model(self) -> Model:
        """The model that the policy was scored on."""
        return self._best.model

    @property
    def excess(self) -> float:
        """The cost less the optimum."""
        return self.cost - self.optimum

    def worst(self, count: int = 10) -> list[Mistake]:
        """List the states that lose most.

        Args:
            count: The most to list.

        Returns:
            For each, its `state`, what the policy `does` and `should` do in words, its `visits`,
            its `loss`, and its `share` of the gap. An optimal policy has none.
        """
        total = self.excess
        noise = NEGLIGIBLE_LOSS * abs(self.cost)
        is_mistake = (self.losses[:count] > noise) & (total > noise)
        return [
            Mistake(
                state=state_label(self.model, self.observations[row]),
                does=third_person(action_label(self.model, self.actions[row])),
                should=action_label(self.model, self._best._act(self.observations[[row]])[0]),
                visits=float(self.visits[row]),
                loss=float(self.losses[row]),
                share=float(self.losses[row] / total),
            )
            for row in np.flatnonzero(is_mistake)
        ]

    def __str__(self) -> str:
        cost = "Simulated cost" if self.simulated else "Cost"
        baseline = "the upper bound on the optimum" if self.simulated else "the optimum"
        head = f"{cost} {self.cost:.6g} is {self.gap:.2%} above {baseline}, {self.optimum:.6g}."
        return "\n".join([head, *(f"  {mistake}" for mistake in self.worst()), *self.notes])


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
    solver = solver_for(require_single(actor.model, "Regret by state"))
    if solver is not solver.unlimited and solver.solution.price:
        raise InputError(
            "Under a limit that binds, a gap is not a sum over states. Score the policy with "
            "exact.evaluate, or leave out max_failures."
        )
    solver = solver.unlimited
    if not solver.tracks_state:
        require_observed(actor.model, "Regret by state")
    is_sampled = Capabilities.SAMPLING in solver.capabilities
    if is_sampled:
        rows = _sampled_losses(solver, actor)
        cost = solver.initial_value + float(rows.losses.sum())
    else:
        require_memoryless(actor)
        solver.require(Capabilities.OPTIMUM | Capabilities.EVALUATION | Capabilities.VALUES)
        cost = solver.evaluate(actor).cost
        rows = solver.losses(actor)

    best = solver.solution
    worst_first = np.argsort(-rows.losses, kind="stable")
    return Regret(
        cost=cost,
        optimum=best.cost,
        gap=relative_gap(cost, best.cost),
        observations=rows.observations[worst_first],
        actions=rows.actions[worst_first],
        visits=rows.visits[worst_first],
        losses=rows.losses[worst_first],
        _best=solver.informed_policy,
        simulated=is_sampled,
        notes=solver.caveats,
    )


def _sampled_losses(solver: Solver[Model], actor: Actor) -> Losses:
    """Play episodes, and add each step's regret up by the observation that it was taken in."""
    solver.require(Capabilities.VALUES)
    values = OptimalValues.of(solver)
    episodes = fewer_if_long(SAMPLED_EPISODES, actor.model)
    width = rows_at_once(actor, episodes)

    parts = []
    for seed in range(episodes // width):
        for period, frame in enumerate(trace(actor, width, seed)):
            seen = frame.observations[frame.playing]
            actions = frame.actions[frame.playing]
            visits = np.full(len(seen), actor.model.gamma**period / episodes)
            losses = visits * values.regrets(seen, actions)
            parts.append(Losses(observations=seen, actions=actions, visits=visits, losses=losses))

    rows = joined(parts)
    _, states = np.unique(rows.observations, axis=0, return_inverse=True)
    return by_state(states, rows)
