"""Continuous states and actions, beside closed forms, an integration and our own solvers."""

import functools
import itertools
import math
import os
import pickle
from dataclasses import dataclass, replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit
from scipy import integrate, stats

import maintgym
from maintgym import InputError, TooLargeError, envs, exact, tabulate
from support.machines import LINER, Machine, integrated_cost, random_design, threshold_of
from support.own_envs import Liner, Pair

WEAR = {"wear": (0, 10)}


def on_grid(env, **options):
    return tabulate(env, **{"discount": 0.97, "grid": WEAR, "tolerance": 0.02} | options)


@functools.cache
def liner(failure_cost=400):
    return tabulate(Liner(failure_cost), discount=0.97, grid=WEAR)


def above(level):
    return lambda observation: int(observation[0] > level)


def assert_covers(result, truth, share=0.005):
    assert abs(result.cost - truth) <= result.error <= share * abs(truth)


@pytest.mark.parametrize(("failure_cost", "optimum"), [(400, 184.670), (50_000, 322.862)])
def test_the_liner_has_its_known_optimum(failure_cost, optimum):
    best = exact.solve(liner(failure_cost))
    assert_covers(best, optimum)
    assert "numerical" in best.notes[0]
    assert integrated_cost(replace(LINER, failure_cost=failure_cost)) == pytest.approx(
        optimum, abs=2e-3
    )


@pytest.mark.parametrize("seed", [2, 1009])
def test_the_errors_cover_a_random_machines_true_costs(seed):
    """The benchmark `grids` does so for some 200.

    Seed 2 pays for a failure in the step after. With 1009, the last two grids agree by chance.
    """
    design = random_design(seed)
    model = tabulate(Machine(design), grid={"wear": (0, design.top)}, **design.criterion)
    assert_covers(exact.solve(model), integrated_cost(design, cells=1000))
    rule = exact.evaluate(model, above(0.62))
    truth = integrated_cost(design, 0.62, cells=1000)
    # The tolerance bounds only the optimum's error, so a rule's may be wider than its miss needs.
    assert abs(rule.cost - truth) <= min(rule.error, 0.02 * truth)


def test_the_optimal_policy_stops_short_of_a_costly_failure():
    """The wear is bounded, so the best policy runs right up to the last level that is safe."""
    design = random_design(2055)
    model = tabulate(Machine(design), grid={"wear": (0, design.top)}, **design.criterion)
    best = exact.solve(model)
    truth = integrated_cost(design, cells=1000)
    assert_covers(best, truth)
    assert integrated_cost(design, threshold_of(best.policy), cells=1000) < 1.005 * truth


def test_a_rule_is_scored_with_its_error_and_no_gap_is_exact():
    result = exact.evaluate(liner(), above(5.03))
    truth = integrated_cost(LINER, 0.503)
    assert_covers(result, truth)
    assert result.gap_range[0] < truth / 184.670 - 1 < result.gap_range[1]
    assert not result.simulated
    assert "numerical" in result.notes[0]
    assert "numerical" in str(exact.regret(liner(), above(5.03)))
    assert not exact.bound(liner()).proven
    assert exact.bound(liner()).cost < 184.670

    comparison = maintgym.compare(liner(), policies={"mine": above(5.03)}, episodes=200)
    assert not any(row.exact for row in comparison.rows)
    assert "exact" not in str(comparison)
    assert "wear" in comparison.plot("liner.svg").read_text()


def test_the_optimum_plays_on_real_observations():
    policy = exact.solve(liner()).policy
    wears = np.linspace(0, 9.999, 1001, dtype=np.float32)[:, None]
    actions = policy(wears)
    assert np.all(np.diff(actions) >= 0)
    assert wears[actions.argmax(), 0] == pytest.approx(7.05, abs=10 / 64)
    assert policy(wears[-1]) == 1
    with pytest.raises(InputError, match="wear = 12"):
        policy(np.array([12], np.float32))


