"""A stack of known wrappers gets the exact score, and any other is played."""

import contextlib
import copy
import re
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

import maintgym
from maintgym import InputError, UncheckedWarning, agents, compare, exact, simulate
from maintgym.envs import AgeRescheduling, LotSizing
from maintgym.exact.scoring import routes
from support.wrappers import Doubled, Late, Redrawn, Twice, played_by_hand

LOTS, MODEL = "maintgym/LotSizing-v0", LotSizing.preset()


@pytest.fixture
def best():
    return exact.solve(MODEL)


@pytest.fixture
def rule():
    return exact.tune(MODEL, "lot-for-lot")


@pytest.fixture
def halving(best):
    """The optimum, for doubled observations."""
    return lambda seen: best.policy(seen / 2)


@pytest.fixture
def few_episodes(monkeypatch):
    """For an `exact.evaluate` through wrappers whose outcome does not rest on an average."""
    monkeypatch.setattr(routes, "MOST_EVALUATED", 100)


def test_a_policy_for_one_observation_is_asked_about_each(best, rule):
    def one_at_a_time(observation):
        return int(np.argmin(best.action_values(observation)))

    def by_its_fields(observation):
        period, wear, stock = observation
        return rule.policy(np.array([period, wear, stock]))

    def by_the_first_row(seen):
        return rule.policy(seen[:1, :])[0]

    assert exact.evaluate(MODEL, by_its_fields).cost == rule.cost
    assert exact.evaluate(MODEL, by_the_first_row).cost == rule.cost
    assert simulate(MODEL, by_its_fields, 300) == simulate(MODEL, rule, 300)
    assert maintgym.play(gym.make(LOTS), one_at_a_time, 3).gap == 0


def test_an_argmax_over_the_whole_batch_is_not_spread_over_it(best):
    def q(seen):
        return np.eye(42)[best.policy(seen)]

    assert exact.evaluate(MODEL, lambda seen: int(np.argmax(q(seen)))).gap == pytest.approx(0)


def test_a_function_with_its_own_memory_follows_one_episode_at_a_time():
    history = []

    def counting(observation):
        """PM in every third period, by counting rather than looking."""
        period, _, _ = observation
        history[:] = [*history, 0] if period else [0]
        return 21 * (len(history) % 3 == 0)

    truth = exact.evaluate(MODEL, lambda seen: 21 * (MODEL.read(seen).period % 3 == 2))
    result = maintgym.play(MODEL, counting, 300)
    assert result.gap == pytest.approx(truth.gap, abs=4 * result.gap_stderr)
    run = simulate(MODEL, counting, 300)
    assert run.by_kind["pm"] > 2 * 500
    assert run.cost == pytest.approx(truth.cost, abs=4 * run.stderr)


