"""Drives a user's stack of wrappers, and records the steps that really reach our environments.

The stack may be single or a vector, of Gymnasium, SB3 or PettingZoo. A wrapper may put another
environment beneath it at any reset, so the bottom of the stack is looked up after each.
"""

import contextlib
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from maintgym.envs.adapters.base import ModelEnv
from maintgym.envs.adapters.recording import Log, LoggedSteps, join_steps
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.lookup import (
    CLOSED,
    Layer,
    T,
    bottoms,
    call_workers,
    has_workers,
    is_a,
    is_multiagent,
    is_sb3,
    layers,
    visit,
)
from maintgym.exact.scoring.wrappers import statistics_held

MOST_IDLE = 10_000
"""How many steps in a row the wrappers may answer by themselves."""
_UNREACHED = (
    "env's steps do not all reach the maintgym environment beneath its wrappers, so they cannot "
    "be scored. A wrapper must keep the environment that it steps as self.env, and may change "
    "that only at a reset, before any step."
)

_Key = tuple[str, int]
"""A stack's name, and the number of one of its bottoms."""
_logs: dict[_Key, tuple[ModelEnv, Log]] = {}
"""For each bottom of a stack in play, its environment and log. A worker process has its own."""


class _Status(NamedTuple):
    """What one of our environments reports from the bottom of a stack."""

    new_model: Model | None
    """Its model, if the environment was not there at the last look."""
    taken: np.ndarray
    """By row, the steps taken so far."""
    finished: np.ndarray
    """By row, the episodes that are over."""
    chosen_state: bool
    missed_steps: bool
    """Whether it took another's place in a way that the log cannot follow."""
    reveals: bool


# `Stack._visit` calls these on each environment, in whichever process holds it.


def _attach_log(env: ModelEnv, key: _Key) -> _Status:
    """Have the environment write to this bottom's log, in place of any former one, and report."""
    former, log = _logs.get(key) or (None, Log(len(env.batch.ended)))
    missed_steps = False
    if former is not None and former is not env:
        missed_steps = env.has_stepped or len(env.batch.ended) != len(log.taken)
        if not missed_steps:
            former.batch.log = None
            log.opened(env.batch.everyone, env.batch.chosen_state)
    if not missed_steps:
        env.batch.log = log
        env.batch.refuse_endless()
        _logs[key] = env, log

    return _Status(
        new_model=None if former is env else env.model,
        taken=log.taken.copy(),
        finished=log.finished,
        chosen_state=log.chosen_state,
        missed_steps=missed_steps,
        reveals=env.batch.reveals,
    )


def _drain_log(env: ModelEnv, key: _Key) -> list[tuple[Model, LoggedSteps]]:
    _, log = _logs[key]
    return log.drain()


def _detach_log(env: ModelEnv, key: _Key) -> None:
    if key in _logs:
        logged_env, _ = _logs.pop(key)
        logged_env.batch.log = None
        logged_env.batch.refuse_endless(False)


def _last_step(env: ModelEnv, key: _Key) -> dict[str, np.ndarray]:
    return env.batch.last_step()


def _observations(env: ModelEnv, key: _Key) -> np.ndarray:
    return env.batch.observations