def test_play_steps_the_users_own_environment_and_leaves_it_as_it_was():
    class Counted(Liner):
        steps = 0

        def step(self, action):
            self.steps += 1
            return super().step(action)

    env = Counted()
    model = on_grid(env, ignore=["steps"])
    seen = []

    def rule(observation):
        seen.append((observation[0], env.steps))
        return int(observation[0] > 5)

    env.failure_cost = 0  # which the model knows nothing of
    result = maintgym.play(model, rule, episodes=60)
    assert abs(result.cost - integrated_cost(LINER, 0.5)) < 4 * result.stderr
    assert len({wear for wear, _ in seen}) > 20_000
    assert seen[-1][1] - seen[0][1] == len(seen) - 1
    assert (env.steps, env.failure_cost) == (0, 0)
    assert maintgym.play(model, rule, episodes=5).cost == maintgym.play(model, rule, 5).cost
    assert maintgym.play(model, rule, 5, seed=1).cost != maintgym.play(model, rule, 5).cost


def test_a_few_episodes_allow_for_a_failure_that_they_missed():
    result = maintgym.play(liner(50_000), above(5), episodes=10)
    truth = integrated_cost(replace(LINER, failure_cost=50_000), 0.5, cells=1000)
    assert result.cost + 4 * result.stderr < truth < result.simulation.interval[1]
    assert result.gap_range[1] > truth / 322.862 - 1


def test_a_stored_model_keeps_its_errors():
    model = liner()
    for again in pickle.loads(pickle.dumps(model)), envs.Tabular(**model.to_dict()):
        assert again == model
        assert exact.models.tabular.TabularSolver(again).solution.error == exact.solve(model).error
    assert_covers(
        exact.solve(model.replace(discount=0.9)),
        integrated_cost(replace(LINER, discount=0.9), cells=1000),
        share=0.01,
    )
    with pytest.raises(InputError, match="only its criterion"):
        model.replace(costs=2 * model.costs)


class Steady(Liner):
    """Its wear grows by a fixed amount, give or take some `noise`, and it fails at 1."""

    def __init__(self, amount, noise=0):
        self.amount, self.noise = amount, noise

    def step(self, action):
        noise = self.np_random.uniform(-self.noise, self.noise)
        self.wear = self.wear * (not action) + self.amount + noise
        fails = self.wear >= 1
        if fails:
            self.wear = 0.0
        return np.array([self.wear]), -action - 10 * fails, False, False, {}

    def cost_above(self, level):
        """Replacing above a level is a cycle of so many steps."""
        steps = sum(1 for wear in itertools.accumulate([self.amount] * 99) if wear <= level) + 1
        return 0.95**steps / (1 - 0.95**steps)


@pytest.mark.parametrize(
    ("amount", "noise", "best_level"),
    [(0.09, 0, 0.95), (0.1, 0, 0.95), (0.2, 0, 0.7), (0.13, 0.001, 0.9), (0.165, 1e-6, 0.9)],
)
def test_a_grid_does_not_blur_wear_that_is_hardly_random(amount, noise, best_level):
    env = Steady(amount, noise)
    model = tabulate(env, discount=0.95, grid={"wear": (0, 1)}, tolerance=0.05)
    assert model.is_approximate == bool(noise)
    assert_covers(exact.solve(model), env.cost_above(best_level), share=0.05)
    for level in 0.47, best_level:
        rule = exact.evaluate(model, above(level))
        assert abs(rule.cost / env.cost_above(level) - 1) <= min(rule.error / rule.cost, 0.05)


# Where the wear is kept, and how it is shown.


@dataclass
class Part:
    wear: float = 0.0


