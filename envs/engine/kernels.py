"""Compiles a model's scalar functions into loops over a batch, and caches them on disk."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from maintgym.envs.engine import actions
from maintgym.envs.engine.compiling import COMPILE_OPTIONS, compiled, functions_digest, is_ours, jit
from maintgym.envs.engine.stacking import copy_known, has_member, member_of
from maintgym.envs.errors import InputError

Parameters = tuple[object, ...]
"""A model's named tuple of numbers and arrays."""
Step = Callable[..., tuple[float, bool]]
Nearest = Callable[..., None]


class OutOfRangeError(InputError, IndexError):
    """An index out of range in a user's compiled code."""


class Loops(NamedTuple):
    """One model class's loops over a batch."""

    advance: Callable[..., None]
    """Play a step in each row."""
    correct: Callable[..., None]
    """Change each row's action to the nearest allowed one."""
    tabulate: Callable[..., None]
    """List, for each row, what every discrete action is played as."""
    foreign: bool
    """Whether the functions come from outside the package, so that their results need checking."""


@compiled
def _observe(state: np.ndarray, scaling: np.ndarray, observation: np.ndarray) -> None:
    for j in range(scaling.shape[1]):
        observation[j] = min(state[j], scaling[0, j]) / scaling[1, j]


@compiled
def _flagged_rows(flags: np.ndarray, rows: np.ndarray) -> int:
    """List the flagged rows, and count them. It avoids a branch that cannot be predicted."""
    count = 0
    for i in range(len(flags)):
        rows[count] = i
        count += flags[i]
    return count


def _restart(
    states: np.ndarray,
    streams: np.ndarray,
    scaling: np.ndarray,
    observations: np.ndarray,
    chosen: np.ndarray,
    initial_states: np.ndarray,
    seeds: np.ndarray,
    used: int,
    rows: np.ndarray,
) -> int:
    for row in range(_flagged_rows(chosen, rows)):
        i = rows[row]
        for j in range(states.shape[1]):
            states[i, j] = initial_states[used, j]
        streams[i, 0] = seeds[used]
        _observe(states[i], scaling, observations[i])
        used += 1
    return used


restart = jit(_restart, **COMPILE_OPTIONS)


@functools.cache
def compiled_loops(step: Step, nearest: Nearest, kinds: int) -> Loops:
    """The loops around one model's functions. `kinds`, the count of cost kinds, unrolls them."""

    def advance(
        p: Parameters,
        states: np.ndarray,
        streams: np.ndarray,
        scaling: np.ndarray,
        observations: np.ndarray,
        actions: np.ndarray,
        playing: np.ndarray,
        report: np.ndarray,
        ended: np.ndarray,
        rows: np.ndarray,
        costs: np.ndarray,
    ) -> None:
        report.fill(0)
        ended.fill(False)
        for row in range(_flagged_rows(playing, rows)):
            i = rows[row]
            for kind in range(kinds):
                costs[kind] = 0
            own, state = member_of(p, states[i])
            nearest(own, state, actions[i])
            report[1, i], ended[i] = step(own, state, actions[i], streams[i], costs)
            copy_known(p, states[i])
            total = 0.0
            for kind in range(kinds):
                report[2 + kind, i] = costs[kind]
                total += costs[kind]
            report[0, i] = total
            _observe(states[i], scaling, observations[i])

    def correct(p: Parameters, states: np.ndarray, actions: np.ndarray) -> None:
        for i in range(len(states)):
            if has_member(p, states[i]):
                own, state = member_of(p, states[i])
                nearest(own, state, actions[i])

    def tabulate(p: Parameters, states: np.ndarray, action: np.ndarray, played: np.ndarray) -> None:
        for i in range(len(states)):
            for a in range(played.shape[1]):
                action[0] = a
                if has_member(p, states[i]):
                    own, state = member_of(p, states[i])
                    nearest(own, state, action)
                played[i, a] = action[0]

    if not (is_ours(step) and is_ours(nearest)):
        return Loops(_guarded(advance), _guarded(correct), _guarded(tabulate), foreign=True)
    digest = functions_digest(step, nearest)

    def cached(loop: Callable[..., None]) -> Callable[..., None]:
        # Numba names cache files after the function. The digest in the name keeps models apart,
        # and keeps an edited step function from meeting stale code.
        loop.__qualname__ = f"{step.__module__.split('.')[-2]}_{loop.__name__}_{kinds}_{digest}"
        return jit(loop, nogil=True, **COMPILE_OPTIONS)

    return Loops(cached(advance), cached(correct), cached(tabulate), foreign=False)


def _guarded(loop: Callable[..., None]) -> Callable[..., None]:
    """A loop around users' code, whose errors say where to look."""
    kernel = numba.njit(nogil=True, **COMPILE_OPTIONS)(loop)

    def run(*arguments: object) -> None:
        try:
            kernel(*arguments)
        except IndexError as error:
            raise OutOfRangeError(
                "The model's step or nearest used an index out of range. Check that start gives "
                "every column of the state, that cost_kinds names every entry of costs, and the "
                "sizes of the parameters' arrays. With NUMBA_DISABLE_JIT=1, Python shows the line."
            ) from error

    return run


class Kernels(NamedTuple):
    """One model's loops with its parameters. An action is allowed if `nearest` leaves it as it is.

    The methods take rows of state whose visible columns are filled in.
    """

    loops: Loops
    parameters: Parameters
    space: spaces.Space

    def nearest(self, states: np.ndarray, asked: ArrayLike) -> np.ndarray:
        """The actions as they are played."""
        rows = actions.to_rows(self.space, asked, len(states))
        self.loops.correct(self.parameters, states, rows)
        return actions.from_rows(self.space, rows)

    def played_as(self, states: np.ndarray) -> np.ndarray:
        """By state and `Discrete` action, the action that is played."""
        played = np.empty((len(states), actions.count(self.space)), dtype=np.int32)
        self.loops.tabulate(self.parameters, states, np.empty(1), played)
        return played

    def joint_masks(self, states: np.ndarray, listed: np.ndarray) -> np.ndarray:
        """By state, which of the `listed` actions are allowed, in any countable space."""
        if isinstance(self.space, spaces.Discrete):
            return self.masks(states)[:, listed]
        played = (self.nearest(states, np.tile(action, (len(states), 1))) for action in listed)
        return np.column_stack([(p == a).all(axis=1) for p, a in zip(played, listed, strict=True)])

    def masks(self, states: np.ndarray) -> np.ndarray:
        """A row of flags for each state, laid out as sb3-contrib wants them."""
        if isinstance(self.space, spaces.Discrete):
            return self.played_as(states) == np.arange(self.space.n, dtype=np.int32)
        # A limit on several columns together has no mask by column, so nothing is masked.
        if isinstance(self.space, spaces.Box):
            return np.ones((len(states), 2 * actions.width(self.space)), dtype=bool)
        return np.ones((len(states), sum(actions.levels(self.space))), dtype=bool)


def bound_kernels(loops: Loops, parameters: Parameters, space: spaces.Space) -> Kernels:
    actions.check_space(space)
    if isinstance(parameters, tuple) and any(isinstance(item, list) for item in parameters):
        # Compiled code cannot take a list.
        items = [np.array(item) if isinstance(item, list) else item for item in parameters]
        parameters = getattr(parameters, "_make", tuple)(items)
    return Kernels(loops, parameters, space)