class Stack:
    """Any library's stack of wrappers, behind one `reset` and `step`. Use it within `recording`.

    Episodes restart by themselves. A single environment's values have no axis of rows.
    """

    def __init__(self, env: Layer) -> None:
        if is_a(env, "pettingzoo.AECEnv"):
            from pettingzoo.utils import aec_to_parallel

            env = aec_to_parallel(env)
        self.env = env
        self._name = uuid.uuid4().hex
        self.by_agent = is_multiagent(env)
        """Whether observations and actions are PettingZoo's dictionaries."""
        self.single = self.by_agent or isinstance(env, gym.Env)
        self.width: int = 1 if self.single else env.num_envs
        self._has_agents = any(map(is_multiagent, layers(env)))

        self._space_prefix = ""
        self._mode = AutoresetMode.SAME_STEP
        if isinstance(env, gym.vector.VectorEnv) and not self._has_agents:
            self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
            self._space_prefix = "single_"

        self.starts = np.ones(self.width, dtype=bool)
        """Where the last observation opens an episode."""
        self._done = np.zeros(self.width, dtype=bool)
        self._bottoms = bottoms(env)
        self._statuses: list[_Status] = []
        self.models: dict[int, Model] = {}
        """The model of each of our environments, by its number. One may have many rows."""
        self.finished = np.zeros(0, dtype=int)
        """By row of our environments, the episodes that were over at the last `follow`."""

    @property
    def action_space(self) -> Any:
        """One row's action space as it is now; in PettingZoo, a function of the agent."""
        return getattr(self.env, f"{self._space_prefix}action_space")

    @property
    def observation_space(self) -> Any:
        """One row's observation space as it is now; in PettingZoo, a function of the agent."""
        return getattr(self.env, f"{self._space_prefix}observation_space")

    # Stepping, at the top.

    def reset(self, seed: int) -> Any:
        """Open the first episodes, and return their observations."""
        if is_sb3(self.env):
            inner = next(layer for layer in layers(self.env) if "venv" not in vars(layer))
            if is_sb3(inner):
                inner.seed(seed)
            else:  # SuperSuit puts SB3's wrappers around Gymnasium's vector, and passes on no seed
                inner.reset(seed=seed)
            seen = self.env.reset()
        else:
            seen = self.env.reset(seed=seed)[0]
        self.follow()
        return seen

    def step(self, actions: Any) -> Any:
        """Take a step, restart any episode that it ends, and return the next observations."""
        seen, _, *end_flags, _ = self.env.step(actions)  # SB3 has one flag, and Gymnasium two
        if self.by_agent:
            end_flags = [not self.env.agents]
        was_done = self._done
        self._done = np.any([np.reshape(flag, -1) for flag in end_flags], axis=0)
        self.starts = was_done if self._mode is AutoresetMode.NEXT_STEP else self._done

        if self.single and self._done[0]:
            seen = self.env.reset()[0]
        elif self._mode is AutoresetMode.DISABLED and self._done.any():
            seen = self.env.reset(options={"reset_mask": self._done})[0]

        self._steps_since_check += 1
        if self._done.any() or self.starts.any() or self._steps_since_check.max() >= MOST_IDLE:
            self._require_steps_beneath()
        return seen

    def _require_steps_beneath(self) -> None:
        """Refuse a stack whose episode, or long run of steps, never reached our environment."""
        taken = self.follow()
        due = self._steps_since_check >= MOST_IDLE
        if self.width % len(taken) == 0:  # SuperSuit's vectors have a row for each agent
            due |= self._done.reshape(len(taken), -1).any(axis=1)
        if (due & (taken == self._taken_at_check)).any():
            raise InputError(_UNREACHED)
        self._taken_at_check[due] = taken[due]
        self._steps_since_check[due] = 0

    def masks(self) -> np.ndarray:
        """Return the action masks, as the outermost wrapper that has them gives them."""
        if self._has_agents:
            return np.ones((self.width, self.action_space.n), dtype=bool)
        if self.single:
            return self.env.get_wrapper_attr("action_masks")()
        for layer in layers(self.env):
            if not is_sb3(layer) and hasattr(layer, "action_masks"):
                return layer.action_masks()
            if is_sb3(layer) or isinstance(layer, gym.vector.SyncVectorEnv) or has_workers(layer):
                return np.stack(call_workers(layer, "action_masks"))
        raise InputError(_UNREACHED)

    # Recording, at the bottom.

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Log our environments' steps, and hold any normaliser's statistics still, for a while."""
        try:
            with statistics_held(self.env):
                self._taken_at_check = self.follow()
                self._steps_since_check = np.zeros(len(self._taken_at_check), dtype=int)
                yield
        finally:
            # After an interrupt, worker processes may be gone or still busy.
            with contextlib.suppress(*CLOSED, gym.error.AlreadyPendingCallError):
                self._visit(_detach_log)

    def _visit(self, function: Callable[..., T]) -> list[T]:
        """Call a function on each of our environments and its key, and list the results."""
        results: list[T] = []
        for number, bottom in enumerate(self._bottoms):
            results += visit(bottom, function, (self._name, number))
        return results

    def follow(self) -> np.ndarray:
        """Log whichever environments are at the bottom now. Return the steps taken in each row."""
        found = bottoms(self.env)
        are_ours = all(isinstance(bottom, ModelEnv) or has_workers(bottom) for bottom in found)
        if len(found) != len(self._bottoms) or not are_ours:
            raise InputError(_UNREACHED)
        self._bottoms = found

        self._statuses = self._visit(_attach_log)
        for number, status in enumerate(self._statuses):
            if status.missed_steps:
                raise InputError(_UNREACHED)
            if status.new_model is not None:
                self.models[number] = status.new_model
        self.finished = np.concatenate([status.finished for status in self._statuses])
        return np.concatenate([status.taken for status in self._statuses])

    @property
    def chosen_states(self) -> bool:
        """Whether a wrapper has named any initial state."""
        return any(status.chosen_state for status in self._statuses)

    @property
    def reveals(self) -> bool:
        """Whether `info` holds hidden wear."""
        return any(status.reveals for status in self._statuses)

    def drain(self) -> list[tuple[Model, LoggedSteps]]:
        """Return the steps really taken since the last call, by model.

        Their rows are numbered across all our environments.
        """
        by_model: dict[Model, list[LoggedSteps]] = {}
        first_row = 0
        for runs, status in zip(self._visit(_drain_log), self._statuses, strict=True):
            for model, steps in runs:
                renumbered = steps._replace(row=first_row + steps.row)
                by_model.setdefault(model, []).append(renumbered)
            first_row += len(status.taken)
        return [(model, join_steps(parts)) for model, parts in by_model.items()]

    def own_observations(self) -> np.ndarray:
        """Return the model's own observations, as they are beneath the wrappers."""
        return np.concatenate(self._visit(_observations))

    def last_step(self) -> dict[str, np.ndarray]:
        """Return what the model shows in `info` about each row's last step."""
        parts = self._visit(_last_step)
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