def test_a_policys_own_error_is_not_hidden():
    with pytest.raises(ZeroDivisionError):
        exact.evaluate(MODEL, lambda seen: 1 // 0)


RECODED = {
    "single": lambda: Doubled(gym.make(LOTS)),
    "sync": lambda: gym.make_vec(LOTS, 3, "sync", wrappers=[Doubled]),
    "native": lambda: gym.wrappers.vector.TransformObservation(
        gym.make_vec(LOTS, 5), lambda x: 2 * x
    ),
    "disabled": lambda: gym.make_vec(LOTS, 2, "sync", {"autoreset_mode": "Disabled"}, [Doubled]),
    "same-step": lambda: gym.make_vec(LOTS, 2, "sync", {"autoreset_mode": "SameStep"}, [Doubled]),
}


@pytest.mark.parametrize("stack", RECODED.values(), ids=RECODED)
def test_recoded_observations_are_played(stack, best, halving):
    env = stack()
    result, run = maintgym.play(env, halving, 101), simulate(env, halving, 101)
    assert (result.gap, result.simulation.steps) == (0, 1010)
    assert run == result.simulation
    assert run.cost == pytest.approx(best.cost, abs=4 * run.stderr)
    assert re.search("played through (Doubled|TransformObservation)", run.notes[-1])


def test_a_wrapper_that_acts_only_late_is_played_and_named(best):
    result = exact.evaluate(Late(gym.make(LOTS)), best)
    idle = exact.evaluate(MODEL, lambda seen: np.zeros(len(seen), int))
    assert result.simulated
    assert result.gap == pytest.approx(idle.gap / 2, abs=4 * result.error / result.optimum)
    assert "through Late" in result.notes[-1]


def test_a_wrapper_is_known_by_its_exact_type_and_its_own_methods(rule):
    class RecordEpisodeStatistics(gym.wrappers.RecordEpisodeStatistics):
        pass

    patched = gym.make(LOTS)
    patched.step = lambda action: patched.env.step(0)
    for env in RecordEpisodeStatistics(gym.make(LOTS)), patched:
        assert "played through" in simulate(env, rule, 10).notes[-1]


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [Twice, lambda env: gym.wrappers.RepeatAction(env, 2)])
def test_repeated_actions_are_scored_as_they_play(wrapper, rule):
    env = wrapper(gym.make(LOTS))
    cost, stderr = played_by_hand(env, rule.policy)
    assert cost > rule.cost + 8 * stderr
    row = compare(env, {"rule": rule}, episodes=500)["rule"]
    played = maintgym.play(env, rule, 500)
    for result in played, simulate(env, rule, 500):
        assert result.cost == pytest.approx(cost, abs=4 * np.hypot(stderr, result.stderr))
    assert (row.exact, row.gap) == (False, played.gap)


def test_regret_by_state_warns_that_it_leaves_wrappers_out(rule):
    env = Twice(gym.make(LOTS))
    with pytest.warns(UncheckedWarning, match="leaves out Twice") as caught:
        assert exact.regret(env, rule).cost == rule.cost
    assert caught[0].filename == __file__


def test_a_report_leaves_out_what_needs_the_wrappers(halving):
    result = compare(Doubled(gym.make(LOTS)), {"mine": halving}, episodes=50)
    page = result.report("r.html").read_text()
    assert "mine was played through its wrappers, for 50 episodes" in page
    assert "Where mine loses" not in page


COSTS = [500, 3000]
FORKED = {"context": "fork"}
"""A fresh process, which is the default from Python 3.14, could not import this file."""


def mixture(shares, policy):
    """The mean cost and the mean optimum."""
    each = [exact.evaluate(MODEL.replace(pm_cost=cost), policy) for cost in COSTS]
    return shares @ np.array([(result.cost, result.optimum) for result in each])


def one_of_two(seed=0):
    envs = {cost: gym.make(LOTS, pm_cost=cost) for cost in COSTS}
    return Redrawn(envs.get, COSTS, [0.25, 0.75], seed)


def made_anew():
    return Redrawn(lambda cost: gym.make(LOTS, pm_cost=cost), COSTS, [0.25, 0.75])


