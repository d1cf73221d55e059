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
_logs: dict[_Key, tuple[ModelEnv, Log]] = {}
"""For each bottom of a stack in play, its environment and log. A worker process has its own."""


class _Status(NamedTuple):
    new_model: Model | None
    """The environment's, if it was not there at the last look."""
    taken: np.ndarray
    finished: np.ndarray
    chosen_state: bool
    missed_steps: bool
    reveals: bool


def _follow(env: ModelEnv, key: _Key) -> _Status:
    former, log = _logs.get(key) or (None, Log(len(env.batch.ended)))
    replaced = former is not None and former is not env
    missed = replaced and (env.has_stepped or len(env.batch.ended) != len(log.taken))
    if former is not None and replaced and not missed:
        former.batch.log = None
        log.opened(env.batch.everyone, env.batch.chosen_state)
    if not missed:
        env.batch.log, _logs[key] = log, (env, log)
    model = None if former is env else env.model
    return _Status(
        model, log.taken.copy(), log.finished, log.chosen_state, missed, env.batch.reveals
    )


def _drain(env: ModelEnv, key: _Key) -> list[tuple[Model, LoggedSteps]]:
    return _logs[key][1].drain()


def _release(env: ModelEnv, key: _Key) -> None:
    if key in _logs:
        _logs.pop(key)[0].batch.log = None


def _last_step(env: ModelEnv, key: _Key) -> dict[str, np.ndarray]:
    return env.batch.last_step()


def _observations(env: ModelEnv, key: _Key) -> np.ndarray:
    return env.batch.observations


class Stack:
    """Episodes restart by themselves. A single environment's values have no axis of rows."""

    def __init__(self, env: Layer) -> None:
        if is_a(env, "pettingzoo.AECEnv"):
            from pettingzoo.utils import aec_to_parallel

            env = aec_to_parallel(env)
        self.env, self._name = env, uuid.uuid4().hex
        self.by_agent = is_multiagent(env)
        self.single = self.by_agent or isinstance(env, gym.Env)
        self.width: int = 1 if self.single else env.num_envs
        self._has_agents = any(map(is_multiagent, layers(env)))
        self._prefix = ""
        self._mode = AutoresetMode.SAME_STEP
        if isinstance(env, gym.vector.VectorEnv) and not self._has_agents:
            self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
            self._prefix = "single_"
        self.starts = np.ones(self.width, dtype=bool)
        """Where the last observation opens an episode."""
        self._done = np.zeros(self.width, dtype=bool)
        self._bottoms = bottoms(env)
        self._status: list[_Status] = []
        self.models: dict[int, Model] = {}
        """Of each of our environments, by its number. One of them may have many rows."""

    @property
    def action_space(self) -> Any:
        """Of one row, as it is now; in PettingZoo, a function of the agent."""
        return getattr(self.env, f"{self._prefix}action_space")

    @property
    def observation_space(self) -> Any:
        return getattr(self.env, f"{self._prefix}observation_space")

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        try:
            with statistics_held(self.env):
                self._confirmed = self.follow()
                self._idle = np.zeros(len(self._confirmed), dtype=int)
                yield
        finally:
            # After an interrupt, worker processes may be gone or still busy.
            with contextlib.suppress(*CLOSED, gym.error.AlreadyPendingCallError):
                self._visit(_release)

    def _visit(self, function: Callable[..., T]) -> list[T]:
        numbered = enumerate(self._bottoms)
        return [each for k, bottom in numbered for each in visit(bottom, function, (self._name, k))]

    def follow(self) -> np.ndarray:
        """Record whatever is at the bottom now. Returns how many steps each row has taken."""
        found = bottoms(self.env)
        ours = all(isinstance(bottom, ModelEnv) or has_workers(bottom) for bottom in found)
        if len(found) != len(self._bottoms) or not ours:
            raise InputError(_UNREACHED)
        self._bottoms = found
        self._status = self._visit(_follow)
        for number, status in enumerate(self._status):
            if status.missed_steps:
                raise InputError(_UNREACHED)
            if status.new_model is not None:
                self.models[number] = status.new_model
        self.finished = np.concatenate([status.finished for status in self._status])
        return np.concatenate([status.taken for status in self._status])

    @property
    def chosen_states(self) -> bool:
        """Whether a wrapper has named any initial state."""
        return any(status.chosen_state for status in self._status)

    @property
    def reveals(self) -> bool:
        """Whether `info` holds hidden wear."""
        return any(status.reveals for status in self._status)

    def reset(self, seed: int) -> Any:
        if not is_sb3(self.env):
            seen = self.env.reset(seed=seed)[0]
        else:
            inner = next(layer for layer in layers(self.env) if "venv" not in vars(layer))
            # SuperSuit puts SB3's wrappers around a vector of Gymnasium, and passes on no seed.
            inner.seed(seed) if is_sb3(inner) else inner.reset(seed=seed)
            seen = self.env.reset()
        self.follow()
        return seen

    def step(self, actions: Any) -> Any:
        """The next observations."""
        seen, _, *flags, _ = self.env.step(actions)
        if self.by_agent:
            flags = [not self.env.agents]
        waited, self._done = self._done, np.any([np.reshape(flag, -1) for flag in flags], axis=0)
        self.starts = waited if self._mode is AutoresetMode.NEXT_STEP else self._done
        if self.single and self._done[0]:
            seen = self.env.reset()[0]
        elif self._mode is AutoresetMode.DISABLED and self._done.any():
            seen = self.env.reset(options={"reset_mask": self._done})[0]
        self._idle += 1
        if self._done.any() or self.starts.any() or self._idle.max() >= MOST_IDLE:
            self._confirm()
        return seen

    def _confirm(self) -> None:
        """Each episode of the stack must have made the environment beneath it step."""
        taken, due = self.follow(), self._idle >= MOST_IDLE
        if self.width % len(taken) == 0:  # SuperSuit's vectors have a row for each agent
            due |= self._done.reshape(len(taken), -1).any(axis=1)
        if (due & (taken == self._confirmed)).any():
            raise InputError(_UNREACHED)
        self._confirmed[due], self._idle[due] = taken[due], 0

    def drain(self) -> list[tuple[Model, LoggedSteps]]:
        """The steps really taken since the last call, by model."""
        by_model, first_row = dict[Model, list[LoggedSteps]](), 0
        for runs, status in zip(self._visit(_drain), self._status, strict=True):
            for model, steps in runs:
                by_model.setdefault(model, []).append(steps._replace(row=first_row + steps.row))
            first_row += len(status.taken)
        return [(model, join_steps(parts)) for model, parts in by_model.items()]

    def own_observations(self) -> np.ndarray:
        """The model's own, as they are beneath the wrappers."""
        return np.concatenate(self._visit(_observations))

    def last_step(self) -> dict[str, np.ndarray]:
        parts = self._visit(_last_step)
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    def masks(self) -> np.ndarray:
        """The action masks, as the outermost wrapper that has them gives them."""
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
