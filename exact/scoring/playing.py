"""Plays a policy in a stack of wrappers, and adds up the steps that are really taken."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from maintgym.envs.adapters.recording import LoggedSteps
from maintgym.envs.core.model import Model, components_of
from maintgym.envs.engine.actions import from_rows
from maintgym.envs.errors import InputError, warn, whole_number
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.adapter import PolicyAdapter, unwrapped
from maintgym.envs.simulation.episodes import Finished
from maintgym.envs.simulation.policies import Policy, Unwrapped
from maintgym.envs.simulation.probabilities import sample
from maintgym.envs.simulation.summary import Simulation, summarise
from maintgym.envs.suites.suite import Suite
from maintgym.exact.scoring.compatibility import check_spaces, same_coding
from maintgym.exact.scoring.settings import Setting
from maintgym.exact.scoring.stacks import Stack
from maintgym.exact.scoring.wrappers import NEGLIGIBLE_TAIL

MAX_EPISODES = 10_000_000
STEPS_AT_ONCE = 20_000
"""How many logged steps are added up together."""
_RESCALING = {"NormalizeObservation", "RescaleObservation"}

StepRegrets = Callable[[Model, np.ndarray, np.ndarray], np.ndarray]
"""From a model, its observations and the actions played to each step's regret."""


class Episodes(NamedTuple):
    totals: np.ndarray
    """Discounted, with a column for each episode and a row for each key of a batch's report."""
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

    def are_of(self, model: Model) -> bool:
        """Return whether they are whole episodes of this model, from its own initial states."""
        return not (self.cut or self.chosen) and self.models == [model]


def summary_of(played: Episodes) -> Simulation:
    """Sum up the costs of some episodes."""
    count = played.totals.shape[1]
    finished = Finished(numbers=np.arange(count), totals=played.totals.copy(), steps=played.steps)
    run = summarise(played.models[0], count, [finished])
    return replace(run, notes=run.notes + played.notes)


def play_stack(
    env: object,
    setting: Setting,
    episodes: int,
    seed: int,
    regrets: StepRegrets | None = None,
    notes: tuple[str, ...] = (),
) -> Episodes:
    """Each row plays a fixed share of the episodes, since the first to end are the shortest."""
    episodes, stack = whole_number("episodes", episodes, 2, MAX_EPISODES), Stack(env)
    player = _Player(stack, setting, np.random.default_rng([seed, 1]), notes)
    with stack.recording():
        seen, rows, waiting = stack.reset(seed), len(stack.finished), 0
        quota = episodes // rows + (np.arange(rows) < episodes % rows)
        tally = _Tally(setting.model, quota, regrets)
        while True:
            seen, waiting = stack.step(player(seen)), waiting + rows
            if waiting >= STEPS_AT_ONCE or (stack.finished >= quota).all():
                stack.follow()
                for model, steps in stack.drain():
                    tally.add(model, steps)
                if (stack.finished >= quota).all():
                    played = tally.episodes(stack.chosen_states, player.notes)
                    return played._replace(
                        revealed=stack.reveals and bool(setting.wrappers.unknown)
                    )
                waiting = 0


