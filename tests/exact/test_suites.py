"""A suite's results, against its members' scored one by one."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest

import maintgym
from maintgym import InputError, Suite, agents, envs, exact
from maintgym.envs.suites import fixed
from maintgym.exact.period_mdp import algorithms
from maintgym.exact.scoring import members, routes
from maintgym.exact.scoring.playing import Episodes
from maintgym.exact.suites import member_notes
from support import command

ID = "maintgym/Suite-v0"
LOTS = maintgym.draw_suite(
    envs.LotSizing.preset(demand=[6, 8, 4, 7, 9]), {"pm_cost": (50, 900), "demand": (5, 9)}, 4
)
AGES = Suite(
    envs.AgeRescheduling.preset(
        tick=1, max_interval=32, lifetime={"family": "weibull", "shape": 3, "scale": scale}
    )
    for scale in (10, 30, 90)
)
SYSTEMS = Suite(
    envs.KOutOfN.preset("1-of-2", periods=6, failure_cost=cost, repair_success=success)
    for cost, success in ((300, 1), (2000, 0.6))
)


class Unknown(gym.Wrapper):
    pass


def reading_context(suite):
    """A policy of a suite's observations, and the same written for one member."""

    def decide(model, state, first):
        if isinstance(suite[0], envs.LotSizing):
            return model.action(pm=state.wear > 2 + 3 * first, lot=np.full(state.wear.shape, 11))
        return model.action(np.where(state.age > 5.5 + 40 * first, "attempt", "leave"), 2)

    def for_member(model):
        return lambda seen: decide(model, model.read(seen), suite.context_of(model)[0])

    def for_suite(seen):
        state = suite.read(seen)
        return decide(suite, state, state.context[..., 0])

    return for_suite, for_member


@pytest.fixture(params=[LOTS, AGES], ids=["lot-sizing", "age-rescheduling"])
def scored(request):
    suite = request.param
    policy, for_member = reading_context(suite)
    return suite, policy, [exact.evaluate(model, for_member(model)) for model in suite]


def test_exact_gaps_are_the_members_own(scored):
    suite, policy, each = scored
    for env in suite, gym.make_vec(ID, 2, suite=suite):
        result = exact.evaluate(env, policy)
        assert result.gaps == pytest.approx([one.gap for one in each], rel=1e-9)
        for name in "gap", "cost", "optimum":
            assert getattr(result, name) == pytest.approx(np.mean([getattr(e, name) for e in each]))
        assert not result.simulated
    assert len(set(result.gaps)) == len(suite)


def test_simulation_gives_the_mean_of_the_members_costs(scored):
    suite, policy, each = scored
    run = maintgym.simulate(suite, policy, 30_000)
    assert abs(run.cost - np.mean([one.cost for one in each])) < 4 * run.stderr < 0.03 * run.cost
    assert sum(run.by_kind.values()) == pytest.approx(run.cost)
    assert run.episode_costs.min() > 0


def test_play_finds_the_gaps_bare_and_through_a_wrapper(scored):
    suite, policy, each = scored
    wrapped = gym.vector.VectorWrapper(gym.make_vec(ID, 200, suite=suite))
    for env in suite, wrapped:
        result = maintgym.play(env, policy, 6000)
        assert abs(result.gap - np.mean([one.gap for one in each])) < 4 * result.gap_stderr
        assert result.gaps == pytest.approx([e.gap for e in each], abs=12 * result.gap_stderr)
        assert (
            result.gap_range[0]
            < result.gap
            < result.gap_range[1]
            < result.gap + 4 * result.gap_stderr
        )
        run = result.simulation
        assert abs(run.cost - np.mean([one.cost for one in each])) < 4 * run.stderr


@pytest.mark.long
def test_a_suites_intervals_hold_its_exact_cost_and_gap():
    suite, policy = Suite([AGES[0], AGES[2]] * 5), exact.solve(AGES[1])
    exactly = exact.evaluate(suite, policy)
    runs = [maintgym.play(suite, policy, 300, seed) for seed in range(100)]
    assert sum(run.gap_range[0] <= exactly.gap <= run.gap_range[1] for run in runs) >= 89
    ends = [run.simulation.interval for run in runs]
    assert sum(low <= exactly.cost <= high for low, high in ends) >= 89


def test_tins_weights_remove_most_of_the_bias_of_short_ratios():
    rng, count = np.random.default_rng(0), 4000
    parts = [
        Episodes(np.array([np.ones(5), lengths, *np.ones((2, 5))]), np.zeros(5), [], np.zeros(5), 5)
        for lengths in rng.gamma(4, 1 / 4, (count, 5))
    ]
    plain = np.mean([5 / part.totals[1].sum() for part in parts])
    cost, time = members.balanced(AGES, parts)[:2].sum(axis=1)
    assert abs(cost / time - 1) < (plain - 1) / 3


