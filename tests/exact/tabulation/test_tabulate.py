"""Whole environments, beside optima from dynamic programmes that were written apart."""

import contextlib
import functools
import itertools
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit

import maintgym
from maintgym import InputError, TooLargeError, exact, tabulate
from support import own_envs
from support.own_envs import Belt, Bottler, Kiln, Lamp, Liner, Press, Store

LOGS = ["history", "total_cost"]


@functools.cache
def press():
    return tabulate(Press(), ignore=LOGS)


@pytest.mark.parametrize(
    ("make", "options", "optimum"),
    [
        (Press, {"ignore": LOGS}, "216.44295"),
        (lambda: TimeLimit(Bottler(), 40), {}, "-361.91470"),
        (Bottler, {"discount": 0.95}, "-177.76481"),
        (Kiln, {"average": True, "duration": "days"}, "4.9465649"),
        (Kiln, {"average": True}, "28.173913"),
        (Belt, {}, "94.097970"),
        (lambda: gym.make("FrozenLake-v1"), {}, "-0.7441903"),
        (lambda: gym.make("Taxi-v4"), {}, "-7.9300000"),
        (lambda: gym.make("CliffWalkingSlippery-v1"), {}, "64.709176"),
    ],
)
def test_the_optimum_is_right_to_its_last_digit_and_its_policy_costs_that(make, options, optimum):
    model = tabulate(make(), **options)
    best = exact.solve(model)
    assert f"{best.cost:.{len(optimum.partition('.')[2])}f}" == optimum
    assert best.error < 1e-7
    assert exact.evaluate(model, best).cost == pytest.approx(best.cost, 1e-10)


def test_an_agent_is_shown_its_own_observations():
    shown = []

    def replace_from_3(observation):
        shown.append(observation)
        return 2 if observation[0] >= 3 else 0

    assert exact.evaluate(press(), replace_from_3).cost == pytest.approx(320.63712, abs=5e-6)
    assert {(type(each), each.dtype.name, each.shape) for each in shown} == {
        (np.ndarray, "int64", (3,))
    }
    assert not any(each[1] for each in shown)  # it never services, so it is never asked about that


def test_the_costs_have_the_spread_of_the_real_ones():
    env, totals = Press(), []
    np.random.seed(0)  # noqa: NPY002
    for _ in range(600):
        env.reset()
        totals.append(-sum(env.step(0)[1] for _ in range(30)))
    run = maintgym.simulate(press(), lambda observation: 0, episodes=600)
    assert run.episode_costs.std() == pytest.approx(np.std(totals), 0.15)
    assert not np.any(run.episode_costs % 1)


def test_an_optimum_that_must_count_the_steps_plays_in_the_users_environment():
    env = gym.make("FrozenLake-v1")
    model = tabulate(env)
    best, goals = exact.solve(model), 0
    for seed in range(200):
        (seen, _), state, ended = env.reset(seed=seed), None, False
        while not ended:
            action, state = best.policy.predict(seen, state)
            seen, reward, *flags, _ = env.step(action)
            goals, ended = goals + reward, any(flags)
    assert goals / 200 == pytest.approx(0.7441903, abs=4 * 0.031)
    assert maintgym.play(model, best, episodes=20).gap == 0
    with pytest.raises(InputError, match="predict"):
        best.policy(0)
    regret = exact.regret(model, lambda state: 1)
    assert regret.losses.sum() == pytest.approx(regret.cost - best.cost)
    assert "period" in regret.worst(1)[0].state


def test_a_hidden_attribute_that_never_matters_leaves_the_optimum_without_memory():
    model = tabulate(gym.make("CliffWalking-v1"))
    assert not model.is_fully_observed
    assert exact.solve(model).policy(36) == 0


class Gauge(gym.Env):
    """A fault is hidden, and a gauge shows it with errors. So the beliefs double at each step."""

    action_space, observation_space = spaces.Discrete(2), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.faulty = False
        return 0, {}

    def step(self, action):
        cost = 3 * action + 4 * (self.faulty and not action)
        self.faulty = (self.faulty and not action) or self.np_random.random() < 0.2
        return int(self.faulty != (self.np_random.random() < 0.3)), -cost, False, False, {}


def gauge_optimum(belief, periods):
    if not periods:
        return 0
    totals = []
    for cost, kept in (4 * belief, belief), (3, 0):
        prior = kept + 0.2 * (1 - kept)
        for if_faulty in 0.7, 0.3:
            seen = prior * if_faulty + (1 - prior) * (1 - if_faulty)
            cost += seen * gauge_optimum(prior * if_faulty / seen, periods - 1)
        totals.append(cost)
    return min(totals)


def test_a_noisy_gauge_is_solved_over_its_beliefs():
    model = tabulate(TimeLimit(Gauge(), 6))
    best = exact.solve(model)
    assert best.cost == pytest.approx(gauge_optimum(0, 6), 1e-10)
    played = maintgym.simulate(model, best, episodes=5000)
    assert played.cost == pytest.approx(best.cost, abs=4 * played.stderr)
    with pytest.raises(InputError, match="only the states of the first 6 steps"):
        model.replace(periods=7)