class Nested(Liner):
    """The wear is in an object that each replacement makes anew, and its root is shown."""

    observation_space = spaces.Dict(health=spaces.Box(0, 1, ()), failed=spaces.Discrete(2))

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.part = Part()
        return {"health": 1.0, "failed": 0}, {}

    def step(self, action):
        if action:
            self.part = Part()
        self.part.wear += float(stats.gamma.rvs(1.5, scale=0.6, random_state=self.np_random))
        failed = self.part.wear >= 10
        if failed:
            self.part = Part()
        shown = {"health": math.exp(-self.part.wear / 5), "failed": int(failed)}
        return shown, -50 * action - 400 * failed, False, False, {}


class InArray(Liner):
    """One array holds the wear and the last action. The cost has noise, and so does the wear."""

    observation_space = spaces.Box(0, 10, (2,))

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.state = np.zeros(2, np.float32)
        return self.state, {}

    def step(self, action):
        cost = 50 * action + self.np_random.normal(0, 5)
        self.state *= 1 - action
        self.state += self.np_random.gamma([1.5], 0.6)[0] * np.array([1, 0])
        self.state[1] = action
        if self.state[0] >= 10:
            cost, self.state[0] = cost + 400, 0
        return self.state, -cost, False, False, {}


@pytest.mark.parametrize(("make", "name"), [(Nested, "part.wear"), (InArray, "state[0]")])
@pytest.mark.long
def test_the_wear_may_be_kept_and_shown_in_other_ways(make, name):
    model = on_grid(make(), grid={name: (0, 10)})
    assert_covers(exact.solve(model), 184.670, share=0.02)
    played = maintgym.play(model, exact.solve(model), episodes=10)
    assert abs(played.cost - 184.670) < 4 * played.stderr + 20


@pytest.mark.long
def test_a_horizon_may_be_a_time_limit_or_a_hidden_clock():
    class Clocked(Liner):
        def reset(self, **options):
            self.week = 0
            return super().reset(**options)

        def step(self, action):
            self.week += 1
            observation, reward, *_ = super().step(action)
            return observation, reward, self.week == 12, False, {}

    options = {"discount": 1, "tolerance": 0.1}
    limited, clocked = on_grid(TimeLimit(Liner(), 12), **options), on_grid(Clocked(), **options)
    best = exact.solve(clocked)
    assert best.cost == pytest.approx(exact.solve(limited).cost, rel=1e-9)
    for model in limited, clocked:
        played = maintgym.play(model, exact.solve(model), episodes=400)
        assert abs(played.cost - best.cost) < 4 * played.stderr


@pytest.mark.long
def test_hidden_wear_gives_the_optimum_of_what_is_seen():
    class Blind(Liner):
        """Only the age is shown. It is replaced at 15 steps, whatever the action."""

        observation_space = spaces.Discrete(16)

        def reset(self, **options):
            super().reset(**options)
            self.age = 0
            return 0, {}

        def step(self, action):
            action = action or self.age == 15
            _, reward, *_ = super().step(action)
            self.age = 0 if self.wear == 0 else 1 if action else self.age + 1
            return self.age, reward, False, False, {}

    def cost_of(age):
        """Renewal theory: a failure in step n renews at n + 1, and a replacement at `age`."""
        alive = np.append(1, stats.gamma.cdf(10, 1.5 * np.arange(1, age + 1), scale=0.6))
        failing = -np.diff(alive) @ 0.97 ** np.arange(age)
        replacing = alive[-1] * 0.97**age
        return (400 * failing + 50 * replacing) / (1 - 0.97 * failing - replacing)

    best = exact.solve(on_grid(Blind(), tolerance=0.05))
    assert_covers(best, min(map(cost_of, range(1, 16))), share=0.05)