@pytest.mark.parametrize(
    "stack",
    [
        one_of_two,
        made_anew,
        lambda: gym.vector.SyncVectorEnv([one_of_two, lambda: one_of_two(1)]),
        lambda: gym.vector.SyncVectorEnv(
            [one_of_two, lambda: one_of_two(1)], autoreset_mode="SameStep"
        ),
        pytest.param(
            lambda: gym.vector.AsyncVectorEnv([one_of_two], autoreset_mode="SameStep", **FORKED),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_each_episode_counts_against_the_model_that_it_ran_on(stack, best):
    cost, optimum = mixture([0.25, 0.75], best)
    with contextlib.closing(stack()) as env:
        result = maintgym.play(env, best, 200)
    assert result.gap == pytest.approx(cost / optimum - 1, abs=4 * result.gap_stderr)
    assert result.cost == pytest.approx(cost, abs=4 * result.stderr)
    assert result.gap_stderr < 0.1 * result.gap
    assert "2 models" in result.notes[-1]


def test_a_mixture_of_cycles_is_weighted_by_time_and_translated():
    models = [AgeRescheduling.preset(pm_cost=cost) for cost in (200, 40)]
    envs = {model: gym.make("maintgym/AgeRescheduling-v0", model=model) for model in models}
    best = exact.solve(models[0])
    env = gym.wrappers.RecordEpisodeStatistics(Redrawn(envs.get, models))
    result, gaps = exact.evaluate(env, best), [exact.evaluate(m, best).gap for m in models]
    share = (result.optimum - best.cost) / (exact.solve(models[1]).cost - best.cost)
    excess = share * gaps[1] * exact.solve(models[1]).cost
    assert share == pytest.approx(0.5, abs=0.07)  # the policy's cycles are as long on both
    assert result.gap == pytest.approx(excess / result.optimum, rel=0.1)


def test_steps_that_miss_the_environment_beneath_are_refused(best):
    class Elsewhere(gym.Wrapper):
        """Every other episode runs in an environment that is kept aside."""

        def reset(self, **options):
            self.turns = getattr(self, "turns", 0) + 1
            self.current = self.env if self.turns % 2 else gym.make(LOTS)
            return self.current.reset(**options)

        def step(self, action):
            return self.current.step(action)

    class Stalling(gym.Wrapper):
        def step(self, action):
            return MODEL.observe(), 0.0, False, False, {}

    class HeadStart(Redrawn):
        def reset(self, **options):
            super().reset(**options)
            return self.env.step(0)[0], {}

    head_start = HeadStart(gym.make, [LOTS])
    for env in Elsewhere(gym.make(LOTS)), Stalling(gym.make(LOTS)), head_start:
        with pytest.raises(InputError, match="do not all reach"):
            exact.evaluate(env, lambda seen: 0)


def test_a_model_is_never_found_through_forwarded_attributes(best):
    class Foreign:
        def __init__(self, env):
            self.inner = env

        def __getattr__(self, name):
            return getattr(self.inner, name)

    for call in exact.evaluate, exact.regret, simulate, maintgym.play:
        with pytest.raises(InputError, match=r"not a Foreign.*pass the Gymnasium environment"):
            call(Foreign(gym.make(LOTS)), best)
    with pytest.raises(InputError, match=r"maintgym.tabulate\(CartPoleEnv"):
        exact.evaluate(gym.make("CartPole-v1"), best)


@pytest.mark.usefixtures("few_episodes")
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_episodes_that_are_cut_short_have_a_cost_and_no_gap(make, best):
    env = make(LOTS, max_episode_steps=3)
    cost, stderr = played_by_hand(gym.make(LOTS, max_episode_steps=3), best.policy)
    result = maintgym.play(env, best, 500)
    assert result.cost == simulate(env, best, 500).cost
    assert result.cost == pytest.approx(cost, abs=4 * np.hypot(stderr, result.stderr))
    assert np.isnan(result.gap)
    assert "cut 500 of 500 episodes short" in result.notes[0]
    assert np.isnan(exact.evaluate(env, best).gap)
    for refused in (
        lambda: compare(env, {"mine": best}, episodes=10),
        lambda: agents.train(env, "q-learning", 10),
    ):
        with pytest.raises(InputError, match="episodes"):
            refused()


def test_a_limit_at_the_horizon_is_let_pass(rule):
    assert exact.evaluate(gym.make(LOTS, max_episode_steps=10), rule).cost == rule.cost


def test_a_limit_is_let_pass_once_the_discount_leaves_next_to_nothing():
    infinite = {"repeat": True, "discount": 0.8, "max_inventory": 9}
    rule = exact.tune(MODEL.replace(**infinite), "lot-for-lot")
    env = gym.make(LOTS, **infinite, max_episode_steps=31)
    assert exact.evaluate(env, rule).cost == rule.cost
    result = maintgym.play(env, rule, 300)
    assert result.cost == pytest.approx(rule.cost, abs=4 * result.stderr)
    assert np.isnan(maintgym.play(gym.make(LOTS, **infinite, max_episode_steps=30), rule, 9).gap)


def test_a_limit_that_no_episode_reaches_leaves_the_gap():
    env = gym.make("maintgym/ThreeStateAge-v0", max_episode_steps=20)
    assert maintgym.play(env, exact.solve(env), 100).gap == pytest.approx(0, abs=1e-6)


def test_a_wrapper_that_chooses_initial_states_is_noticed(best):
    class Worn(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options={"state": {"wear": 5}})

    assert np.isnan(maintgym.play(Worn(gym.make(LOTS)), best, 10).gap)


def test_known_wrappers_get_the_exact_score_and_are_not_stepped(rule):
    env = gym.wrappers.RecordEpisodeStatistics(gym.wrappers.NormalizeReward(gym.make(LOTS)))
    env.reset(seed=0)
    twin, result = copy.deepcopy(env), exact.evaluate(env, rule)
    assert (result.cost, result.simulated, result.notes) == (rule.cost, False, ())
    np.testing.assert_equal(env.step(9), twin.step(9))


def test_train_refuses_wrappers_that_change_episodes_and_warns_of_the_rest():
    for wrapper in (
        gym.wrappers.NormalizeReward,
        partial(gym.wrappers.StickyAction, repeat_action_probability=0.2),
    ):
        with pytest.raises(InputError, match="train does not run wrappers"):
            agents.train(wrapper(gym.make(LOTS)), "q-learning", 10)
    with pytest.warns(UncheckedWarning, match="Late is left out"):
        agents.train(Late(gym.make(LOTS)), "q-learning", 10, progress=False)


@pytest.mark.parametrize(
    "stack",
    [
        lambda: gym.wrappers.NormalizeObservation(gym.make(LOTS)),
        lambda: gym.wrappers.vector.NormalizeObservation(gym.make_vec(LOTS, 50)),
        lambda: gym.wrappers.vector.RescaleObservation(gym.make_vec(LOTS, 50), -1.0, 1.0),
        lambda: gym.wrappers.FrameStackObservation(gym.make(LOTS), 2),
    ],
)
@pytest.mark.usefixtures("few_episodes")
def test_our_policies_read_the_models_own_observations_where_others_are_recoded(stack, best):
    assert exact.evaluate(stack(), best).gap == pytest.approx(0, abs=1e-12)
    assert maintgym.play(stack(), best, 20).gap == 0


def test_our_policies_are_otherwise_given_what_is_shown(rule):
    env = gym.wrappers.TransformObservation(gym.make(LOTS), lambda seen: seen * [1, 0, 1], None)
    truth = exact.evaluate(MODEL, lambda seen: rule.policy(seen * [1, 0, 1]))
    result = maintgym.play(env, rule, 200)
    assert result.cost == pytest.approx(truth.cost, abs=4 * result.stderr)
    assert truth.cost > rule.cost + 8 * result.stderr


def test_our_policies_are_refused_observations_and_actions_that_are_not_the_models(rule):
    below = gym.wrappers.TransformObservation(gym.make(LOTS), lambda seen: seen - 1, None)
    with pytest.raises(InputError, match="our policies cannot read"):
        maintgym.play(below, exact.solve(MODEL))
    fewer = gym.wrappers.TransformAction(gym.make(LOTS), [0, 9].__getitem__, gym.spaces.Discrete(2))
    with pytest.raises(InputError, match=r"env takes Discrete\(2\)"):
        maintgym.play(fewer, rule)


@pytest.mark.parametrize("mode", ["single", "sync", pytest.param("async", marks=pytest.mark.slow)])
def test_statistics_are_held_still_and_left_as_they_were(mode, rule):
    both = [gym.wrappers.NormalizeObservation, gym.wrappers.NormalizeReward]
    single = mode == "single"
    env = both[1](both[0](gym.make(LOTS))) if single else gym.make_vec(LOTS, 2, mode, {}, both)

    def statistics():
        get = env.get_wrapper_attr if single else lambda name: env.get_attr(name)[0]
        return copy.deepcopy([vars(get(name)) for name in ("obs_rms", "return_rms")])

    def policy(seen):
        own = seen * np.sqrt(before[0]["var"] + 1e-8) + before[0]["mean"]
        return rule.policy(own.clip(0))

    with contextlib.closing(env):
        for _ in range(9):
            env.reset(seed=0 if single else [0, 0])
            for _ in range(8):
                env.step(7 if single else [7, 7])
        before = statistics()
        result = maintgym.play(env, policy, 60)
        assert result.cost == pytest.approx(rule.cost, abs=4 * result.stderr)
        np.testing.assert_equal(statistics(), before)
        if single:
            assert exact.evaluate(env, policy).cost == rule.cost
        env.reset()
        assert statistics()[0]["count"] > before[0]["count"]


def test_a_pinned_policy_keeps_its_coding_on_every_route():
    planned = AgeRescheduling.preset()
    actual, best = planned.replace(pm_cost=100), exact.solve(planned)
    pinned, truth = (
        maintgym.pin(lambda seen: best.policy(seen), planned),
        exact.evaluate(actual, best),
    )
    assert exact.evaluate(actual, pinned.policy).gap > 2 * truth.gap
    assert compare(actual, {"mine": pinned}, episodes=100)["mine"].cost == truth.cost
    assert exact.regret(actual, pinned).cost == truth.cost
    env = gym.make("maintgym/AgeRescheduling-v0", pm_cost=100)
    assert maintgym.play(env, pinned, 50) == maintgym.play(env, best, 50)
    assert maintgym.play(env, pinned.policy, 50, made_for=planned) == maintgym.play(env, best, 50)


def test_other_spaces_are_passed_through_as_they_are(best):
    class Named(gym.ActionWrapper):
        def __init__(self, env):
            super().__init__(gym.wrappers.TimeAwareObservation(env, flatten=False))
            self.action_space = gym.spaces.Dict(
                pm=gym.spaces.Discrete(2), lot=gym.spaces.Discrete(21)
            )

        def action(self, action):
            return MODEL.action(**action)

    env = Named(gym.make(LOTS, max_episode_steps=99))
    assert (
        maintgym.play(env, lambda seen: vars(MODEL.decision(best.policy(seen["obs"]))), 20).gap == 0
    )


def test_a_vector_of_unlike_models_is_refused(best):
    vec = gym.vector.SyncVectorEnv([lambda c=c: gym.make(LOTS, pm_cost=c) for c in (500, 100)])
    for call in exact.evaluate, simulate, maintgym.play:
        with pytest.raises(InputError, match="unlike models"):
            call(vec, best)


def test_a_field_set_on_a_wrapper_is_not_passed_over():
    env = gym.make(LOTS)
    env.pm_cost = 1
    with pytest.raises(InputError, match="pm_cost was set on the wrapper OrderEnforcing"):
        exact.solve(env)


class RecordEpisodeStatistics(Doubled):
    """It only has the name of a known wrapper."""


@pytest.mark.slow
def test_wrappers_in_worker_processes_are_known_by_type_too(rule, halving):
    with contextlib.closing(
        gym.make_vec(LOTS, 2, "async", wrappers=[gym.wrappers.RecordEpisodeStatistics])
    ) as plain:
        assert exact.evaluate(plain, rule).cost == rule.cost
    for wrapper in Doubled, RecordEpisodeStatistics:
        with contextlib.closing(
            gym.make_vec(LOTS, 2, "async", FORKED, wrappers=[wrapper])
        ) as doubled:
            row = compare(doubled, {"mine": halving}, episodes=20)["mine"]
        assert (row.gap, row.exact) == (0, False)
        assert wrapper.__name__ in row.notes[-1]
