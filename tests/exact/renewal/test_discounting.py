"""Discounted renewal models, against closed forms, a peer, and discounting by hand."""

import numpy as np
import pytest
from scipy import integrate, stats

import maintgym
from maintgym import InputError, agents, exact
from maintgym.envs import AgeRescheduling, ConditionRescheduling, ThreeStateAge
from maintgym.envs.core.renewal import LEAVE
from maintgym.exact.lookup import solver_for
from support import assert_simulation_agrees, command, random_policy, vector_of

ALWAYS_FREE = AgeRescheduling.preset(availability=1, discount_rate=0.03)
MODELS = {
    "age": AgeRescheduling.preset(discount_rate=0.03),
    "age, heavy tail": AgeRescheduling.preset("hard", discount_rate=0.01, actions="continuous"),
    "condition": ConditionRescheduling.preset("hard", discount_rate=0.02),
    "three states": ThreeStateAge.preset("hard", discount_rate=0.02),
    "three states by age": ThreeStateAge.preset(clock="age", cm_time=30, discount_rate=0.04),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def cost_of(model, policy):
    """The cost alone. `exact.evaluate` would also solve the model, to give a gap."""
    return solver_for(model).evaluate(policy).cost


@pytest.mark.parametrize("rate", [1e-9, 0.03, 0.3])
def test_age_replacement_has_its_textbook_present_value(rate):
    life, model = stats.weibull_min(2, scale=50), ALWAYS_FREE.replace(discount_rate=rate)
    failures = integrate.quad(lambda t: np.exp(-rate * t) * life.pdf(t), 0, 25)[0]
    length = integrate.quad(lambda t: np.exp(-rate * t) * life.sf(t), 0, 25)[0]
    cycle = 1000 * failures + 200 * np.exp(-rate * 25) * life.sf(25)
    rule = exact.rule(model, "retry", first_attempt=25)
    assert model.present_value(rule.cost) == pytest.approx(cycle / (rate * length), 1e-6)


def test_a_memoryless_machine_costs_the_same_at_any_rate():
    model = ALWAYS_FREE.replace(lifetime={"family": "exponential", "mean": 40})
    best = exact.solve(model)
    assert best.cost == pytest.approx(1000 / 40, 1e-7)
    assert "never pays" in best.notes[0]


def test_age_replacement_matches_relife():
    lifetimes = pytest.importorskip("relife.lifetime_models")
    policies = pytest.importorskip("relife.policies")
    peer = policies.AgeReplacementPolicy(lifetimes.Weibull(2, 1 / 50))
    costs = {"cf": 1000, "cp": 200, "discounting_rate": 0.03}
    age = float(np.squeeze(peer.compute_optimal_ar(**costs)))
    value = float(np.squeeze(peer.asymptotic_expected_net_present_value(ar=age, **costs)))
    rule = exact.tune(ALWAYS_FREE, "retry")
    assert rule.parameters["first_attempt"] == pytest.approx(age, 1e-3)
    assert ALWAYS_FREE.present_value(rule.cost) == pytest.approx(value, 1e-5)


@pytest.mark.slow
@every_model
def test_the_solver_and_the_simulator_agree(model):
    best = exact.solve(model)
    assert_simulation_agrees(model, best, best.cost, 300_000)
    assert_simulation_agrees(model, random_policy(model), episodes=30_000)


@pytest.mark.slow
@every_model
def test_each_rule_plays_as_its_formula_says_and_no_better_than_the_optimum(model):
    best = exact.solve(model)
    free = model.replace(actions="continuous")
    for name in exact.rules(model):
        rule = exact.tune(free, name)
        assert cost_of(free, rule.policy) == pytest.approx(rule.cost, 3e-4), name
        assert exact.evaluate(model, rule).cost >= best.cost - best.error
    played = maintgym.play(model, rule, 5000)
    assert abs(played.cost - exact.evaluate(model, rule).cost) <= 4 * played.stderr


def test_cutting_cycles_gives_the_present_value_of_cycles_that_are_never_cut():
    """Refusals and PM are paid as a step opens; inspections and failures as it closes."""
    model = ConditionRescheduling.preset(discount_rate=0.02)
    rule = exact.rule(model, "retry", threshold=120, inspection_interval=20, retry_interval=6)
    vec = vector_of(model.replace(discount_rate=0), 20_000, autoreset_mode="SameStep")
    seen, clock, values = vec.reset(seed=0)[0], np.zeros(20_000), np.zeros(20_000)
    while clock.min() < 600:
        actions = rule.policy(seen)
        seen, _, _, _, info = vec.step(actions)
        closing = info["cost_cm"] + info["cost_inspection"]
        values += (info["cost"] - closing) * np.exp(-0.02 * clock)
        clock += info["elapsed"]
        values += closing * np.exp(-0.02 * clock)
    assert (model.decode(actions)[0] != LEAVE).any()
    expected = model.present_value(cost_of(model, rule.policy))
    assert abs(values.mean() - expected) < 4 * stats.sem(values) < 0.02 * expected


@pytest.mark.learning
def test_a_learner_minimises_the_discounted_cost():
    model = ThreeStateAge.preset(discount_rate=0.1, pm_cost=150)
    undiscounted = exact.solve(model.replace(discount_rate=0))
    agent = agents.train(model, "q-learning", 10_000_000, progress=False)
    assert exact.evaluate(model, agent).gap < exact.evaluate(model, undiscounted).gap / 3


@pytest.mark.parametrize("name", ["solve", "simulate", "compare"])
def test_the_commands_show_both_figures(name):
    arguments = name, "three-state-age", "--set", "discount_rate=0.02"
    data = command(*arguments, "--json").json
    data = data["rows"][0] if name == "compare" else data
    assert data["present_value"] == pytest.approx(data["cost"] / 0.02)
    words = command(*arguments).out
    assert "equivalent cost per unit of time" in words
    assert "present value of" in words


def test_a_yearly_rate_beside_lives_in_days_is_queried():
    model = ALWAYS_FREE.replace(lifetime={"family": "weibull", "shape": 3, "scale": 900})
    assert "not for a year" in " ".join(exact.solve(model).notes)
    assert exact.solve(model.replace(discount_rate=0.03 / 365)).notes == ()


def test_bad_rates_are_refused():
    with pytest.raises(InputError, match="discount_rate"):
        AgeRescheduling.preset(discount_rate=-0.1)
    with pytest.raises(InputError, match="discount_rate above 0"):
        AgeRescheduling.preset().present_value(1)
