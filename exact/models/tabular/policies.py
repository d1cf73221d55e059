"""The optimal policy of a table, on the observations that an agent gets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.model import Model
from maintgym.envs.core.own_observations import distance
from maintgym.envs.engine.compiling import jit
from maintgym.envs.errors import InputError
from maintgym.envs.models.tabular import Tabular
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.models.tabular.optimum import Optimum
from maintgym.exact.models.tabular.problem import SparseMDP


def history_tells_state(model: Tabular) -> bool:
    """Return whether the state always follows from the last state, action and new observation."""
    if model.is_fully_observed:
        return True
    starts = np.flatnonzero(model.initial)
    # The initial states count as the outcomes of one more pair, numbered -1.
    pairs = np.append(model.outcomes.pairs, np.full(len(starts), -1))
    targets = np.append(model.outcomes.targets, starts)
    going_on = ~model.terminal[targets]
    pairs = pairs[going_on]
    targets = targets[going_on]
    seen = model.observation_of[targets]
    order = np.lexsort((seen, pairs))
    look_alike = (np.diff(pairs[order]) == 0) & (np.diff(seen[order]) == 0)
    return not np.diff(targets[order])[look_alike].any()


@dataclass(frozen=True, eq=False)
class BetweenPoints:
    """Finds the best action for a real observation, by interpolating Q between grid points.

    The nearest point's action would not do. Where a costly failure first becomes possible, running
    half a cell too far can cost more than all else.
    """

    model: Tabular
    relative: SparseMDP
    """The problem whose costs the values of `best` sum."""
    best: Optimum

    def numbers(self, rows: np.ndarray, states: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Return an action's number for each observation's row, given its nearest state."""
        periods = periods.clip(0, len(self.best.actions) - 1)
        numbers = self.best.actions[periods, states]
        neighbours = self.model.origin.neighbours[states]
        is_disputed = self.best.actions[periods[:, None], neighbours] != numbers[:, None]
        near = np.flatnonzero(is_disputed.any(axis=1))

        nearest = self._action_values(states[near], periods[near])
        values = nearest.copy()
        for others in neighbours[near].T:
            shares = self._shares(rows[near], states[near], others)
            with np.errstate(invalid="ignore"):  # a masked action's Q is infinite
                slopes = self._action_values(others, periods[near]) - nearest
            values += shares[:, None] * np.where(np.isfinite(slopes), slopes, 0)
        numbers[near] = values.argmin(axis=1)
        return numbers

    def _action_values(self, states: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Return Q of every action, with a row for each of some states."""
        count = self.model.costs.shape[1]
        pairs = (states[:, None] * count + np.arange(count)).ravel()
        values = self.relative.pair_values(pairs, self.best.ahead, periods.repeat(count))
        return values.reshape(-1, count)

    def _shares(self, rows: np.ndarray, states: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return how far each row lies on the way from a state to another, from 0 to 1."""
        seen = self.model.interface.observations
        here = seen.rows[self.model.observation_of[states]]
        way = (seen.rows[self.model.observation_of[others]] - here) * seen.scales
        gone = (rows - here) * seen.scales
        lengths = (way**2).sum(axis=1)
        return ((gone * way).sum(axis=1) / np.where(lengths > 0, lengths, np.inf)).clip(0, 1)


@dataclass(frozen=True, eq=False)
class ByObservation:
    """Looks up an action for each observation."""

    model: Tabular
    actions: np.ndarray
    """The action's number, by period if that is shown, and by observation."""
    between: BetweenPoints | None = None
    """It is given if the observations are continuous."""

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        interface = self.model.interface
        periods = np.zeros(len(rows), int)
        if interface.observations.shows_period:
            periods = rows[:, 0].astype(int).clip(0, len(self.actions) - 1)
        seen = interface.observations.index(rows)
        numbers = self.actions[periods, seen]
        if self.between:
            # An observation may hide several states. One with another best action is no guide.
            states = self.model.state_of[seen]
            is_guide = numbers == self.between.best.actions[periods, states]
            numbers = np.where(is_guide, self.between.numbers(rows, states, periods), numbers)
        return interface.actions.numbered(numbers)


@dataclass(frozen=True, eq=False)
class ByState:
    """Looks up an action for rows that also hold what is unobserved."""

    model: Tabular
    actions: np.ndarray
    """The action's number, by period if there is a horizon, and by state."""

    def __call__(self, known: np.ndarray) -> np.ndarray:
        return self.model.interface.actions.numbered(self.numbers(*self.model.locate(known)))

    def numbers(self, states: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Return the action's number in each of these states and periods."""
        return self.actions[periods.clip(0, len(self.actions) - 1), states]


class _Memory(NamedTuple):
    """For each episode, the state, the period and the action's number of its last step."""

    states: np.ndarray
    periods: np.ndarray
    numbers: np.ndarray


def _refuse(observations: np.ndarray) -> np.ndarray:
    """Refuse a call without memory. It stands in for the function of a `TrackingPolicy`."""
    raise InputError(
        "The optimal policy has memory, since an observation does not show all that matters, such "
        "as the time left. Ask it with action, state = policy.predict(observation, state), and "
        "begin each episode with state = None."
    )


class TrackingPolicy(Policy):
    """Works out the state and the period from an episode's observations, and acts on those."""

    model: Tabular
    has_memory = True
    _memory_width = len(_Memory._fields)

    def __init__(self, by_state: ByState, between: BetweenPoints | None = None) -> None:
        super().__init__(by_state.model, _refuse)
        self.by_state = by_state
        self._between = between

    def _is_exact_on(self, model: Model) -> bool:
        return model == self.model

    def _plays_as(self, other: Policy) -> bool:
        return isinstance(other, TrackingPolicy) and other.by_state is self.by_state

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
        played: np.ndarray | None = None,
    ) -> tuple[np.ndarray, object]:
        """Act as a recurrent model of Stable-Baselines3 does. A `state` of None starts anew.

        `played` has the engine's last actions, in case those were not the policy's own.
        """
        rows, is_one = self._rows_of(observation)
        if state is None:
            is_new = np.ones(len(rows), bool)
            state = np.zeros((len(rows), self._memory_width), int)
        else:
            is_new = np.resize(np.asarray(episode_start, bool), len(rows))
        if played is not None:
            numbers = self.model.interface.actions.index(played)
            state = np.column_stack(_Memory(*state.T)._replace(numbers=numbers))
        actions, memory = self._step(rows, state, is_new)
        return self._shown(actions, is_one), memory

    def _step(
        self, rows: np.ndarray, memory: np.ndarray, is_new: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        interface = self.model.interface
        last = _Memory(*memory.T)
        states = self._states(interface.observations.index(rows), last, is_new)
        periods = np.where(is_new, 0, last.periods + 1)
        if self._between:
            numbers = self._between.numbers(rows, states, periods)
        else:
            numbers = self.by_state.numbers(states, periods)
        now = _Memory(states=states, periods=periods, numbers=numbers)
        return interface.actions.numbered(numbers), np.column_stack(now)

    def _states(self, seen: np.ndarray, last: _Memory, is_new: np.ndarray) -> np.ndarray:
        """Return the states that the observations `seen` stand for, after those remembered."""
        model = self.model
        if model.is_fully_observed:
            return model.state_of[seen]
        observations = model.interface.observations
        states = model.observation_of, model.terminal, observations.rows, observations.scales
        pairs = last.states * model.costs.shape[1] + last.numbers
        found = _likest(model.outcomes.starts, model.outcomes.targets, pairs, seen, *states)
        if is_new.any():
            # The initial states are searched as the outcomes of one pair, once for each sight.
            firsts = np.flatnonzero(model.initial).astype(model.outcomes.targets.dtype)
            sights, places = np.unique(seen[is_new], return_inverse=True)
            starts = np.array([0, len(firsts)], model.outcomes.starts.dtype)
            found[is_new] = _likest(starts, firsts, 0 * sights, sights, *states)[places]
        if (found < 0).any():
            raise InputError(
                "This observation cannot follow the last in the policy's model. Begin each episode "
                "with state = None, and play the actions that the policy gives."
            )
        return found


@jit
def _likest(
    starts: np.ndarray,
    targets: np.ndarray,
    pairs: np.ndarray,
    seen: np.ndarray,
    observation_of: np.ndarray,
    terminal: np.ndarray,
    rows: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """Find the state that follows each pair and shows what was seen; or -1 if there is none.

    On a grid it is the one that shows the nearest. One that goes on is preferred to a terminal one.
    """
    states = np.full(len(pairs), -1)
    for row, pair in enumerate(pairs):
        least = np.inf
        for target in targets[starts[pair] : starts[pair + 1]]:
            apart = distance(scales, rows[observation_of[target]], rows[seen[row]])
            apart += len(scales) * terminal[target]  # more than any finite distance
            if apart < least:
                least = apart
                states[row] = target
    return states