def test_the_solution_is_each_members_optimum(monkeypatch):
    monkeypatch.setattr(routes, "MOST_EVALUATED", 200)  # the optimum's regret is 0 in each episode
    best = exact.solve(LOTS)
    assert best.details["costs"] == [exact.solve(model).cost for model in LOTS]
    assert exact.bound(LOTS).cost == pytest.approx(best.cost)
    hidden = gym.make(ID, suite=LOTS, context=False)
    for env in LOTS, LOTS[1:3], LOTS[2], hidden, Unknown(hidden):
        assert exact.evaluate(env, best).gap == pytest.approx(0, abs=1e-12)
    seen, _ = gym.make(ID, suite=LOTS).reset(options={"member": 2})
    assert pickle.loads(pickle.dumps(best.policy))(seen) == best.policy(seen)
    assert best.policy(seen) == exact.solve(LOTS[2]).policy(LOTS[2].observe())
    with pytest.raises(InputError, match="no member of its suite"):
        exact.evaluate(LOTS[0].replace(cm_cost=1), best)
    with pytest.raises(InputError, match="do not show which member"):
        exact.solve(hidden).policy(seen[:3])


def test_one_members_policy_is_translated_for_the_others():
    best = exact.solve(AGES[1])
    each = [exact.evaluate(model, best).gap for model in AGES]
    assert exact.evaluate(AGES, best).gaps == pytest.approx(each)


@pytest.mark.parametrize("observation", ["beliefs", "signals"])
def test_bracketed_members_give_a_range_around_their_simulated_cost(observation):
    suite, best = SYSTEMS.replace(observation=observation), exact.solve(SYSTEMS[0])
    runs = [maintgym.simulate(model, best, 20_000) for model in SYSTEMS]
    gaps = [
        run.cost / exact.bound(model).cost - 1 for run, model in zip(runs, SYSTEMS, strict=True)
    ]
    noise = 4 * max(run.stderr / run.cost for run in runs) * (1 + max(gaps))
    for env in suite, gym.vector.VectorWrapper(gym.make_vec(ID, 200, suite=suite)):
        result = exact.evaluate(env, best)
        assert result.simulated
        assert result.gap_range[0] - noise < np.mean(gaps) < result.gap_range[1] + noise
        assert result.gap_range[1] - result.gap_range[0] < result.gap / 4
        assert exact.evaluate(env, exact.solve(suite)).gap_range[1] < 0.003


def test_a_hidden_context_is_said_to_be_known_to_the_optimum():
    def nothing(seen):
        return np.zeros(len(seen), int)

    (note,) = exact.evaluate(gym.make(ID, suite=LOTS, context=False), nothing).notes
    assert "demand, pm_cost" in note
    assert "optimum that knows" in note
    assert not exact.evaluate(LOTS, nothing).notes


def test_a_number_that_the_context_lacks_is_said_to_be_hidden():
    base = LOTS[0]
    train = Suite([base.replace(demand=[units, 8, 4, 7, 9]) for units in (5, 9)])
    test = Suite([base.replace(demand=[7, units, 4, 7, 9]) for units in (7, 8)], like=train)
    assert "differ in demand," in exact.evaluate(test, lambda seen: 0).notes[0]


def test_a_suites_policy_is_not_handed_beliefs_from_matrices_that_it_never_met():
    usual, best = SYSTEMS[0], exact.solve(SYSTEMS[0])
    actual = usual.replace(transitions=[[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]])
    suite = Suite([usual, usual.replace(failure_cost=1)])
    of_suite = maintgym.pin(lambda seen: best.policy(seen[:, :-1]), suite)
    assert maintgym.simulate(actual, of_suite, 200) == maintgym.simulate(actual, best, 200)


def test_each_member_filters_from_its_own_initial_belief():
    starts = [1, 0, 0], [0, 0, 1]
    suite = Suite(SYSTEMS[0].replace(initial_belief=b, observation="signals") for b in starts)
    wrapped = gym.vector.VectorWrapper(gym.make_vec(ID, 50, suite=suite))
    best = exact.solve(SYSTEMS[0])
    bare, played = (maintgym.play(env, best, 400) for env in (suite, wrapped))
    assert abs(played.gap - bare.gap) <= 4 * np.hypot(played.gap_stderr, bare.gap_stderr)


def test_members_that_a_wrapper_never_chooses_are_left_out_with_a_note():
    class First(gym.Wrapper):
        def reset(self, seed=None, options=None):
            return self.env.reset(seed=seed, options={"member": 0})

    result = maintgym.play(First(gym.make(ID, suite=LOTS)), exact.solve(LOTS[0]), 10)
    assert np.isnan(result.gaps).tolist() == [False, True, True, True]
    assert any("Only 1 of the 4 members" in note for note in result.notes)


