"""One machine, written with its state in many places. Each must have the same optimum."""

import random
from collections import deque
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit

import maintgym
from maintgym import InputError, exact, tabulate
from maintgym.envs import Tabular

WAIT = [[0.7, 0.3, 0], [0, 0.7, 0.3], [0, 0, 1]]
OPTIMUM = exact.solve(Tabular([WAIT, [[1, 0, 0]] * 3], [[0, 5], [2, 5], [4, 5]], discount=0.9)).cost
WEAR = 0


@pytest.fixture(autouse=True)
def _short_checks(monkeypatch):
    monkeypatch.setattr("maintgym.exact.tabulation.checks.LEAST_STEPS", 600)


class Machine(gym.Env):
    """A subclass keeps the wear elsewhere, by `get` and `put`."""

    action_space, observation_space = spaces.Discrete(2), spaces.Discrete(3)

    def get(self):
        return self.wear

    def put(self, wear):
        self.wear = wear

    def shown(self):
        return self.get()

    def replaces(self, action):
        return action == 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.put(0)
        return self.shown(), {}

    def step(self, action):
        cost = 5 if self.replaces(action) else 2 * self.get()
        self.put(0 if self.replaces(action) else min(self.get() + (random.random() < 0.3), 2))
        return self.shown(), -cost, False, False, {}


class InGlobal(Machine):
    def get(self):
        return WEAR

    def put(self, wear):
        global WEAR
        WEAR = wear


class InClass(Machine):
    wear = 0

    def put(self, wear):
        type(self).wear = wear


class InClosure(Machine):
    def __init__(self):
        wear = 0

        def put(value):
            nonlocal wear
            wear = value

        self.put, self.get = put, lambda: wear


class InLargeArray(Machine):
    def __init__(self):
        self.cells = np.zeros((300, 300), int)

    def get(self):
        return int(self.cells[7, 9])

    def put(self, wear):
        self.cells[7, 9] = wear


@dataclass(slots=True)
class Part:
    wear: int = 0


class InHelpers(Machine):
    def __init__(self):
        self.parts = {"pumps": [Part(), Part()]}

    def get(self):
        return self.parts["pumps"][1].wear

    def put(self, wear):
        self.parts["pumps"][1].wear = wear


class InNewHelpers(Machine):
    """Two attributes hold one object, which is new at each replacement."""

    def get(self):
        return self.queue[0].wear

    def put(self, wear):
        if not wear:
            self.part = Part()
            self.queue = deque([self.part])
        self.part.wear = wear


class InDictionary(Machine):
    def get(self):
        return self.stats["wear"]

    def put(self, wear):
        self.stats = getattr(self, "stats", {"changes": 0})
        self.stats["wear"] = wear
        self.stats["changes"] += 1


class InTensor(Machine):
    def __init__(self):
        self.wear = pytest.importorskip("torch").zeros(1)

    def get(self):
        return int(self.wear)

    def put(self, wear):
        self.wear[0] = wear


@pytest.mark.parametrize(
    "kind", [InGlobal, InClass, InClosure, InLargeArray, InHelpers, InNewHelpers, InTensor]
)
def test_the_state_is_found_and_put_back_wherever_it_is_kept(kind):
    env = kind()
    env.put(0)
    env.put(1)
    assert exact.solve(tabulate(env, discount=0.9)).cost == pytest.approx(OPTIMUM)
    assert env.get() == 1


@pytest.mark.parametrize("name", ["changes", "stats.changes"])
def test_a_key_of_a_dictionary_can_be_ignored(name):
    model = tabulate(InDictionary(), ignore=[name], discount=0.9)
    assert exact.solve(model).cost == pytest.approx(OPTIMUM)


def test_a_flag_that_is_set_very_rarely_and_cleared_at_once_is_state():
    class Struck(Machine):
        def __init__(self):
            self.flags = {"struck": False}

        def step(self, action):
            seen, reward, *rest = super().step(action)
            reward -= 1e9 * self.flags["struck"]
            self.flags["struck"] = random.random() < 1e-9
            return seen, reward, *rest

    model = tabulate(TimeLimit(Struck(), 2))
    assert exact.solve(model).cost == pytest.approx(0.6 + 1)


