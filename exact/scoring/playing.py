"""Plays a policy in a stack of wrappers, and adds up the steps that are really taken.

A row of the stack is one of the environments that it steps side by side. A step's regret is what
its action costs above the optimal one. A suite is a set of models, its members.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from maintgym.envs.adapters.recording import LoggedSteps
from maintgym.envs.core.model import Model
from maintgym.envs.engine.actions import from_rows
from maintgym.envs.engine.kernels import report_rows
from maintgym.envs.errors import InputError, whole_number
from maintgym.envs.simulation.episodes import Finished
from maintgym.envs.simulation.summary import Simulation, summarise
from maintgym.envs.suites.suite import Suite
from maintgym.exact.scoring.player import StackPlayer
from maintgym.exact.scoring.settings import Setting
from maintgym.exact.scoring.stacks import Stack
from maintgym.exact.scoring.wrappers import is_negligible

MAX_EPISODES = 10_000_000
STEPS_AT_ONCE = 20_000
"""How many logged steps are added up together."""
MEMBER_COLUMN = -1
"""Where a suite keeps the member's number, among the columns that its optimum knows."""

StepRegrets = Callable[[Model, np.ndarray, np.ndarray], np.ndarray]
"""From a model, its observations and the actions played to each step's regret."""


class Episodes(NamedTuple):
    """What each of some played episodes came to, and how the wrappers bore on them."""

    totals: np.ndarray
    """Discounted, with a column for each episode. The rows are those of a batch's report."""
    regrets: np.ndarray
    """The discounted sum in each episode."""
    models: list[Model]
    model_numbers: np.ndarray
    """Which of `models` each episode ran on; or, if the one model is a suite, which member."""
    steps: int
    cut: int = 0
    """How many episodes a wrapper ended while a part of their cost was still to come."""
    chosen: bool = False
    """Whether a wrapper chose their initial states."""
    notes: tuple[str, ...] = ()
    revealed: bool = False
    """Whether a wrapper could have shown the policy hidden wear. Regret would then mislead."""
    repeated: int = 0
    """How many had the same random numbers as an earlier one, since a wrapper set the seed."""

    @property
    def are_fair(self) -> bool:
        """Whether they are whole and independent, and start as their models do."""
        return not (self.cut or self.chosen or self.repeated)

    def are_of(self, model: Model) -> bool:
        """Return whether they are fair episodes of this model."""
        return self.are_fair and self.models == [model]


def summary_of(played: Episodes) -> Simulation:
    """Sum up the costs of some episodes."""
    count = played.totals.shape[1]
    # `summarise` overwrites the row of times, so it gets a copy.
    finished = Finished(numbers=np.arange(count), totals=played.totals.copy(), steps=played.steps)
    run = summarise(played.models[0], count, [finished])
    if played.repeated:  # the scatter of a few episodes, played again and again, proves nothing
        unknown = math.nan, math.nan
        run = replace(run, stderr=math.nan, interval=unknown, failures_interval=unknown, notes=())
    return replace(run, notes=run.notes + played.notes)


def play_stack(
    env: object,
    setting: Setting,
    episodes: int,
    seed: int,
    regrets: StepRegrets | None = None,
    notes: tuple[str, ...] = (),
) -> Episodes:
    """Play episodes in a stack of wrappers, and return what each one came to beneath them.

    Each row plays a fixed share of the episodes, since the first to end are the shortest.

    Args:
        env: The stack to step.
        setting: The policy, and what is known of it.
        episodes: How many to count.
        seed: For the stack's first reset, and for a random policy's choices.
        regrets: Gives each step's regret. Without it they are all 0.
        notes: Caveats to pass on with the result.
    """
    episodes = whole_number("episodes", episodes, 2, MAX_EPISODES)
    stack = Stack(env)
    choices = np.random.default_rng([seed, 1])  # another stream than the environment's
    player = StackPlayer(stack, setting, choices, notes)

    with stack.recording():
        seen = stack.reset(seed)
        rows = len(stack.finished)
        quota = episodes // rows + (np.arange(rows) < episodes % rows)
        tally = _EpisodeTally(setting.model, quota, regrets)
        while True:
            for _ in range(0, STEPS_AT_ONCE, rows):
                seen = stack.step(player(seen))
                if (stack.finished >= quota).all():
                    break
            stack.follow()
            for model, steps in stack.drain():
                tally.add(model, steps)
            if (stack.finished >= quota).all():
                break

        revealed = stack.reveals and bool(setting.wrappers.unknown)
        return tally.episodes(chosen=stack.chosen_states, revealed=revealed, notes=player.notes)


