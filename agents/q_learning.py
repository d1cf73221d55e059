"""Tabular Q-learning on the batch simulator, in NumPy alone.

It keeps two tables, the cost and the time still to come, and Q = cost - rate * time. In a renewal
model the rate is their ratio at the cycle's start, so exploration does not distort it.

Learning goes in rounds. Within one the targets are frozen, and each step takes the greedy action,
the most promising one by an optimistic bound, or a random allowed one. Environments explore at
different rates, since the deep states of a good policy are reached only by seldom exploring.
"""

import math
from collections.abc import Callable

import numpy as np

from maintgym.agents.learner import Settings, Weights, check_numbers
from maintgym.envs.adapters.batch import Batch
from maintgym.envs.core import features
from maintgym.envs.core.features import state_rows
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions
from maintgym.envs.errors import InputError, TooLargeError, whole_number
from maintgym.envs.simulation.policies import Act

RANDOM_SHARE = 1 / 3  # of the steps that explore
STEPS_AT_ONCE = 64
# These were tuned by trial, on seeds from 100 up.
EXPLORATION = 0.9, 0.04
"""The share of steps that explore, in the boldest environment and in the most careful."""
EARLY_FORGETTING, FADE = 300, 10
"""Added to `forgetting` at first, times the share of steps left to this power."""
PRIOR_VISITS = 20
"""How many visits' worth of its cell's variance each action borrows."""

MAX_ENTRIES = 10_000_000
MOST_LEVELS = 256


class StateCells:
    """A cell for each grain of each field, up to three times its usual range."""

    def __init__(self, model: Model) -> None:
        self._model, space = model, model.action_space()
        if not isinstance(space, actions.Countable):
            raise InputError('q-learning needs discrete actions. Set actions="discrete".')
        listed = features.columns(model.features)
        levels = [
            0 if f.derived else math.ceil(min(f.high, 3 * f.unit) / f.grain - 1e-6) for f in listed
        ]
        merged = [max(1, math.ceil(count / MOST_LEVELS)) for count in levels]
        self.shape = tuple(math.ceil(n / k) + 1 for n, k in zip(levels, merged, strict=True))
        self._widths = np.array([f.grain * k for f, k in zip(listed, merged, strict=True)])
        self._per_unit = (features.scaling(model.features)[1] / self._widths).astype(np.float32)

        if math.prod(self.shape) * actions.count(space) > MAX_ENTRIES:
            raise TooLargeError(
                f"This model needs a Q table of more than {MAX_ENTRIES:,} entries. "
                "Use ppo or rollout."
            )
        self.count = math.prod(self.shape)
        self.actions = actions.every_action(space)

    def index(self, observations: np.ndarray) -> np.ndarray:
        # Rounding up keeps 0, which often has a mask of its own, in a cell by itself.
        cell = np.zeros(len(observations), dtype=np.float32)
        for column, size in enumerate(self.shape):
            if size > 1:
                level = np.ceil(observations[:, column] * self._per_unit[column] - np.float32(1e-3))
                cell = cell * size + level.clip(0, size - 1)
        return cell.astype(np.int64)

    def masks(self) -> np.ndarray:
        """By cell and action."""
        values = np.indices(self.shape).reshape(len(self.shape), -1).T * self._widths
        seen = features.encode(self._model.features, values)
        return self._model.kernels.joint_masks(state_rows(self._model.features, seen), self.actions)


