"""Regret by state: a policy's gap, split into visits times the cost of each choice."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.scoring.policies import Policy
from maintgym.exact.api import exact_actor
from maintgym.exact.results import relative_gap
from maintgym.exact.solver import solver_for
from maintgym.exact.wording import third_person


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
    """Every state that a policy visits, worst first. `losses` sums to `cost - optimum`."""

    cost: float
    optimum: float
    gap: float
    observations: np.ndarray = field(repr=False)
    actions: np.ndarray = field(repr=False)
    visits: np.ndarray = field(repr=False)
    losses: np.ndarray = field(repr=False)
    _best: Policy = field(repr=False)

    @property
    def model(self) -> Model:
        return self._best.model

    def worst(self, count: int = 10) -> list[Mistake]:
        """The states that lose most; none for an optimal policy."""
        total, describe = self.cost - self.optimum, self.model.describe_action
        noise = 1e-9 * self.cost
        return [
            Mistake(
                state=self.model.describe_state(self.observations[row]),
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
        return "\n".join([head, *(f"  {mistake}" for mistake in self.worst())])


def regret(env: Any, policy: Any, *, made_for: Any = None) -> Regret:
    """Split a policy's gap exactly over the states that it visits."""
    actor = exact_actor(env, policy, made_for)
    solver = solver_for(actor.model)
    best, cost, rows = solver.optimum, solver.evaluate(actor).cost, solver.losses(actor)
    order = np.argsort(-rows.losses, kind="stable")
    observations, actions, visits, losses = (column[order] for column in rows)
    gap = relative_gap(cost, best.cost)
    return Regret(cost, best.cost, gap, observations, actions, visits, losses, best.policy)