class _Player:
    """Gives a policy what the stack shows, and the stack the policy's actions.

    A policy that was made for another model than a row's is translated for it, by an `Actor`.
    """

    def __init__(
        self, stack: Stack, setting: Setting, rng: np.random.Generator, notes: tuple[str, ...]
    ) -> None:
        self._stack, self._setting, self._rng = stack, setting, rng
        self._ours = isinstance(setting.policy, Policy | Actor)
        self._actors: dict[Model, Actor] = {}
        self._last: tuple[Model, Actor] | None = None
        self._adapters: dict[str | None, PolicyAdapter] = {}
        self._recoded = bool(
            stack.by_agent
            or setting.wrappers.normalisers
            or _RESCALING.intersection(setting.wrappers.unknown)
            or stack.observation_space.shape != setting.model.observation_space().shape
        )
        self._normalise = None if setting.wrappers.normalisers else setting.normalise
        self.notes = notes
        if self._ours and self._recoded and self.notes:
            self.notes += ("It reads only the model's own observations, and was given those.",)

    def __call__(self, seen: Any) -> Any:
        stack = self._stack
        if stack.by_agent:
            return self._by_agent(seen)
        models = list(stack.models.values())
        if not (
            self._ours or isinstance(self._setting.policy, Mapping) or self._translates(models)
        ):
            actions = self._answer(None, self._setting.policy, self._normalised(seen))
        elif all(model == models[0] for model in models):
            actions = self._translated(models[0], self._readable(seen))
        else:
            actions = self._by_model(models, self._readable(seen))
        return actions[0] if stack.single else actions

    def _translates(self, models: list[Model]) -> bool:
        made_for = self._setting.made_for
        if made_for is None or all(m is made_for or same_coding(made_for, m) for m in models):
            return False
        if self._recoded and self._setting.wrappers.unknown:
            warn("The policy was made for another coding, and gets what env shows, untranslated.")
            self._setting = replace(self._setting, made_for=None)
        return self._setting.made_for is not None

    def _normalised(self, seen: Any) -> Any:
        """A policy brings the normaliser of its training, for the model's own observations."""
        if self._normalise is None:
            return seen
        if np.array_equal(np.atleast_2d(seen), self._stack.own_observations()):
            return self._normalise(seen)
        warn("The policy was trained under a normaliser that env lacks, and gets what env shows.")
        self._normalise = None
        return seen

    def _answer(self, agent: str | None, policy: Unwrapped, seen: object) -> Any:
        """One policy's actions for just what it is shown, with a row for each environment."""
        stack = self._stack
        space = stack.action_space(agent) if agent else stack.action_space
        if agent not in self._adapters:
            shown = stack.observation_space(agent) if agent else stack.observation_space
            check_spaces(policy := unwrapped(policy), shown, space)
            self._adapters[agent] = PolicyAdapter(policy, space)
            self._adapters[agent].begin(stack.last_step)
        adapter = self._adapters[agent]
        masks = (lambda: np.ones(space.n, dtype=bool)) if agent else stack.masks
        answer = (adapter.one if stack.single else adapter.batch)(seen, stack.starts, masks)
        return self._sampled(space, answer)

    def _sampled(self, space: Any, answer: Any) -> Any:
        if not isinstance(answer, np.ndarray) or space.shape is None:
            return answer
        actions = sample(space, answer, self._rng).reshape(-1, *space.shape)
        return actions.astype(space.dtype) if actions.dtype == bool else actions

    def _readable(self, seen: Any) -> np.ndarray:
        """Observations in the model's own coding."""
        if not self._recoded:
            return np.atleast_2d(seen)
        if self._setting.wrappers.unknown and not self._ours:
            raise InputError(
                "A dictionary of policies needs the model's own observations, which env recodes. "
                "Pass a function that takes what env shows."
            )
        return self._stack.own_observations()

    def _translated(self, model: Model, seen: np.ndarray) -> np.ndarray:
        if self._last is None or self._last[0] is not model:  # hashing a model is slow
            if model not in self._actors:
                self._check_actions(model.action_space())
                self._actors[model] = self._setting.actor_on(model)
                self._actors[model].begin(self._stack.last_step)
            self._last = model, self._actors[model]
        actor = self._last[1]
        try:
            return self._sampled(actor.space, actor(seen, self._stack.starts))
        except (ValueError, IndexError) as error:
            below = seen < model.observation_space().low
            if isinstance(error, InputError) or not (self._ours and below.any()):
                raise
            raise InputError(
                f"env shows observations such as {seen[below.any(axis=1)][0]}, which the "
                "model never has, and which our policies cannot read. Clip them to its space."
            ) from None

    def _check_actions(self, own: spaces.Space) -> None:
        given = own if self._stack.by_agent else self._stack.action_space
        rescaled = isinstance(given, spaces.Box) and (type(own), own.shape) == (
            type(given),
            given.shape,
        )
        if given != own and not rescaled:
            raise InputError(
                f"The policy gives the model's own actions, of {own}, and env takes {given}. Pass "
                "a function that gives those, or leave out the wrapper that changes them."
            )

    def _by_model(self, models: list[Model], seen: np.ndarray) -> np.ndarray:
        """Each model's actor gets every row, so that its memory keeps its place."""
        actions = np.zeros(
            (len(seen), *self._stack.action_space.shape), self._stack.action_space.dtype
        )
        for model in dict.fromkeys(models):
            rows = np.repeat([model == other for other in models], len(seen) // len(models))
            readable = np.where(rows[:, None], seen, seen[rows.argmax()])
            actions[rows] = self._translated(model, readable)[rows]
        return actions

    def _by_agent(self, seen: dict[str, Any]) -> Mapping[str, object]:
        policy, agents = self._setting.policy, self._stack.env.agents
        if self._ours:
            model = self._stack.models[0]
            team, action = components_of(model), self._translated(model, self._readable(seen))[0]
            return dict(zip(team.names, team.split(action), strict=True))
        if isinstance(policy, Mapping) or hasattr(policy, "predict"):
            members = policy if isinstance(policy, Mapping) else dict.fromkeys(agents, policy)
            if missing := [agent for agent in agents if agent not in members]:
                raise InputError(f"policy has nothing for the agent {missing[0]}. Give it one too.")
            normalise = self._setting.normalise or (lambda shown: shown)
            return {a: self._answer(a, members[a], normalise(seen[a]))[0] for a in agents}
        if not isinstance(actions := policy(seen), Mapping):
            raise InputError(
                "In a PettingZoo environment, a function gets the observations by agent, and must "
                f"return the actions by agent; not {actions!r:.60}."
            )
        return actions


class _Tally:
    def __init__(self, model: Model, quota: np.ndarray, regrets: StepRegrets | None) -> None:
        self._kind, self._quota, self._regrets = type(model), quota, regrets
        self._first = quota.cumsum() - quota
        self._sums = np.zeros((3 + len(model.cost_kinds), quota.sum()))
        self._whole, self._steps = np.zeros(quota.sum(), dtype=bool), 0
        self._models, self._numbers = dict[Model, int](), np.zeros(quota.sum(), dtype=np.int32)

    def add(self, model: Model, steps: LoggedSteps) -> None:
        if not (counted := steps.episode < self._quota[steps.row]).any():
            return
        if isinstance(model, Suite) and self._models.keys() - {model}:
            raise InputError("env mixes suites. Score each in turn, or join them in one.")
        if type(model) is not self._kind:
            raise InputError(
                f"env mixes {self._kind.slug()} and {model.slug()}, whose costs do not add up. "
                "Score each in turn."
            )
        steps = LoggedSteps(*(column[counted] for column in steps))
        episode, regrets = self._first[steps.row] + steps.episode, np.zeros(len(steps.row))
        if self._regrets:
            actions = from_rows(model.action_space(), steps.played)
            regrets = self._regrets(model, steps.known, actions)
        weights = model.gamma**steps.number
        np.add.at(
            self._sums.T, episode, np.column_stack([steps.report, regrets]) * weights[:, None]
        )
        self._whole[episode[steps.last | (weights * model.gamma <= NEGLIGIBLE_TAIL)]] = True
        self._numbers[episode] = self._models.setdefault(model, len(self._models))
        if isinstance(model, Suite):
            self._numbers[episode] = steps.known[:, -1]
        self._steps += len(episode)

    def episodes(self, chosen: bool, notes: tuple[str, ...]) -> Episodes:
        cut, models = int(np.count_nonzero(~self._whole)), list(self._models)
        if len(models) > 1:
            notes += (f"The episodes ran on {len(models):,} models, and each counts on its own.",)
        sums, regrets = self._sums[:-1], self._sums[-1]
        return Episodes(sums, regrets, models, self._numbers, self._steps, cut, chosen, notes)