def test_wrappers_hold_state_too():
    env = gym.wrappers.RecordEpisodeStatistics(TimeLimit(Machine(), 5))
    doubled = gym.wrappers.TransformReward(env, lambda reward: 2 * reward)
    assert exact.solve(tabulate(doubled)).cost == pytest.approx(2 * exact.solve(tabulate(env)).cost)


def test_a_counter_is_finite_under_a_time_limit():
    class Ageing(Machine):
        def put(self, wear):
            self.wear, self.age = wear, getattr(self, "age", 0) + 1 if wear else 0

    plain, ageing = (tabulate(TimeLimit(kind(), 8)) for kind in (Machine, Ageing))
    assert exact.solve(ageing).cost == pytest.approx(exact.solve(plain).cost)


def test_what_lasts_from_one_episode_to_the_next_is_named():
    class Curriculum(Machine):
        episodes = 0

        def reset(self, **options):
            self.episodes += 1
            return super().reset(**options)

    with pytest.raises(InputError, match=r"After reset, episodes differs.*ignore=\['episodes'\]"):
        tabulate(Curriculum(), discount=0.9)


def test_an_ignored_total_that_matters_only_late_is_named():
    class Budgeted(Machine):
        def reset(self, **options):
            self.spent = 0
            return super().reset(**options)

        def step(self, action):
            seen, reward, *rest = super().step(action)
            self.spent -= reward
            return seen, reward - (self.spent > 200), *rest

    with pytest.raises(InputError, match="steps depend on spent:"):
        tabulate(Budgeted(), ignore=["spent"], discount=0.9)


SHOWN = {
    "tuple": lambda wear: (wear, 1),
    "list": lambda wear: [wear / 10, -1.5],
    "matrix": lambda wear: np.eye(3, dtype=np.float32)[[wear, 0]],
    "nested": lambda wear: {"z": (np.int8(wear), True), "a": {"level": np.array([wear - 0.1])}},
    "whole at first": lambda wear: np.array([wear / 3 if wear else 0]),
}


@pytest.mark.parametrize("show", SHOWN.values(), ids=list(SHOWN))
def test_any_observation_reaches_a_policy_as_it_was_and_is_read_by_ours(show):
    env = Machine()
    env.shown = lambda: show(env.wear)
    model = tabulate(env, discount=0.9)
    best = exact.solve(model)
    assert [best.policy(show(wear)) for wear in range(3)] == [0, 1, 1]
    worn = repr(show(1))
    assert exact.evaluate(model, lambda seen: int(repr(seen) == worn)).cost == pytest.approx(
        OPTIMUM
    )


@pytest.mark.parametrize(
    ("space", "wait", "replace"),
    [
        (spaces.Discrete(2, start=-1), -1, 0),
        (spaces.Tuple([spaces.Discrete(1), spaces.Discrete(2, start=3)]), (0, 3), (0, 4)),
        (spaces.Dict(job=spaces.Discrete(2)), {"job": 0}, {"job": 1}),
        (spaces.MultiBinary([1, 1]), [[0]], [[1]]),
        (spaces.Box(4, 5, (1,), int), [4], [5]),
    ],
    ids=lambda space: type(space).__name__,
)
def test_any_finite_space_of_actions_is_the_models_own(space, wait, replace):
    env = Machine()
    env.action_space, env.replaces = space, lambda action: np.all(action == replace)
    model = tabulate(env, discount=0.9)
    best = exact.solve(model)
    assert best.policy(1) in space
    assert np.all(best.policy(1) == replace)
    result = exact.evaluate(model, lambda wear: replace if wear else wait)
    assert result.cost == pytest.approx(OPTIMUM)
    ours = gym.make("maintgym/Tabular-v0", model=model)
    ours.reset(seed=0)
    assert ours.step(replace)[1] == -5
    assert maintgym.play(ours, best, episodes=2).gap == 0


def test_only_the_actions_that_the_masks_allow_are_tried():
    class Masked(Machine):
        def action_masks(self):
            return [True, self.wear == 2]

        def replaces(self, action):
            assert self.action_masks()[action] or not self.wear
            return action == 1

    model = tabulate(Masked(), discount=0.9)
    assert exact.solve(model).policy([0, 1, 2]).tolist() == [0, 0, 1]
    with pytest.raises(InputError, match="action_masks does not allow"):
        exact.evaluate(model, lambda wear: 1)
