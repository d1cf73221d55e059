"""Compiles a model's scalar functions into loops over a batch, and caches them on disk.

A model supplies two functions of one episode, whose parameters are `p`. `nearest` changes an
action, in place, to the nearest allowed one. `step` plays it, writes the cost of each kind, and
returns the time taken and whether the episode has ended. One that is marked `counting_failures`
also gives the step's failures.

In a suite each row plays one member, whose parameters and part of the row `member_of` picks out.
`copy_known` then copies that part's features to the front of the row, where they are observed. For
a plain model neither changes anything.
"""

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

COST, ELAPSED, FIRST_KIND = range(3)
BY_KIND = slice(FIRST_KIND, -1)
FAILURES = -1
"""The rows of a step's report: its cost, the time that it took, its cost of each kind, and its
failures. Those are 0 if the model does not count them."""


def report_rows(kinds: int) -> int:
    """Return how many rows a report has, for a model with so many kinds of cost."""
    return FIRST_KIND + kinds + 1


def counting_failures(function: Callable[..., tuple[float, bool, float]]) -> Step:
    """Make a model's `step` from a function that returns the step's failures as a third result.

    The `step` itself returns only the first two, since a user's own step may call it. The loops
    call the function, which the `step` keeps as `with_failures`.
    """
    with_failures = compiled(function)

    @functools.wraps(function)
    def step(
        p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
    ) -> tuple[float, bool]:
        elapsed, ended, _ = with_failures(p, state, action, stream, costs)
        return elapsed, ended

    vars(step)["with_failures"] = with_failures
    return compiled(step)


def _with_no_failures(step: Step) -> Callable[..., tuple[float, bool, float]]:
    """Return a function that plays a step which counts no failures, and reports none."""

    @compiled
    def with_failures(
        p: Parameters, state: np.ndarray, action: np.ndarray, stream: np.ndarray, costs: np.ndarray
    ) -> tuple[float, bool, float]:
        elapsed, ended = step(p, state, action, stream, costs)
        return elapsed, ended, 0.0

    return with_failures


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
    counts_failures: bool
    """Whether the `step` is marked `counting_failures`."""


@compiled
def _observe(state: np.ndarray, scaling: np.ndarray, observation: np.ndarray) -> None:
    """Write a state's observation, as `features.encode` would, from `features.scaling`."""
    for j in range(scaling.shape[1]):
        high = scaling[0, j]
        divisor = scaling[1, j]
        observation[j] = min(state[j], high) / divisor


