"""Calls a user's environment, in Gymnasium's interface or the old Gym's, and reads its answers."""

import copy
import inspect
import math
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from maintgym.envs.core import layouts
from maintgym.envs.core.own_actions import Actions
from maintgym.envs.errors import InputError
from maintgym.envs.lookup import is_a, layers
from maintgym.exact.tabulation.branching import line_in_words
from maintgym.exact.tabulation.continuous import CONTINUOUS, Draw
from maintgym.exact.tabulation.states import BOOKKEEPERS


class StepResult(NamedTuple):
    """What one call of `reset` or `step` gave."""

    observation: Any
    cost: float = 0.0
    duration: float = 1.0
    failures: float = 0.0
    ended: bool = False


class Stepper:
    """One environment, without the outer wrappers that only count or set a time limit."""

    def __init__(
        self, env: Any, duration: str | None, listed: object = None, failures: str | None = None
    ) -> None:
        self.periods: int | None = None
        """The time limit of those wrappers. As a horizon it costs far less than as state."""
        self.layers = tuple(type(layer).__name__ for layer in layers(env))
        self.env = self._peeled(env)
        self._duration = duration
        self.failures_key = failures
        """The key of `info` that holds a step's failures, if they are counted."""
        self.has_noise = False
        """Whether some cost or duration was a continuous draw, and counts by its mean."""
        space = layouts.space_from_dict(layouts.space_to_dict(env.action_space))
        self.actions = Actions(space, None if listed is None else _checked_actions(listed, space))
        numbered = self.actions.numbered(np.arange(self.actions.count))
        self.listed_actions = [self.actions.one(action) for action in numbered]
        self._columns = numbered.reshape(len(numbered), -1)
        first = self.listed_actions[0]
        self._fresh = copy.deepcopy if isinstance(first, tuple | dict) else copy.copy
        """Copies an action, since a step may write to it."""
        self._masks = _method(self.env, "action_masks")
        if self._masks and listed is not None:
            raise InputError("actions is for an environment without action_masks. Leave it out.")
        # A default seed in the signature would make every episode the same.
        takes_seed = "seed" in inspect.signature(self.env.reset).parameters
        self._reset_keywords = {"seed": None} if takes_seed else {}

    def _peeled(self, env: Any) -> Any:
        """Strip the outer wrappers that only count or limit time, and keep the least limit."""
        while True:
            kind = f"{type(env).__module__.partition('.')[0]}.{type(env).__name__}"
            if kind in ("gymnasium.TimeLimit", "gym.TimeLimit"):
                limit = int(env._max_episode_steps)
                self.periods = min(limit, self.periods or limit)
            elif kind not in BOOKKEEPERS:
                return env
            env = env.env

    @property
    def has_masks(self) -> bool:
        """Whether the environment says which actions are allowed, as sb3-contrib asks it to."""
        return self._masks is not None

    def masks(self) -> np.ndarray:
        """Return the flags of the actions that are allowed now, as sb3-contrib lays them out."""
        if self._masks is None:
            return np.ones(sum(self.actions.levels), bool)
        return np.ravel(self._masks()).astype(bool)

    def allowed(self) -> list[int]:
        """Return the numbers of the actions that are allowed now."""
        if self._masks is None:
            return list(range(self.actions.count))
        flags = self.masks()
        levels = self.actions.levels
        if len(flags) != sum(levels):
            raise InputError(
                f"action_masks gave {len(flags)} flags, and {self.actions.space} needs "
                f"{sum(levels)}."
            )
        firsts = np.cumsum([0, *levels[:-1]])
        return np.flatnonzero(flags[self._columns + firsts].all(axis=1)).tolist()

    def reset(self) -> StepResult:
        """Start an episode."""
        try:
            result = self.env.reset(**self._reset_keywords)
        except Exception as error:
            raise _failure("reset", error) from error
        has_info = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)
        return StepResult(observation=result[0] if has_info else result)

    def step(self, number: int) -> StepResult:
        """Play the action with this number."""
        return self.play(self._fresh(self.listed_actions[number]))

    def play(self, action: Any) -> StepResult:
        """Play an action that is in the environment's own form."""
        try:
            result = self.env.step(action)
        except Exception as error:
            raise _failure(f"step({action!r})", error) from error
        if not isinstance(result, tuple | list) or len(result) not in (4, 5):
            raise InputError(
                "The environment's step must return the observation, the reward, terminated, "
                f"truncated and info; not {result!r:.60}."
            )
        observation, reward, *flags, info = result
        cost = 0.0 - self._number("reward", reward)  # plain negation would turn 0 into -0
        duration = 1.0 if self._duration is None else self._amount("duration", self._duration, info)
        key = self.failures_key
        failures = 0.0 if key is None else self._amount("failures", key, info)
        # The old Gym has one flag, and Gymnasium has two. Either of those ends the episode.
        return StepResult(observation, cost, duration, failures, bool(flags[0] or flags[-1]))

    def _amount(self, argument: str, key: str, info: object) -> float:
        """Return what `info` holds under the `key` that an argument of `tabulate` names."""
        if not isinstance(info, Mapping) or key not in info:
            keys = list(info) if isinstance(info, Mapping) else []
            raise InputError(
                f"{argument}: a step's info has no {key!r}; its keys are {keys}. Name the one "
                f"that holds the step's {argument}, and give it in every step."
            )
        amount = self._number(f"info[{key!r}]", info[key])
        if amount < 0:
            raise InputError(f"{argument}: a step gave {amount:g}. It must give 0 or more.")
        return amount

    def _number(self, name: str, value: Any) -> float:
        """Return a reward or an amount as a float. A continuous draw counts by its mean."""
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, Draw):
            self.has_noise = True
            value = value.mean()
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(
                f"The environment's {name} must be a finite number, not {value!r:.60}."
            )
        return number


