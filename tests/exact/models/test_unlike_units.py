"""The condition model with a `scale_spread`: check figures, its limit at 0, and simulation."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, special, stats

import maintgym
from maintgym import InputError, TooLargeError, agents, envs, exact
from support import assert_simulation_agrees, command, random_policy, vector_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::maintgym.exact.BoundWarning")]
UNLIKE = envs.ConditionRescheduling.preset("unlike-units")
SMALL = UNLIKE.replace(failure_level=12, scale_spread=0.3, max_interval=6)
VARIANTS = {
    "plain": {},
    "refusals": {"availability": 0.4, "reschedule_cost": 25},
    "learnt refusals": {"availability": {"family": "beta", "a": 2, "b": 2}, "downtime_cost": 0},
    "discounted": {"discount_rate": 0.1, "tick": 0.5, "shape_rate": 3},
}
every_variant = pytest.mark.parametrize(
    "model", [SMALL.replace(**v) for v in VARIANTS.values()], ids=VARIANTS
)


@pytest.mark.parametrize(("spread", "optimum"), [(0, 15.29), (0.25, 15.49), (0.5, 14.13)])
def test_condition_rescheduling_has_the_optima_of_a_separate_programme(spread, optimum):
    best = exact.solve(UNLIKE.replace(scale_spread=spread))
    assert best.cost == pytest.approx(optimum, abs=0.005)
    assert best.error < 1e-3 * best.cost


@every_variant
def test_condition_rescheduling_with_next_to_no_spread_has_the_optimum_of_one_rate(model):
    nearly, alike = (exact.solve(model.replace(scale_spread=spread)) for spread in (1e-4, 0))
    assert abs(nearly.cost - alike.cost) <= nearly.error + alike.error


@every_variant
def test_condition_rescheduling_policies_cost_what_the_simulator_says(model):
    best, rule = exact.solve(model), exact.tune(model, "one-rate")
    assert best.cost < rule.cost
    assert_simulation_agrees(model, best, best.cost, episodes=300_000)
    assert_simulation_agrees(model, rule, rule.cost, episodes=300_000)
    assert_simulation_agrees(model, random_policy(model))


@every_variant
def test_condition_rescheduling_values_and_regret_add_up(model):
    rule, best = exact.tune(model, "one-rate"), exact.solve(model)
    assert exact.regret(model, rule).losses.sum() == pytest.approx(rule.cost - best.cost, rel=1e-3)
    assert exact.evaluate(model, rule).value(model.observe(new=1)) == pytest.approx(0, abs=1e-4)
    seen = model.observe(wear=[1, 5, 9], age=[4, 2, 7])
    assert best.action_values(seen).min(axis=1) == pytest.approx(best.value(seen))
    played = maintgym.play(model, rule, 4000)
    assert abs(played.cost - rule.cost) < 4 * played.stderr


def test_condition_rescheduling_replacement_at_one_age_has_its_closed_form():
    def replacing(observations):
        return UNLIKE.action(np.where(UNLIKE.read(observations).new, "leave", "attempt"), 12)

    def failed(time):
        return stats.invgamma(6, scale=5).expect(lambda s: special.gammaincc(2 * time, 40 / s))

    cost = 20 + 200 + 800 * failed(12) + 50 * integrate.quad(failed, 0, 12)[0]
    assert exact.evaluate(UNLIKE, replacing).cost == pytest.approx(cost / 12, rel=1e-5)


def test_condition_rescheduling_draws_a_chosen_units_scale_from_its_posterior():
    env = vector_of(UNLIKE.replace(failure_level=1000), 20_000)
    env.reset(seed=0, options={"state": {"wear": 18, "age": 6}})
    state = env.model.read(env.step(np.full(20_000, UNLIKE.action("leave", 3)))[0])
    assert set(state.age) == {9}
    assert stats.kstest(state.wear - 18, stats.betaprime(6, 6 + 12, scale=5 + 18).cdf).pvalue > 1e-3


def test_condition_rescheduling_leaves_very_slow_units_alone_up_to_the_grids_end_and_past_it():
    seen = SMALL.observe(wear=1, age=np.arange(10, 200))
    assert set(exact.solve(SMALL).policy(seen)) == {SMALL.action("leave", 6).item()}


def test_condition_rescheduling_refuses_what_it_cannot_solve():
    with pytest.raises(InputError, match='only for actions="discrete"'):
        gym.make("maintgym/ConditionRescheduling-v0", preset="unlike-units", actions="continuous")
    with pytest.raises(TooLargeError, match="Raise tick"):
        exact.solve(UNLIKE.replace(tick=0.02))


def test_condition_rescheduling_with_one_rate_keeps_a_clock_for_a_policy_that_reads_the_age():
    """With next to no spread the model shows the age, so there the policy has an exact cost."""
    best = exact.solve(UNLIKE)
    alike = UNLIKE.replace(scale_spread=0)
    cost = exact.evaluate(UNLIKE.replace(scale_spread=0.001), best).cost
    played = maintgym.play(alike, best, 5_000)
    assert abs(played.cost - cost) < 4 * played.stderr < 0.05 * cost
    with pytest.raises(InputError, match="must keep track of it"):
        exact.evaluate(alike, best)


def test_condition_rescheduling_refuses_a_negative_spread():
    with pytest.raises(InputError, match="scale_spread"):
        UNLIKE.replace(scale_spread=-0.1)


def test_condition_rescheduling_with_unlike_units_is_reported_and_drawn(tmp_path):
    arguments = "--preset unlike-units --episodes 2000 --report page.html"
    outcome = command("compare", "condition-rescheduling", *arguments.split())
    assert "on one-rate" in outcome.out, outcome.err
    assert "At age 11" in (tmp_path / "page.html").read_text()


@pytest.mark.learning
@pytest.mark.parametrize("algorithm", ["rollout", "ppo"])
def test_a_learner_learns_each_units_rate(algorithm):
    """The median of the five seeds that the manual reports. Two of PPO's are above the target."""
    trained = (agents.train(UNLIKE, algorithm, seed=seed, progress=False) for seed in range(5))
    assert np.median([exact.evaluate(UNLIKE, agent).gap for agent in trained]) < 0.005