class _EpisodeTally:
    """Adds logged steps up by episode. `quota` is how many episodes count in each row."""

    def __init__(self, model: Model, quota: np.ndarray, regrets: StepRegrets | None) -> None:
        self._model_class = type(model)
        self._quota = quota
        self._step_regrets = regrets
        self._first_episode = quota.cumsum() - quota
        """Episodes are numbered row by row. This is the number of each row's first."""

        count = quota.sum()
        self._sums = np.zeros((report_rows(len(model.cost_kinds)) + 1, count))
        """The rows of a batch's report and then the regret, with a column for each episode."""
        self._is_whole = np.zeros(count, dtype=bool)
        self._seeds = np.zeros(count, dtype=np.uint64)
        self._model_numbers = np.zeros(count, dtype=np.int32)
        self._number_of: dict[Model, int] = {}
        self._steps = 0

    def add(self, model: Model, steps: LoggedSteps) -> None:
        """Count steps that were taken on one model, but for any beyond their row's quota."""
        counted = steps.episode < self._quota[steps.row]
        if not counted.any():
            return
        is_suite = isinstance(model, Suite)
        if is_suite and self._number_of.keys() - {model}:
            raise InputError("env mixes suites. Score each in turn, or join them in one.")
        if type(model) is not self._model_class:
            raise InputError(
                f"env mixes {self._model_class.slug()} and {model.slug()}, whose costs do not add "
                "up. Score each in turn."
            )

        steps = LoggedSteps(*(column[counted] for column in steps))
        episode = self._first_episode[steps.row] + steps.episode
        discounts = model.gamma**steps.number
        terms = np.column_stack([steps.report, self._regrets_of(model, steps)])
        np.add.at(self._sums.T, episode, terms * discounts[:, None])
        self._steps += len(episode)
        self._seeds[episode[steps.number == 0]] = steps.stream[steps.number == 0]

        nothing_left = steps.last | is_negligible(model, discounts * model.gamma)
        self._is_whole[episode[nothing_left]] = True
        number = self._number_of.setdefault(model, len(self._number_of))
        self._model_numbers[episode] = steps.known[:, MEMBER_COLUMN] if is_suite else number

    def _regrets_of(self, model: Model, steps: LoggedSteps) -> np.ndarray:
        if not self._step_regrets:
            return np.zeros(len(steps.row))
        actions = from_rows(model.action_space(), steps.played)
        return self._step_regrets(model, steps.known, actions)

    def episodes(self, chosen: bool, revealed: bool, notes: tuple[str, ...]) -> Episodes:
        """Return the sums, with the fields of `Episodes` that only the caller knows."""
        models = list(self._number_of)
        if len(models) > 1:
            notes += (f"The episodes ran on {len(models):,} models, and each counts on its own.",)
        # One seed on two models gives two different episodes.
        distinct = np.unique(self._seeds + self._model_numbers.astype(np.uint64))
        repeated = len(self._seeds) - len(distinct)
        if repeated:
            notes += (
                f"{repeated:,} of {len(self._seeds):,} episodes repeat the random numbers of "
                "another, as when a wrapper sets the seed at each reset. They are not independent "
                "draws, so the cost is as played, with no interval and no gap. Seed only once.",
            )
        return Episodes(
            repeated=repeated,
            totals=self._sums[:-1],
            regrets=self._sums[-1],
            models=models,
            model_numbers=self._model_numbers,
            steps=self._steps,
            cut=int(np.count_nonzero(~self._is_whole)),
            chosen=chosen,
            notes=notes,
            revealed=revealed,
        )