def _checked_actions(listed: Any, space: spaces.Space) -> np.ndarray:
    """Check the argument `actions`, and return a row of numbers for each that is distinct."""
    low, high = layouts.space_ends(space)
    try:
        rows = np.array([layouts.flatten(action) for action in listed], float)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if not len(rows) or rows.shape[1:] != low.shape:
        raise InputError(f"actions must list some actions of {space}, not {listed!r:.60}.")
    kinds = layouts.dtypes(layouts.space_layout(space))
    for row in rows:
        with np.errstate(invalid="ignore"):
            held = np.array([np.array(each).astype(k) for each, k in zip(row, kinds, strict=True)])
        if not (np.allclose(held, row) and np.all((low <= held) & (held <= high))):
            raise InputError(f"actions: {row.tolist()} is not in {space}. Leave it out.")
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def _method(env: Any, name: str) -> Any:
    """Return a method of the outermost layer that has it, or None."""
    if is_a(env, "gymnasium.Env") and env.has_wrapper_attr(name):
        found = env.get_wrapper_attr(name)
    else:
        found = getattr(env, name, None)
    return found if callable(found) else None


def _failure(call: str, error: Exception) -> InputError:
    """Describe an error in the user's code, by the last line of it that was reached."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if "maintgym" not in Path(frame.filename).parts]
    last = next((each for each in reversed(own) if "-packages" not in each.filename), None)
    last = last or next(reversed(own), None)
    where = f" at {line_in_words(last.filename, last.lineno or 0)}" if last else ""
    if "Draw" in str(error):
        return InputError(
            f"The environment's {call} computes with a continuous draw{where}. {CONTINUOUS}"
        )
    if isinstance(error, NotImplementedError):
        return InputError(
            f"The environment's {call} is not implemented{where}. If it has _step and _reset, as "
            "early versions of Gym did, name them step and reset."
        )
    return InputError(
        f"The environment's {call} raised {type(error).__name__}{where}: {error}. tabulate tries "
        "every action in every state that can be reached. If some are not allowed, give the "
        "environment a method action_masks."
    )
