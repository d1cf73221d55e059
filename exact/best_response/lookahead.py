"""For the smallest systems, one exact period ahead of the central step.

Independent plans cannot value an inspection for what it tells about the other components' work. So
every joint operation is tried with every joint signal, and the central step values what follows.

A branch is one component's operation with one of its signals. A joint branch has one for each.

An operation is to wait, repair or inspect. The central step is `Replanning.replanned`: it chooses a
plan for each component, which ignores the others from then on, and gives those plans' cost to go. A
shared term is a cost that is paid if its event, such as failure, befalls at least a threshold of
components.

`seen` is by row, component and column. The columns are the period, the age if the model has ages,
and then the belief, whose last state is failure. The first two are shares of the horizon.
"""

import itertools
import math

import numpy as np

from maintgym.envs.core.inspected import InspectedSystem, published_risk
from maintgym.envs.engine.distinct import distinct_rows
from maintgym.exact.best_response.policy import Replanning
from maintgym.exact.best_response.problem import System, probability_down
from maintgym.exact.best_response.search import Plan

MOST_BRANCHES = 64
"""A system with more joint branches than this is played without looking ahead."""
MOST_REMEMBERED = 200_000
"""Once this many decisions are kept, no more are added."""
ROWS_AT_ONCE = 256


def joint_branches(system: System) -> int:
    """Count the joint branches of one period."""
    return math.prod(len(system.kinds[kind].operations) for kind in system.kind_of)


class LookingAhead(Replanning):
    """The policy that takes the action whose period, followed by the central step, costs least."""

    def __init__(self, model: InspectedSystem, system: System, plan: Plan) -> None:
        super().__init__(model, system, plan)
        self._decided: dict[bytes, np.ndarray] = {}

    def operations(self, period: int, seen: np.ndarray) -> np.ndarray:
        """Return the operations by row and component, given what each observes in `seen`.

        It remembers its decisions, since a small system keeps meeting the same states.
        """
        distinct, distinct_of_row = distinct_rows(seen.reshape(len(seen), -1))
        keys = [row.tobytes() for row in distinct]
        decisions = {key: self._decided[key] for key in keys if key in self._decided}

        new = [number for number, key in enumerate(keys) if key not in decisions]
        if new:
            undecided = distinct[new].reshape(-1, *seen.shape[1:])
            batches = np.array_split(undecided, math.ceil(len(new) / ROWS_AT_ONCE))
            best = np.vstack([self._best_operations(period, batch) for batch in batches])
            for number, operations in zip(new, best, strict=True):
                decisions[keys[number]] = operations
            if len(self._decided) < MOST_REMEMBERED:
                self._decided.update(decisions)
        return np.array([decisions[key] for key in keys])[distinct_of_row]

    def _best_operations(self, period: int, seen: np.ndarray) -> np.ndarray:
        """Try every action on each row, and return the cheapest one's operations by component."""
        system = self.system
        rows, count, width = seen.shape
        components = [system.kinds[kind] for kind in system.kind_of]

        # `branches` and `played` are by joint branch and component, and `actions` by action.
        own_branches = [range(len(component.operations)) for component in components]
        branches = np.array(list(itertools.product(*own_branches)))
        played = np.column_stack(
            [component.operations[branches[:, i]] for i, component in enumerate(components)]
        )
        actions, action_of_branch = np.unique(played, axis=0, return_inverse=True)

        seen_next = np.zeros((rows, len(branches), count, width), np.float32)
        joint_chances = 1.0  # by row and joint branch
        events = np.empty((rows, len(actions), len(system.weights), count))
        operation_costs = 0.0  # by action
        for i, component in enumerate(components):
            # By row: the age in periods, then the belief.
            states = self.states(period, seen[:, i])
            ages = states[:, 0].astype(int).clip(0, len(component.steps) - 1)
            beliefs = states[:, 1:]

            # `steps` is by age, branch, state and next state, and `reached` by row, branch and next
            # state. A branch that cannot occur gets the initial belief, so that it can be valued.
            reached = (beliefs[:, None, None] @ component.steps[ages])[:, :, 0]
            chances = reached.sum(axis=2, keepdims=True)
            posteriors = np.zeros_like(reached) + component.initial
            np.divide(reached, chances, out=posteriors, where=chances > 0)
            joint_chances = joint_chances * chances[:, branches[:, i], 0]

            # The period's column stays 0, since `replanned` is told the period. Without ages, the
            # slice `1:-size` is empty.
            size = len(component.initial)
            next_ages = component.next_ages[ages][:, played[:, i], None]
            seen_next[:, :, i, 1:-size] = next_ages / system.periods
            seen_next[:, :, i, -size:] = posteriors[:, branches[:, i]]

            # The letters are row, operation, term (j) and state.
            by_operation = np.einsum("rojs,rs->roj", component.events[ages], beliefs)
            events[..., i] = by_operation[:, actions[:, i]]
            operation_costs = operation_costs + component.costs[actions[:, i]]

        totals = operation_costs + _shared_costs(system, events, failed=seen[..., -1])
        if period + 1 < system.periods:
            _, later = self.replanned(period + 1, seen_next.reshape(-1, count, width))
            weighted = joint_chances * later.reshape(rows, -1)
            totals += system.discount * weighted @ np.eye(len(actions))[action_of_branch]
        return actions[totals.argmin(axis=1)]


def _shared_costs(system: System, events: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Return one period's expected cost of the shared terms, by row and action.

    `events` has the events' probabilities by row, action, term and component. `failed` has the
    probability of having failed already, by row and component.
    """
    # An event befalls at least its threshold of components if it spares fewer than this many.
    required = len(system.kind_of) + 1 - system.thresholds
    chances = [probability_down(events[:, :, term], each) for term, each in enumerate(required)]
    # `CrackGrowth` can charge a function of the probabilities that the system is down before and
    # after the period. That takes the place of the first two terms.
    if system.published_risk:
        down_now = probability_down(failed.astype(float), required[0])
        chances[0] = np.vectorize(published_risk)(down_now[:, None], chances[0])
        chances[1] = np.zeros_like(chances[1])
    return np.tensordot(system.weights, chances, 1)
