"""What exact results promise, over every registered model."""

import pickle

import numpy as np
import pytest

from maintgym import InputError, exact
from maintgym.envs import AgeRescheduling, LotSizing, catalog
from maintgym.envs.core.renewal import RenewalModel
from support import (
    assert_simulation_agrees,
    every_solved_case,
    every_solved_case_hard_in_long,
    every_solved_model,
    random_policy,
)


@pytest.mark.slow
@every_solved_case
def test_simulation_confirms_the_optimum(case):
    best = exact.solve(case.model)
    assert exact.evaluate(case.model, best).gap == pytest.approx(0, abs=1e-12)
    assert 0 < best.error < 5e-4 * best.cost
    assert_simulation_agrees(case.model, pickle.loads(pickle.dumps(best.policy)), best.cost)


@pytest.mark.slow
@every_solved_case_hard_in_long
def test_a_random_policy_is_scored_and_its_regret_adds_up(case):
    model, policy = case.model, random_policy(case.model)
    result, regret = exact.evaluate(model, policy), exact.regret(model, policy)
    assert result.error < 5e-4 * result.cost
    assert_simulation_agrees(model, policy, result.cost, 50_000)
    assert regret.losses.sum() == pytest.approx(result.cost - result.optimum, rel=1e-6)
    assert regret.losses.min() > -1e-4 * result.cost
    assert regret.worst(1)[0].share == regret.losses.max() / (regret.cost - regret.optimum)


@pytest.mark.slow
@every_solved_case_hard_in_long
def test_rules_play_as_scored_and_never_beat_the_optimum(case):
    model, best = case.model, exact.solve(case.model)
    for name in exact.rules(model):
        rule = exact.tune(model, name)
        played = exact.evaluate(model, rule)
        assert played.error < 5e-4 * played.cost
        assert played.cost >= best.cost - best.error - played.error
        assert exact.rule(model, name, **rule.parameters).cost == pytest.approx(rule.cost, 1e-9)
        if not isinstance(model, RenewalModel) or model.continuous:
            assert played.cost == pytest.approx(
                rule.cost, abs=played.error + rule.error + 1e-6 * rule.cost
            )
            assert_simulation_agrees(model, rule, rule.cost, 30_000)


@pytest.mark.long
@every_solved_model
def test_the_hardest_preset_leaves_every_rule_5_percent_off(name):
    kind = catalog.find(name)
    model = kind.preset("harder" if "harder" in kind.presets else "hard")
    for rule in (exact.tune(model, rule) for rule in exact.rules(model)):
        assert min(rule.cost, exact.evaluate(model, rule).cost) >= 1.05 * exact.solve(model).cost


def test_regret_names_the_one_state_that_is_wrong():
    model, best = LotSizing.preset(), exact.solve("lot-sizing").policy
    wrong = model.observe(period=6, wear=3, stock=2)

    def policy(seen):
        state = model.read(seen)
        early = model.action(lot=np.where(state.period == 5, 7 - state.stock, 0))
        return np.where(
            (seen == wrong).all(axis=1),
            model.action(lot=7),
            np.where(state.period == 5, early, best(seen)),
        )

    lines = [str(mistake) for mistake in exact.regret(model, policy).worst(100)]
    assert any(
        line.startswith("period 7, wear 3, stock 2: makes 7, should do PM and make 15; ")
        for line in lines
    )
    assert all(line.startswith(("period 6,", "period 7, wear 3, stock 2")) for line in lines)
    assert exact.regret(model, best).worst() == []


def test_a_policy_with_memory_or_dice_is_sent_to_simulate():
    rng, calls = np.random.default_rng(0), iter(range(10**6))

    class Recurrent:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return np.zeros(len(observation), int), np.zeros(1)

    for policy in (
        Recurrent(),
        lambda seen: rng.integers(42, size=len(seen)),
        lambda _: next(calls) % 42,
    ):
        with pytest.raises(InputError, match=r"maintgym\.simulate"):
            exact.evaluate("lot-sizing", policy)


def test_a_policy_keeps_its_ages_on_another_model():
    planned = AgeRescheduling.preset(actions="continuous")
    actual = planned.replace(lifetime={"family": "weibull", "shape": 2, "scale": 20})
    parameters = {"first_attempt": 30, "retry_interval": 3}
    policy, expected = (
        exact.rule(planned, "retry", **parameters).policy,
        exact.rule(actual, "retry", **parameters).cost,
    )
    assert actual.max_interval != planned.max_interval
    assert exact.evaluate(actual, policy).cost == pytest.approx(expected, 1e-6)
    plain = exact.evaluate(actual, lambda seen: policy(seen), made_for=planned)
    assert plain.cost == pytest.approx(expected, 1e-6)


def test_a_policy_that_cannot_be_translated_is_refused():
    policy = exact.rule("age-rescheduling", "retry", first_attempt=30, retry_interval=3).policy
    with pytest.raises(InputError, match="its wear has 8 states, and this model's has 3"):
        exact.evaluate(LotSizing.preset(transitions=np.eye(3)), exact.solve("lot-sizing"))
    with pytest.raises(InputError, match="is for age-rescheduling"):
        exact.evaluate("lot-sizing", policy)


@every_solved_model
def test_each_optimum_can_be_scored_on_the_other_preset(name):
    first, hard = catalog.find(name).preset(), catalog.find(name).preset("hard")
    if name == "fleet":
        hard = hard.replace(machines=first.machines)
    assert exact.evaluate(hard, exact.solve(first)).gap > 0
    assert_simulation_agrees(hard, exact.solve(first), episodes=20_000)


def test_misspelt_rules_and_parameters_are_named():
    with pytest.raises(InputError, match="Did you mean 'separate'"):
        exact.tune("lot-sizing", "seperate")
    with pytest.raises(InputError, match="Did you mean 'first_attempt'"):
        exact.rule("age-rescheduling", "retry", first_atempt=3)
    with pytest.raises(InputError, match="retry_interval must be"):
        exact.rule("age-rescheduling", "retry", retry_interval=0)