def test_with_too_many_beliefs_there_is_a_bound_and_gaps_are_upper_limits(monkeypatch):
    monkeypatch.setattr("maintgym.exact.tabulation.beliefs.LEAST_WORK", 100)
    model = tabulate(TimeLimit(Gauge(), 6))
    with pytest.raises(InputError, match="optimum is unknown"):
        exact.solve(model)
    assert exact.bound(model).cost == pytest.approx(5 * 0.2 * 3)
    result = exact.evaluate(model, lambda observation: 0)
    assert not result.simulated
    assert result.cost == pytest.approx(sum(4 * (1 - 0.8**period) for period in range(6)))
    assert result.at_most
    assert result.gap_range == (0, result.gap)
    assert result.gap > result.cost / gauge_optimum(0, 6) - 1
    assert np.isnan(result.optimum)
    assert "lower bound" in result.notes[0]


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (Press(), {}, r"keeps growing.*ignore=\['history', 'total_cost'\]"),
        (Press(), {"ignore": "history"}, r"keeps growing.*ignore=\['total_cost'\]"),
        (Press(), {"ignore": [*LOGS, "services"]}, "steps depend on services:"),
        (Press(), {"ignore": [*LOGS, "t"]}, "steps depend on t:"),
        (Press(), {"ignore": ["histroy"]}, "histroy.*history"),
        (Press(), {"ignore": LOGS, "max_states": 100}, "more than 100 states"),
        (Lamp(), {"discount": 0.9}, r"os\.urandom.*operating system"),
        (Liner(), {"discount": 0.97}, "continuous draw"),
        (Bottler(), {}, "no optimum. Give a discount"),
        (Kiln(), {"average": True, "duration": "hours"}, r"no 'hours'; its keys are \['days'\]"),
        (Kiln(), {"duration": "days"}, "Give average=True"),
        (TimeLimit(Kiln(), 5), {"average": True}, "without its TimeLimit"),
        (gym.make("Pendulum-v1"), {}, "cannot be listed"),
        (gym.make("maintgym/LotSizing-v0"), {}, "needs no table"),
        (Kiln, {}, r"Give Kiln\(\)"),
    ],
)
def test_a_refusal_names_the_cause(env, options, message):
    with pytest.raises(InputError, match=message):
        tabulate(env, **options)


def test_draws_that_are_made_in_advance_are_refused_by_their_line(monkeypatch):
    monkeypatch.setattr("maintgym.exact.tabulation.branching.MOST_DRAWS", 20_000)
    with pytest.raises(InputError, match=r"line \d+ of own_envs.py \(`self.demands, "):
        tabulate(Store())


class Line(gym.Env):
    """Machines that each show a digit of wear. Their states are far too many, but finite."""

    action_space, observation_space = spaces.Discrete(2), spaces.MultiDiscrete([10] * 12)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wear = [0] * 12
        return tuple(self.wear), {}

    def step(self, action):
        machine = self.np_random.choice(12)
        self.wear[machine] = (self.wear[machine] + 1 + 2 * action) % 10
        return tuple(self.wear), -1.0, False, False, {}


def test_far_too_many_states_are_refused_long_before_the_limit(monkeypatch):
    for name in "LEAST_RUNS_TO_STOP", "LEAST_RUNS_TO_ESTIMATE":
        monkeypatch.setattr(f"maintgym.exact.tabulation.growth.{name}", 0)
    with pytest.raises(TooLargeError, match="to judge by a sample"):
        tabulate(Line(), discount=0.9)


def snapshot(env):
    generators = np.random.get_state()[1].tolist(), random.getstate(), env.crew.dice.getstate()  # noqa: NPY002
    patched = np.random.rand, np.random.default_rng, random.choices, own_envs.os.urandom
    return dict(vars(env)), dict(vars(env.crew)), list(env.log), generators, patched


@pytest.mark.parametrize("fault", [None, ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("at", [30, 1000], ids=["listing", "checking"])
def test_everything_is_put_back(fault, at):
    calls = itertools.count()

    class Logged(Kiln):
        def step(self, action):
            self.log.append(action)
            if fault and counter() == at:
                raise fault
            return super().step(action)

    env, counter = Logged(), calls.__next__
    log = env.log = ["mine"]
    env.reset(seed=3)
    before = snapshot(env)
    with pytest.raises((InputError, KeyboardInterrupt)) if fault else contextlib.nullcontext():
        tabulate(env, ignore="log", average=True)
    assert snapshot(env) == before
    assert env.log is log
    assert env.np_random.random() == np.random.default_rng(3).random()


@pytest.mark.parametrize(
    "use", [exact.solve, maintgym.register, lambda env: maintgym.register(type(env))]
)
@pytest.mark.parametrize("env", [Kiln(), Press()], ids=["Gymnasium", "old Gym"])
def test_a_plain_environment_is_pointed_to_tabulate(use, env):
    with pytest.raises(InputError, match=r"maintgym\.tabulate"):
        use(env)