def test_the_regret_in_info_is_the_members_own():
    env, own = (
        gym.make(ID, suite=LOTS, regret=True),
        gym.make("maintgym/LotSizing-v0", regret=True, **LOTS[3].to_dict()),
    )
    env.reset(options={"member": 3})
    own.reset()
    assert env.step(41)[-1]["regret"] == own.step(41)[-1]["regret"] > 0


def test_nothing_is_solved_until_it_is_scored(monkeypatch):
    solved, optimise = [], algorithms.optimise

    def recording(mdp, restriction=None):
        solved.append(mdp.model)
        return optimise(mdp, restriction)

    monkeypatch.setattr(algorithms, "optimise", recording)
    monkeypatch.setenv("MAINTGYM_CACHE", "off")
    suite = LOTS.replace(cm_cost=1234)  # no solver in memory has met these members
    agent = agents.train(gym.make(ID, suite=suite), "rollout", 1000, progress=False)
    assert solved == []
    exact.evaluate(suite, agent)
    assert solved == list(suite)


@pytest.mark.parametrize("algorithm", ["rollout", "ppo", "dqn"])
def test_an_agent_meets_unseen_machines_in_its_own_scaling(algorithm):
    trained = agents.train(LOTS, algorithm, 3000, progress=False)
    agent = agents.load(trained.save("suite.agent"), gym.make(ID, suite=LOTS))
    unseen = [LOTS[0].replace(pm_cost=cost) for cost in (10, 1500)]
    as_shown = exact.evaluate(Suite(unseen, like=LOTS), lambda seen: trained(seen))
    assert exact.evaluate(Suite(unseen), agent).gaps == pytest.approx(as_shown.gaps)
    assert exact.evaluate(unseen[1], agent).gap == pytest.approx(as_shown.gaps[1])


def test_another_librarys_agent_gets_each_members_masks():
    from sb3_contrib import MaskablePPO

    vec = agents.SB3VecEnv(gym.make_vec(ID, 8, suite=LOTS))
    learner = MaskablePPO("MlpPolicy", vec, n_steps=8, seed=0).learn(64)
    exactly = exact.evaluate(vec, learner)
    played = maintgym.play(
        gym.vector.VectorWrapper(gym.make_vec(ID, 200, suite=LOTS)), learner, 4000
    )
    assert abs(played.gap - exactly.gap) < 4 * played.gap_stderr


def test_compare_sets_a_policy_beside_the_optimum_and_one_policy_for_all():
    policy = reading_context(LOTS)[0]
    result = maintgym.compare(LOTS, {"mine": policy}, episodes=2000)
    assert [row.name for row in result.rows] == ["optimum", "one-for-all", "mine"]
    assert result["mine"].gaps == exact.evaluate(LOTS, policy).gaps
    assert result["one-for-all"].gaps[LOTS.central_member] == pytest.approx(0, abs=1e-12)
    assert "suite of 4 lot-sizing models" in str(result)


@pytest.mark.parametrize(
    "arguments",
    [
        "init",
        "export x.npz",
        "sweep --vary pm_cost=1,2",
        "solve --plot x.png",
        "compare --report x",
    ],
)
def test_a_command_for_one_model_refuses_a_suite(arguments):
    name, *rest = arguments.split()
    outcome = command(name, "lot-sizing@test", *rest)
    assert outcome.code
    assert "suite" in outcome.err


@pytest.mark.slow
def test_the_commands_take_a_split(monkeypatch):
    whole_split = fixed._drawn
    monkeypatch.setattr(fixed, "_drawn", lambda name, split: whole_split(name, split)[:4])
    assert "mean over the members" in command("solve", "lot-sizing@test").out
    quick = "--algorithm", "rollout", "--steps", 2000
    assert command("train", "lot-sizing@shifted", *quick, "--out", "a").code == 0
    rows = command("compare", "lot-sizing@test", "--agent", "a", "--episodes", 500, "--json").json
    assert [len(row["gaps"]) for row in rows["rows"]] == [4] * 3


@pytest.mark.long
@pytest.mark.parametrize("name", fixed.DESIGNS)
def test_no_one_policy_serves_a_fixed_suite(name):
    suite = maintgym.suite(name, "test")
    with warnings.catch_warnings(action="ignore", category=exact.BoundWarning):
        central = exact.solve(suite[suite.central_member])
    assert exact.evaluate(suite, central).gap_range[0] > 0.1


def test_a_rare_note_is_kept_among_many_that_differ_in_figures():
    suite = maintgym.suite("lot-sizing", "test")
    notes = [[f"It is {k}.5% wide.", "One.", "Two.", "Three."] for k in range(49)] + [["Rare."]]
    said = member_notes(notes, suite)
    assert len(said) == 5
    assert said[0] == "For 49 of 50 members, with other figures for some: It is 0.5% wide."
    assert said[-1] == "For 1 of 50 members: Rare."