@pytest.mark.long
def test_two_components_with_no_setup_cost_twice_as_much_as_one():
    class Quick(Pair):
        """The second component wears by a coin, so that the test has one continuous draw."""

        def step(self, action):
            cost = 0
            increments = self.np_random.uniform(0, 5), 3.1 * (self.np_random.random() < 0.5)
            for k, increment in enumerate(increments):
                self.wear[k] = self.wear[k] * (not action[k]) + increment
                cost += 50 * action[k] + 2 * self.wear[k] ** 2
                self.wear[k] = min(self.wear[k], 10)
            return np.array(self.wear), -cost, False, False, {}

    class Single(Liner):
        def __init__(self, increment):
            self.increment = increment

        def step(self, action):
            self.wear = self.wear * (not action) + self.increment(self.np_random)
            cost = 50 * action + 2 * self.wear**2
            self.wear = min(self.wear, 10)
            return np.array([self.wear]), -cost, False, False, {}

    increments = lambda rng: rng.uniform(0, 5), lambda rng: 3.1 * (rng.random() < 0.5)
    apart = sum(exact.solve(on_grid(Single(each), tolerance=0.002)).cost for each in increments)
    assert_covers(exact.solve(on_grid(Quick(), tolerance=0.05)), apart, share=0.05)


# Beside a closed form, and beside our own solver.

LIFE = stats.weibull_min(2.5, scale=10)


class AgeReplacement(gym.Env):
    """A step is one life, and the action is the age at which it is cut short."""

    action_space, observation_space = spaces.Box(1, 20, (1,)), spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        life = 10 * self.np_random.weibull(2.5)
        return 0, -50 if life < action[0] else -10, False, False, {"time": min(life, action[0])}


def rate_of(age):
    return (10 + 40 * LIFE.cdf(age)) / integrate.quad(LIFE.sf, 0, age)[0]


def test_listed_actions_give_the_best_among_them():
    ages = [2, 4, 6.1, 8]
    model = tabulate(AgeReplacement(), average=True, duration="time", actions=ages)
    best = exact.solve(model)
    assert best.cost == pytest.approx(min(map(rate_of, ages)), rel=1e-7)
    assert best.policy(0) in AgeReplacement.action_space
    assert "best among the 4 actions" in best.notes[-1]

    result = exact.evaluate(model, lambda observation: np.array([8.0]))
    assert result.cost == pytest.approx(rate_of(8), rel=1e-7)
    assert result.gap_range == (pytest.approx(result.gap), math.inf)
    assert not exact.bound(model).proven

    def unlisted(observation):
        return np.array([5.0])

    with pytest.raises(InputError, match=r"\[5.0\], which is not among.*maintgym.play"):
        exact.evaluate(model, unlisted)
    played = maintgym.play(model, unlisted, episodes=100)
    assert abs(played.cost - rate_of(5)) < 4 * played.stderr


@pytest.mark.long
def test_age_replacement_on_a_grid_of_ages_has_the_closed_form():
    class Aging(gym.Env):
        """It runs for 0.3 at a time, or to its failure. The steps fit no grid."""

        action_space, observation_space = spaces.Discrete(2), spaces.Box(0, 20, (1,))

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.age = 0.0
            return [0.0], {}

        def step(self, action):
            is_replaced = action or self.age > 15
            start = 0.0 if is_replaced else self.age
            life = 10 * ((start / 10) ** 2.5 + self.np_random.exponential()) ** 0.4
            fails = life < start + 0.3
            self.age = 0.0 if fails else start + 0.3
            time = min(life - start, 0.3)
            return [self.age], -10 * is_replaced - 50 * fails, False, False, {"time": time}

    model = tabulate(Aging(), average=True, duration="time", grid={"age": (0, 16)})
    assert_covers(exact.solve(model), min(map(rate_of, 0.3 * np.arange(1, 50))))


@pytest.mark.long
def test_gamma_wear_has_the_optimum_of_our_own_solver():
    ours = envs.ConditionRescheduling.preset(
        shape_rate=0.4,
        scale=2,
        failure_level=10,
        inspection_cost=3,
        pm_cost=20,
        cm_cost=150,
        downtime_cost=0,
        availability=1,
        tick=2,
        max_interval=6,
    )

    class Inspected(Liner):
        action_space = spaces.MultiDiscrete([2, 3])

        def step(self, action):
            pm, wait = action[0], 2 * (action[1] + 1)
            self.wear = self.wear * (not pm) + self.np_random.gamma(0.4 * wait, 2)
            cost = 3 + 20 * pm
            if self.wear >= 10:
                cost, self.wear = cost + 150, 0.0
            return np.array([self.wear]), -cost, False, False, {"wait": wait}

    model = tabulate(Inspected(), average=True, duration="wait", grid=WEAR)
    assert_covers(exact.solve(model), exact.solve(ours).cost)