@compiled
def _flagged_rows(flags: np.ndarray, rows: np.ndarray) -> int:
    """List the flagged rows in `rows`, and return their count, without unpredictable branches."""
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
    """Give each `chosen` row the next of `initial_states` and `seeds`, and observe it.

    `used` counts those that were taken before, and the new count is returned. `rows` is scratch.
    """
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
    """Compile the loops around one model's functions.

    `kinds` counts its kinds of cost. As a constant, it lets the compiler unroll the loops on them.
    """
    counts_failures = hasattr(step, "with_failures")
    play = vars(step)["with_failures"] if counts_failures else _with_no_failures(step)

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
        """Step the rows that are `playing`, in place. The others report zeros.

        `report` has a column for each row of `states`. `rows` and `costs` are scratch.
        """
        report.fill(0)
        ended.fill(False)
        for row in range(_flagged_rows(playing, rows)):
            i = rows[row]
            for kind in range(kinds):
                costs[kind] = 0

            own, state = member_of(p, states[i])
            nearest(own, state, actions[i])
            elapsed, ended[i], failures = play(own, state, actions[i], streams[i], costs)
            report[ELAPSED, i] = elapsed
            report[FIRST_KIND + kinds, i] = failures
            copy_known(p, states[i])
            total = 0.0
            for kind in range(kinds):
                report[FIRST_KIND + kind, i] = costs[kind]
                total += costs[kind]
            report[COST, i] = total
            _observe(states[i], scaling, observations[i])

    # A suite's state that was read from an observation names no member, so `correct` and `tabulate`
    # leave its actions as they are.
    def correct(p: Parameters, states: np.ndarray, actions: np.ndarray) -> None:
        """Change each row's action to the nearest allowed one, in place."""
        for i in range(len(states)):
            if has_member(p, states[i]):
                own, state = member_of(p, states[i])
                nearest(own, state, actions[i])

    def tabulate(p: Parameters, states: np.ndarray, action: np.ndarray, played: np.ndarray) -> None:
        """Fill in `played`, by state and discrete action. `action` is scratch for one number."""
        for i in range(len(states)):
            for asked in range(played.shape[1]):
                action[0] = asked
                if has_member(p, states[i]):
                    own, state = member_of(p, states[i])
                    nearest(own, state, action)
                played[i, asked] = action[0]

    if not (is_ours(step) and is_ours(nearest)):
        return Loops(
            advance=_guarded(advance),
            correct=_guarded(correct),
            tabulate=_guarded(tabulate),
            foreign=True,
            counts_failures=counts_failures,
        )

    digest = functions_digest(play, nearest)
    # The model's folder, such as `fleet` for `maintgym.envs.models.fleet.dynamics`.
    folder = step.__module__.split(".")[-2]

    def cached(loop: Callable[..., None]) -> Callable[..., None]:
        # Numba names cache files after the function. The digest in the name keeps models apart,
        # and keeps an edited step function from meeting stale code.
        loop.__qualname__ = f"{folder}_{loop.__name__}_{kinds}_{digest}"
        return jit(loop, nogil=True, **COMPILE_OPTIONS)

    return Loops(
        advance=cached(advance),
        correct=cached(correct),
        tabulate=cached(tabulate),
        foreign=False,
        counts_failures=counts_failures,
    )


def _guarded(loop: Callable[..., None]) -> Callable[..., None]:
    """Compile a loop around a user's code, uncached, so that its errors say where to look."""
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
        """Return the `asked` actions, one for each state, as they are played."""
        rows = actions.to_rows(self.space, asked, len(states))
        self.loops.correct(self.parameters, states, rows)
        return actions.from_rows(self.space, rows)

    def played_as(self, states: np.ndarray) -> np.ndarray:
        """Return the action that is played, by state and `Discrete` action."""
        played = np.empty((len(states), actions.count(self.space)), dtype=np.int32)
        self.loops.tabulate(self.parameters, states, np.empty(1), played)
        return played

    def joint_masks(self, states: np.ndarray, listed: np.ndarray) -> np.ndarray:
        """Return which of the `listed` actions each state allows, in any countable space."""
        if isinstance(self.space, spaces.Discrete):
            return self.masks(states)[:, listed]
        allowed = []
        for action in listed:
            played = self.nearest(states, np.tile(action, (len(states), 1)))
            allowed.append((played == action).all(axis=1))
        return np.column_stack(allowed)

    def masks(self, states: np.ndarray) -> np.ndarray:
        """Return a row of flags for each state, laid out as sb3-contrib wants them."""
        if isinstance(self.space, spaces.Discrete):
            return self.played_as(states) == np.arange(self.space.n, dtype=np.int32)
        # A limit on several columns together has no mask by column, so nothing is masked.
        if isinstance(self.space, spaces.Box):
            return np.ones((len(states), 2 * actions.width(self.space)), dtype=bool)
        return np.ones((len(states), sum(actions.levels(self.space))), dtype=bool)


def bound_kernels(loops: Loops, parameters: Parameters, space: spaces.Space) -> Kernels:
    """Join a model class's loops with one model's parameters. Refuse an unplayable space."""
    actions.check_space(space)
    if isinstance(parameters, tuple) and any(isinstance(item, list) for item in parameters):
        # Compiled code cannot take a list.
        items = [np.array(item) if isinstance(item, list) else item for item in parameters]
        parameters = getattr(parameters, "_make", tuple)(items)
    return Kernels(loops=loops, parameters=parameters, space=space)
