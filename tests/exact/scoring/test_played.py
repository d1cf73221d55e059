"""`play`, whose gap is the regret that the environment itself adds up."""

import gymnasium as gym
import numpy as np
import pytest

import maintgym
from maintgym import exact
from maintgym.envs import Fleet, LotSizing, catalog
from support import every_solved_case, every_solved_model, random_policy
from support.valves import Valves, when_failed


def worst_rule(model):
    return exact.tune(model, "run-to-failure" if model.slug() != "lot-sizing" else "lot-for-lot")


@pytest.mark.long
@every_solved_model
def test_intervals_cover_the_exact_gap_95_times_in_100(name):
    model = catalog.find(name).preset()
    policy = random_policy(model)
    gap = exact.evaluate(model, policy).gap
    results = [maintgym.play(model, policy, 250, seed) for seed in range(100)]
    # A binomial count of 100 at 95% is below 87 less than once in a thousand.
    assert sum(abs(r.gap - gap) <= 1.96 * r.gap_stderr for r in results) >= 87
    assert np.std([r.gap for r in results]) == pytest.approx(
        np.mean([r.gap_stderr for r in results]), 0.25
    )


@pytest.mark.long
def test_the_range_holds_where_a_few_episodes_hold_most_of_the_regret():
    model = catalog.find("age-rescheduling").preset("hard")
    rule = min((exact.tune(model, name) for name in exact.rules(model)), key=lambda r: r.cost)
    gap = exact.evaluate(model, rule).gap
    ranges = [maintgym.play(model, rule, seed=seed).gap_range for seed in range(1000)]
    # A binomial count of 1,000 at 95% is below 930 less than three times in a thousand.
    assert sum(least <= gap <= most for least, most in ranges) >= 930


@pytest.mark.slow
@every_solved_case
def test_the_gap_is_the_exact_one(case):
    for policy in exact.solve(case.model), worst_rule(case.model):
        result, truth = maintgym.play(case.model, policy, 2000), exact.evaluate(case.model, policy)
        assert result.gap == pytest.approx(truth.gap, abs=4 * result.gap_stderr)
        assert result.cost == pytest.approx(truth.cost, abs=4 * result.stderr)


def test_regret_needs_far_fewer_episodes_than_a_mean_of_costs():
    result = maintgym.play("lot-sizing", exact.tune("lot-sizing", "separate"))
    assert result.simulation.stderr**2 > 20 * result.stderr**2


def test_a_vector_does_not_favour_its_short_episodes():
    env = gym.make_vec("maintgym/AgeRescheduling-v0", 2000, availability=1)
    run = maintgym.play(env, lambda seen: np.zeros(len(seen), int), 2500).simulation
    assert run.steps / 2500 == pytest.approx(25 * np.pi**0.5 + 0.5, abs=4 * 23.2 / 2500**0.5)


@pytest.mark.parametrize("mode", ["single", "NextStep", "SameStep", "Disabled"])
def test_a_policy_with_memory_is_told_where_episodes_start(mode):
    class Counter:
        def predict(self, observation, state, episode_start):
            count = np.where(episode_start, 0, (0 if state is None else state) + 1)
            assert np.array_equal(count, np.ravel(model.read(observation).period))
            return np.zeros(np.shape(observation)[:-1], int), count

    model, name = LotSizing.preset(), "maintgym/LotSizing-v0"
    env = gym.make(name) if mode == "single" else gym.make_vec(name, 3, autoreset_mode=mode)
    assert maintgym.play(env, Counter(), 10).simulation.steps == 100


def test_rare_mistakes_get_a_note():
    best = exact.solve("lot-sizing")
    assert "None of 50 episodes" in maintgym.play("lot-sizing", best, 50).notes[0]
    rng = np.random.default_rng(0)

    def slipping(seen):
        return np.where(rng.random(len(seen)) < 0.002, 41, best.policy(seen))

    assert "rough" in maintgym.play("lot-sizing", slipping, 200).notes[0]


def test_without_an_optimum_there_is_what_the_solver_gives():
    large = Fleet.preset("large", periods=3)
    result = maintgym.play(large, lambda seen: np.zeros((len(seen), 50), int), 100)
    assert (result.at_most, result.cost) == (True, result.simulation.cost)
    assert result.gap == result.cost / exact.bound(large).cost - 1
    result = maintgym.play(Valves(), when_failed, 100)
    assert np.isnan(result.gap)
    assert result.cost == result.simulation.cost > 0
