"""The rule `decentralised`: each component keeps to its own controller, with no central step.

A controller is one component's set of conditional plans, each with an alpha vector of its costs.
An agent takes the first operation of the plan that is cheapest at its own period, age and belief.
So it acts on what `parallel_env` shows it, and on nothing else. The planning is still central, and
knows the model.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.inspected import INSPECT, REPAIR, InspectedSystem
from maintgym.envs.core.model import components_of
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.best_response.plans import Controller, cheapest_plan, kernel
from maintgym.exact.best_response.problem import System
from maintgym.exact.best_response.search import Plan, PlanSearch


def decentralised_plan(system: System) -> Plan:
    """Return the best controllers that the search finds, with each component's choice of them."""
    found = PlanSearch(system).best()
    kinds = np.array([response.kind for response in found.responses])
    by_kind = [
        [response.controller for response in found.responses if response.kind == kind]
        for kind in range(len(system.kinds))
    ]
    # The responses are sorted by kind, and a plan counts each kind's from 0.
    choices = found.choices - np.searchsorted(kinds, system.kind_of)
    return Plan(controllers=by_kind, choices=choices[None])


@dataclass(frozen=True, eq=False)
class LocalPolicy:
    """One agent's policy, from its own observation or a batch of them to its operations."""

    controller: Controller

    def __call__(self, observations: ArrayLike) -> np.ndarray:
        seen = np.atleast_2d(np.asarray(observations, float))
        controller = self.controller
        periods = len(controller.prices)
        width = 2 + controller.alphas.shape[1]
        if seen.shape[1:] != (width,) or not seen.min(initial=0) >= 0:
            raise InputError(f"An agent's observation must be {width} numbers of at least 0.")

        # The period and the age are observed as shares of the horizon.
        period = np.rint(seen[:, 0] * periods).clip(0, periods - 1).astype(int)
        age = np.rint(seen[:, 1] * periods).clip(0, period).astype(int)
        operations = _operations(controller, period, age, np.ascontiguousarray(seen[:, 2:]))
        return operations[0] if np.ndim(observations) == 1 else operations


@kernel
def _operations(
    plans: Controller, periods: np.ndarray, ages: np.ndarray, beliefs: np.ndarray
) -> np.ndarray:
    """Return the first operation of the cheapest plan at each period, age and belief."""
    operations = np.empty(len(beliefs), np.int64)
    for row, belief in enumerate(beliefs):
        plan = cheapest_plan(plans.alphas, plans.spans[periods[row], ages[row]], belief)
        operations[row] = plans.operations[plan]
    return operations


@dataclass(frozen=True, eq=False)
class _AllAgents:
    """The agents' policies together, as a function of the whole system's observations."""

    model: InspectedSystem
    members: list[LocalPolicy]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        columns = components_of(self.model).columns
        if observations.shape[1] != columns.max() + 1:
            self.model.read(observations)  # it says what is wrong
        pairs = zip(self.members, columns, strict=True)
        operations = np.column_stack([member(observations[:, own]) for member, own in pairs])
        return self.model.action(repair=operations == REPAIR, inspect=operations == INSPECT)


class TeamPolicy(Policy):
    """The whole system's policy. Its `agents` has each agent's own, by name."""

    def __init__(self, model: InspectedSystem, system: System, plan: Plan) -> None:
        places = zip(system.kind_of, plan.choices[0], strict=True)
        members = [LocalPolicy(plan.controllers[kind][choice]) for kind, choice in places]
        super().__init__(model, _AllAgents(model, members))
        self.agents: dict[str, Callable[[ArrayLike], np.ndarray]] = dict(
            zip(components_of(model).names, members, strict=True)
        )
