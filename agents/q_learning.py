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
from maintgym.envs.adapters.batch import COST, ELAPSED, Batch
from maintgym.envs.core import features
from maintgym.envs.core.features import state_rows
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.core.own_observations import Observations
from maintgym.envs.engine import actions
from maintgym.envs.errors import InputError, TooLargeError, whole_number
from maintgym.envs.simulation.policies import Act

RANDOM_SHARE = 1 / 3
"""The share of the exploring steps that take a random action. The others are optimistic."""
LONGEST_ROUND = 64
"""The most steps that each environment takes in a round."""
LEAST_ROUNDS = 500
"""A large table makes rounds longer, but not so long that there are fewer than this."""

# These were tuned by trial, on seeds from 100 up.
EXPLORATION = 0.9, 0.04
"""The share of steps that explore, in the boldest environment and in the most careful."""
EARLY_FORGETTING = 300
"""What is added to `forgetting` at first."""
EARLY_FORGETTING_POWER = 10
"""That addition fades as the share of steps left, to this power."""
PRIOR_VISITS = 20
"""How many visits' worth of its cell's variance each action borrows."""

MAX_ENTRIES = 10_000_000
"""The most pairs of a cell and an action."""
MOST_LEVELS = 256
"""A column with more grains than this has several of them in each level."""
COVERED_RANGE = 3
"""The cells cover this many times a column's usual range. Larger values share the last one."""

# The rows of the learner's tables. The first two match those of a batch's `report`.
COST_AND_TIME = slice(COST, ELAPSED + 1)
VARIANCE = 2


class StateCells:
    """Cuts a model's observations into the cells of a grid, each of which is a row of the table.

    There is a level for each grain of each column, up to three times its usual range.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        space = model.action_space()
        if not isinstance(space, actions.Countable):
            raise InputError('q-learning needs discrete actions. Set actions="discrete".')

        shape = []
        widths = []
        for feature in features.columns(model.features):
            grains = _grains_covered(feature)
            grains_per_level = max(1, math.ceil(grains / MOST_LEVELS))
            shape.append(math.ceil(grains / grains_per_level) + 1)
            widths.append(feature.grain * grains_per_level)
        self.shape = tuple(shape)
        """By column, the number of levels."""
        self._widths = np.array(widths)
        """By column, the width of a level in the field's own units."""
        _, observed_as_one = features.scaling(model.features)
        self._to_levels = (observed_as_one / self._widths).astype(np.float32)

        _require_room(self.shape, model)
        self.actions = actions.every_action(space)

    def index(self, observations: np.ndarray) -> np.ndarray:
        """Return the number of each observation's cell."""
        # Rounding up keeps 0, which often has a mask of its own, in a cell by itself.
        rounding_margin = np.float32(1e-3)
        cell = np.zeros(len(observations), dtype=np.float32)
        for column, size in enumerate(self.shape):
            if size > 1:
                level = np.ceil(observations[:, column] * self._to_levels[column] - rounding_margin)
                cell = cell * size + level.clip(0, size - 1)
        return cell.astype(np.int64)

    def masks(self) -> np.ndarray:
        """Return, by cell and action, whether the action is allowed at the top of the cell."""
        levels = np.indices(self.shape).reshape(len(self.shape), -1).T
        observations = features.encode(self._model.features, levels * self._widths)
        states = state_rows(self._model.features, observations)
        return self._model.kernels.joint_masks(states, self.actions)


def _grains_covered(feature: features.Feature) -> int:
    """Return how many grains of a feature the cells tell apart: none, if others determine it."""
    if feature.derived:
        return 0
    top = min(feature.high, COVERED_RANGE * feature.unit)
    return math.ceil(top / feature.grain - 1e-6)  # the margin keeps rounding from adding a grain


class ListedCells:
    """Gives each observation of a table a cell of its own. It serves as `StateCells` does."""

    def __init__(self, model: Model, observations: Observations) -> None:
        self._model = model
        self._observations = observations
        periods = (model.declared.horizon or 0) + 1
        self.shape = (periods, len(observations.numbers))
        _require_room(self.shape, model)
        self.actions = actions.every_action(model.action_space())

    def index(self, observations: np.ndarray) -> np.ndarray:
        """Return the number of each observation's cell."""
        periods = observations[:, 0].astype(int) if self._observations.shows_period else 0
        return periods * self.shape[1] + self._observations.index(observations)

    def masks(self) -> np.ndarray:
        """Return, by cell and action, whether the action is allowed."""
        rows = self._observations.rows
        if self._observations.shows_period:
            rows = np.column_stack([np.zeros(len(rows)), rows])
        masks = self._model.kernels.joint_masks(np.ascontiguousarray(rows), self.actions)
        return np.tile(masks, (self.shape[0], 1))