class QLearner:
    defaults = {
        "q-learning": {
            "steps": 100_000_000,
            "n_envs": 4096,
            "rounds": 3000,
            "forgetting": 3,
            "optimism": 3,
        },
    }

    def __init__(self, algorithm: str, model: Model, settings: Settings, seed: int) -> None:
        check_numbers(algorithm, settings, [*self.defaults[algorithm], "gamma"])
        self._settings, self._cells = settings, StateCells(model)
        self._events, self._rng = np.random.default_rng(seed).spawn(2)
        self._batch = Batch(model, settings["n_envs"])
        self._batch.restart(self._events, self._batch.everyone)
        self._here = self._cells.index(self._batch.observations)
        self._initial, self._limit = self._here[0], model.step_limit
        self._clock = 0
        self._exploration = np.geomspace(*EXPLORATION, settings["n_envs"])

        self._masks = self._cells.masks()
        self._allowed = np.argsort(~self._masks, axis=1, kind="stable").astype(np.int32)
        self._allowed_count = self._masks.sum(axis=1)
        self._rows = self._cells.actions.reshape(len(self._cells.actions), -1).astype(float)
        # By cell and action: the cost and time to come, and the variance of their targets.
        self._tables = np.zeros((3, *self._masks.shape))
        self._visits = np.zeros(self._masks.shape)
        self._greedy, self._optimistic = self._allowed[:, 0].copy(), self._allowed[:, 0].copy()
        self._rate, self.steps = 0.0, 0

    @staticmethod
    def check_model(algorithm: str, model: Model) -> None:
        StateCells(model)

    @staticmethod
    def fit_budget(algorithm: str, settings: PlainData, given: set[str]) -> None:
        settings["rounds"] = whole_number("rounds", settings["rounds"], 1)
        if "n_envs" not in given:
            settings["n_envs"] = min(
                settings["n_envs"], max(1, settings["steps"] // settings["rounds"])
            )

    def learn(self, on_progress: Callable[[], None]) -> None:
        total, width = self._settings["steps"], self._settings["n_envs"]
        # A round's update reads the whole table, so a large table gets fewer, longer rounds.
        in_round = max(total / self._settings["rounds"], min(self._masks.size / 4, total / 500))
        length = int(np.clip(in_round / width, 1, STEPS_AT_ONCE))
        while self.steps < total:
            self._update(*self._play(min(length, -(-(total - self.steps) // width))))
            on_progress()

    def _play(self, length: int) -> tuple[np.ndarray, np.ndarray]:
        """One round's table entries, and their targets for cost and time."""
        batch, width = self._batch, self._masks.shape[1]
        ahead = (
            self._settings["gamma"] * self._tables[:2, np.arange(len(self._greedy)), self._greedy]
        )
        entries = np.empty((length, len(self._here)), dtype=np.int64)
        targets = np.empty((2, *entries.shape))
        for step, draw in enumerate(self._rng.random(entries.shape)):
            here = self._here
            action = np.where(draw < self._exploration, self._optimistic[here], self._greedy[here])
            at_random = np.flatnonzero(draw < RANDOM_SHARE * self._exploration)
            pick = self._rng.random(len(at_random)) * self._allowed_count[here[at_random]]
            action[at_random] = self._allowed[here[at_random], pick.astype(int)]

            batch.advance(self._rows.take(action, axis=0), batch.everyone)
            there = self._cells.index(batch.observations)
            entries[step] = here * width + action
            targets[:, step] = batch.report[:2] + ahead.take(there, axis=1) * ~batch.ended

            self._clock += 1
            over = batch.everyone if self._limit and self._clock % self._limit == 0 else batch.ended
            batch.restart(self._events, over)
            opened = np.flatnonzero(over)
            there[opened] = self._cells.index(batch.observations[opened])
            self._here = there
        self.steps += entries.size
        return entries.ravel(), targets.reshape(2, -1)

    def _update(self, entries: np.ndarray, targets: np.ndarray) -> None:
        tables, visits = self._tables.reshape(3, -1), self._visits.ravel()
        errors = targets - tables[:2].take(entries, axis=1)
        counts = np.bincount(entries, minlength=len(visits))
        tried = np.flatnonzero(counts)
        count = counts[tried]
        # With forgetting h, the n-th visit weighs about n^h: old targets fade, and noise averages.
        # It starts high, so that values first travel back along a long episode.
        visits[tried] += count
        left = max(1 - self.steps / self._settings["steps"], 0)
        forgetting = self._settings["forgetting"] + EARLY_FORGETTING * left**FADE
        step = count * (forgetting + 1) / (visits[tried] + count * forgetting)
        squared_error = (errors[0] - self._rate * errors[1]) ** 2
        means = np.array(
            [np.bincount(entries, part)[tried] / count for part in (*errors, squared_error)]
        )
        means[2] -= tables[2, tried]
        tables[:, tried] += step * means

        cost, time, _ = self._tables[:, self._initial, self._greedy[self._initial]]
        self._rate = (
            cost / time if self._batch.model.declared.criterion.per_time and time > 0 else 0
        )
        self._choose(np.flatnonzero(counts.reshape(self._masks.shape).any(axis=1)))

    def _choose(self, cells: np.ndarray) -> None:
        (cost, time, variance), visits = self._tables[:, cells], self._visits[cells]
        # A rare failure hides from a few visits, so each action borrows from its cell's variance.
        pooled = (variance * visits).sum(axis=1, keepdims=True) / visits.sum(axis=1, keepdims=True)
        variance = (variance * visits + PRIOR_VISITS * pooled) / (visits + PRIOR_VISITS)
        stderr = np.sqrt(variance / np.maximum(visits, 1))
        values = cost - self._rate * time
        self._greedy[cells] = np.where(visits > 0, values + stderr, np.inf).argmin(axis=1)
        optimistic = np.where(visits > 0, values - self._settings["optimism"] * stderr, -np.inf)
        self._optimistic[cells] = np.where(self._masks[cells], optimistic, np.inf).argmin(axis=1)

    def weights(self) -> Weights:
        return {"actions": self._greedy.reshape(self._cells.shape).copy()}

    @staticmethod
    def restore(algorithm: str, model: Model, settings: Settings, weights: Weights) -> Act:
        cells = StateCells(model)
        if weights["actions"].shape != cells.shape:
            raise ValueError("the table does not fit the model")
        table = cells.actions[weights["actions"].ravel()]
        return lambda observations: model.allowed(observations, table[cells.index(observations)])