# Refusals.


def changed(**after_step):
    """A `Liner` whose attributes get these functions' values after each step."""

    class Changed(Liner):
        def reset(self, **options):
            vars(self).update(dict.fromkeys(after_step, 0.0))
            return super().reset(**options)

        def step(self, action):
            before = self.wear
            observation, reward, *rest = super().step(action)
            for name, function in after_step.items():
                setattr(self, name, function(self, before))
            extra = {name: getattr(self, name, 0) for name in ("noise", "fee")}
            return observation + extra["noise"], reward - extra["fee"], *rest

    return Changed()


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (Liner(), {"grid": {"wear": (0, 8)}}, "wear can reach .* outside its range of 0 to 8"),
        (Liner(), {"grid": {"wear": (1, 10)}}, "wear can reach 0, which is outside"),
        (Liner(), {"grid": {"waer": (0, 10)}}, r"waer is no number.*\['wear'\]"),
        (Liner(), {"grid": {"wear": (10, 0)}}, "wear needs a finite range"),
        (Liner(), {"grid": {"wear": 10}}, "wear needs a finite range"),
        (Liner(), {"grid": ["wear"]}, "grid must give a range"),
        (Liner(), {"tolerance": 0}, "tolerance must be a share"),
        (Liner(), {"grid": None}, "tolerance is for a grid"),
        (Liner(), {"grid": None, "tolerance": None}, r"continuous draw.*grid="),
        (Liner(), {"actions": [0, 2]}, r"\[2.0\] is not in Discrete"),
        (Liner(), {"actions": []}, "actions must list"),
        (AgeReplacement(), {}, r"cannot be listed.*actions="),
        (
            changed(health=lambda e, _: 10 - e.wear),
            {},
            "in health, which grid leaves out",
        ),
        (
            changed(rate=lambda e, before: min(e.rate + before / 50, 3) * (e.wear > 0)),
            {},
            "in rate",
        ),
        (changed(last=lambda e, before: before), {}, "last"),
        (
            changed(noise=lambda e, _: e.np_random.normal()),
            {"ignore": ["noise"]},
            "Number 0 of the observation",
        ),
        (
            changed(fee=lambda e, _: e.fee + 0.1),
            {"ignore": ["fee"]},
            "steps depend on fee",
        ),
        (changed(fee=lambda e, _: os.urandom(1)[0]), {"ignore": ["fee"]}, "cannot list"),
    ],
)
def test_a_fault_is_refused_by_name(env, options, message):
    with pytest.raises(InputError, match=message):
        on_grid(env, **options)


@pytest.mark.long
def test_what_is_out_of_reach_is_refused_before_the_work():
    class Fleet(Pair):
        def __init__(self, count):
            self.count = count

        def reset(self, **options):
            self.wear = np.zeros(self.count)
            return self.wear.copy(), {}

        def step(self, action):
            next(steps)
            self.wear = np.minimum(self.wear + self.np_random.gamma(1.5, 0.6, self.count), 10)
            return self.wear.copy(), -self.wear.sum(), False, False, {}

    for count in 3, 4:
        steps = itertools.count()
        with pytest.raises(TooLargeError, match="out of reach"):
            on_grid(Fleet(count), max_states=200_000)
        assert next(steps) < 100_000
    with pytest.raises(TooLargeError, match=r"tolerance of 3e-05 is out of reach.*error is 0\.\d"):
        on_grid(Liner(), tolerance=3e-5, max_states=100_000)