def cells_of(model: Model) -> StateCells | ListedCells:
    """Return the cells of a model's Q table."""
    interface = model.declared.interface
    return ListedCells(model, interface.observations) if interface else StateCells(model)


def _require_room(shape: tuple[int, ...], model: Model) -> None:
    if math.prod(shape) * actions.count(model.action_space()) > MAX_ENTRIES:
        raise TooLargeError(
            f"This model needs a Q table of more than {MAX_ENTRIES:,} entries. Use ppo or rollout."
        )


class QLearner:
    """The `Learner` for tabular Q-learning. Its weights are the greedy action in each cell."""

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
        self._settings = settings
        self._cells = cells_of(model)
        self._events_rng, self._actions_rng = np.random.default_rng(seed).spawn(2)
        self.steps = 0

        self._batch = Batch(model, settings["n_envs"])
        self._batch.restart(self._events_rng, self._batch.everyone)
        self._present_cells = self._cells.index(self._batch.observations)
        self._initial_cell = self._present_cells[0]
        self._step_limit = model.step_limit
        self._batch_steps = 0
        self._exploration = np.geomspace(*EXPLORATION, settings["n_envs"])

        self._masks = self._cells.masks()
        self._allowed = np.argsort(~self._masks, axis=1, kind="stable").astype(np.int32)
        """By cell, all the actions, with the allowed ones first."""
        self._allowed_count = self._masks.sum(axis=1)
        self._action_rows = self._cells.actions.reshape(len(self._cells.actions), -1).astype(float)

        self._tables = np.zeros((3, *self._masks.shape))
        """The cost and the time to come, and the variance of Q's targets, by cell and action."""
        self._visits = np.zeros(self._masks.shape)
        self._greedy = self._allowed[:, 0].copy()
        self._optimistic = self._allowed[:, 0].copy()
        self._rate = 0.0

    @staticmethod
    def check_model(algorithm: str, model: Model) -> None:
        """Refuse a model whose actions are continuous, or whose table would be too large."""
        cells_of(model)

    @staticmethod
    def fit_budget(algorithm: str, settings: PlainData, given: set[str]) -> None:
        """Take fewer environments, unless their number was given, so as to make all the rounds."""
        settings["rounds"] = whole_number("rounds", settings["rounds"], 1)
        if "n_envs" not in given:
            steps_per_round = max(1, settings["steps"] // settings["rounds"])
            settings["n_envs"] = min(settings["n_envs"], steps_per_round)

    def learn(self, on_progress: Callable[[], None]) -> None:
        """Play a round and update the tables from it, until all the steps are taken."""
        total = self._settings["steps"]
        n_envs = self._settings["n_envs"]
        # A round's update reads the whole table, so a large table gets fewer, longer rounds.
        steps_for_table = min(self._masks.size / 4, total / LEAST_ROUNDS)
        steps_per_round = max(total / self._settings["rounds"], steps_for_table)
        length = int(np.clip(steps_per_round / n_envs, 1, LONGEST_ROUND))

        while self.steps < total:
            length_left = math.ceil((total - self.steps) / n_envs)
            entries, targets = self._play(min(length, length_left))
            self._update(entries, targets)
            on_progress()

    def _play(self, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Step every environment `length` times.

        Returns:
            Each step's entry in a flattened table; and two rows, of its targets for cost and time.
        """
        batch = self._batch
        cell_count, action_count = self._masks.shape
        greedy_values = self._tables[COST_AND_TIME, np.arange(cell_count), self._greedy]
        discounted = self._settings["gamma"] * greedy_values

        entries = np.empty((length, len(self._present_cells)), dtype=np.int64)
        targets = np.empty((2, *entries.shape))
        for step, draw in enumerate(self._actions_rng.random(entries.shape)):
            # One draw for each environment chooses among greedy, optimistic and random actions.
            cells = self._present_cells
            explores = draw < self._exploration
            action = np.where(explores, self._optimistic[cells], self._greedy[cells])
            at_random = np.flatnonzero(draw < RANDOM_SHARE * self._exploration)
            random_cells = cells[at_random]
            pick = self._actions_rng.random(len(at_random)) * self._allowed_count[random_cells]
            action[at_random] = self._allowed[random_cells, pick.astype(int)]

            batch.advance(self._action_rows.take(action, axis=0), batch.everyone)
            next_cells = self._cells.index(batch.observations)
            entries[step] = cells * action_count + action
            to_come = discounted.take(next_cells, axis=1) * ~batch.ended
            targets[:, step] = batch.report[COST_AND_TIME] + to_come

            # Episodes are cut off after their targets are set, so that those still look ahead.
            self._batch_steps += 1
            at_limit = self._step_limit and self._batch_steps % self._step_limit == 0
            over = batch.everyone if at_limit else batch.ended
            batch.restart(self._events_rng, over)
            restarted = np.flatnonzero(over)
            next_cells[restarted] = self._cells.index(batch.observations[restarted])
            self._present_cells = next_cells

        self.steps += entries.size
        return entries.ravel(), targets.reshape(2, -1)

    def _update(self, entries: np.ndarray, targets: np.ndarray) -> None:
        """Move the tables towards a round's targets, and then renew the rate and the actions."""
        tables = self._tables.reshape(3, -1)
        visits = self._visits.ravel()
        all_counts = np.bincount(entries, minlength=len(visits))
        tried = np.flatnonzero(all_counts)
        counts = all_counts[tried]
        visits[tried] += counts

        # With forgetting h, the n-th visit weighs about n^h: old targets fade, and noise averages.
        # It starts high, so that values first travel back along a long episode.
        share_left = max(1 - self.steps / self._settings["steps"], 0)
        early_forgetting = EARLY_FORGETTING * share_left**EARLY_FORGETTING_POWER
        forgetting = self._settings["forgetting"] + early_forgetting
        step_sizes = counts * (forgetting + 1) / (visits[tried] + counts * forgetting)

        cost_errors, time_errors = targets - tables[COST_AND_TIME].take(entries, axis=1)
        squared_errors = (cost_errors - self._rate * time_errors) ** 2
        samples = cost_errors, time_errors, squared_errors
        changes = np.array([np.bincount(entries, sample)[tried] / counts for sample in samples])
        changes[VARIANCE] -= tables[VARIANCE, tried]
        tables[:, tried] += step_sizes * changes

        first_action = self._greedy[self._initial_cell]
        cost, time = self._tables[COST_AND_TIME, self._initial_cell, first_action]
        per_time = self._batch.model.declared.criterion.per_time
        self._rate = cost / time if per_time and time > 0 else 0

        visited = all_counts.reshape(self._masks.shape).any(axis=1)
        self._choose_actions(np.flatnonzero(visited))

    def _choose_actions(self, cells: np.ndarray) -> None:
        """Renew the greedy and the optimistic action in each of these cells.

        The greedy one is cautious: it has been tried, and a standard error is added to its cost.
        The optimistic one is an untried action, if any is allowed.
        """
        cost, time, variance = self._tables[:, cells]
        visits = self._visits[cells]
        values = cost - self._rate * time

        # A rare failure hides from a few visits, so each action borrows from its cell's variance.
        pooled = (variance * visits).sum(axis=1, keepdims=True) / visits.sum(axis=1, keepdims=True)
        variance = (variance * visits + PRIOR_VISITS * pooled) / (visits + PRIOR_VISITS)
        stderr = np.sqrt(variance / np.maximum(visits, 1))

        tried = visits > 0
        upper = np.where(tried, values + stderr, np.inf)
        lower = np.where(tried, values - self._settings["optimism"] * stderr, -np.inf)
        self._greedy[cells] = upper.argmin(axis=1)
        self._optimistic[cells] = np.where(self._masks[cells], lower, np.inf).argmin(axis=1)

    def weights(self) -> Weights:
        """Return the number of the greedy action in each cell, in the grid's shape."""
        return {"actions": self._greedy.reshape(self._cells.shape).copy()}

    @staticmethod
    def restore(algorithm: str, model: Model, settings: Settings, weights: Weights) -> Act:
        """Return the policy that looks each observation's cell up in the stored table."""
        cells = cells_of(model)
        if weights["actions"].shape != cells.shape:
            raise ValueError("the table does not fit the model")
        table = cells.actions[weights["actions"].ravel()]
        return lambda observations: model.allowed(observations, table[cells.index(observations)])
