"""Counts of failures, costs by kind, and the tail of costs that are charged by their mean.

`assert_simulation_agrees` also checks the failures of every policy that it evaluates.
"""

import math

import numpy as np
import pytest

import maintgym
from maintgym import envs, exact
from support import random_policy, vector_of

PRICES = {
    "lot-sizing": {
        "setup": "setup_cost",
        "holding": "holding_cost",
        "lost_sales": "lost_sale_cost",
        "pm": "pm_cost",
    },
    "fleet": {"running": "running_cost", "pm": "pm_cost", "repair": "repair_cost"},
    "inspection-planning": {"inspection": "inspection_cost", "repair": "repair_cost"},
}


@pytest.mark.parametrize("name", PRICES)
def test_a_kind_of_cost_is_what_is_saved_if_it_is_free(name):
    model = envs.catalog.find(name).preset(discount=0.9)
    policy = random_policy(model)
    result = exact.evaluate(model, policy)
    assert sum(result.by_kind.values()) == pytest.approx(result.cost, rel=1e-12)
    for kind, field in PRICES[name].items():
        free = model.replace(**{field: 0 * np.array(getattr(model, field))})
        saved = result.cost - exact.evaluate(free, policy).cost
        assert result.by_kind[kind] == pytest.approx(saved, rel=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        envs.KOutOfN.preset(
            "2-of-3", observation="state", periods=6, repair_success=0.6, setup_cost=3
        ),
        envs.AgeRescheduling.preset(tick=8, discount_rate=0.01),
        envs.ThreeStateAge.preset(tick=8, inspection_cost=5, discount_rate=0.01, cm_time=3),
        envs.ConditionRescheduling.preset(tick=20, availability=0.6, downtime_cost=9),
        envs.ConditionRescheduling.preset(
            tick=20, availability=0.6, discount_rate=0.02, scale_spread=0.3
        ),
    ],
    ids=lambda model: model.slug(),
)
def test_each_kind_of_cost_and_the_failures_are_as_simulated(model):
    policy = (
        random_policy(model)
        if not model.action_space().shape
        else lambda seen: np.tile([0.7, 0.2, 0.1], (len(seen), 3, 1))
    )
    result = exact.evaluate(model, policy)
    runs = [maintgym.simulate(model, policy, 4000, seed) for seed in range(12)]
    figures = np.array([[*run.by_kind.values(), run.failures] for run in runs])
    misses = figures.mean(axis=0) - [*result.by_kind.values(), result.failures]
    stderrs = figures.std(axis=0, ddof=1) / math.sqrt(len(runs))
    assert np.all(abs(misses) <= 5 * stderrs + 1e-9), misses / stderrs


def test_a_failure_in_the_last_period_is_counted_though_it_is_never_repaired():
    model = envs.LotSizing.preset(demand=[10], initial_state=4)
    result = exact.evaluate(model, lambda seen: model.action(pm=False, lot=[10] * len(seen)))
    failed = np.linalg.matrix_power(model.transitions, 10)[4, -1]
    assert (result.failures, result.by_kind["cm"]) == (pytest.approx(failed), 0)


def test_failures_that_cost_nothing_are_still_counted():
    model = envs.AgeRescheduling.preset(cm_cost=0)
    never = exact.tune(model, "run-to-failure")
    assert never.failures == pytest.approx(1 / model.lifetime.untruncated_mean)
    low, high = maintgym.simulate(model, never, 2000).failures_interval
    assert low < never.failures < high < 1.1 * low


HIDDEN = [
    envs.KOutOfN.preset("2-of-3", periods=12, repair_success=0.6, actions="discrete"),
    envs.CrackGrowth.preset("2-of-3", periods=6, bins=5, cycles=2e7, risk="onset"),
]


@pytest.mark.parametrize("model", HIDDEN, ids=lambda model: model.slug())
def test_believed_failures_have_the_mean_of_the_true_ones(model):
    def policy(seen):
        odds = np.array([0.75, 0.1, 0.15])
        if model.action_space().shape:
            return np.tile(odds, (len(seen), 3, 1))
        return np.tile(np.einsum("i,j,k", odds, odds, odds).ravel(), (len(seen), 1))

    believed = maintgym.simulate(model, policy, 20_000)
    true = maintgym.simulate(model.replace(charge_true_state=True), policy, 20_000)
    assert believed.failures_stderr < true.failures_stderr < 0.05 * true.failures
    assert abs(believed.failures - true.failures) < 4 * true.failures_stderr
    assert abs(believed.cost - true.cost) < 4 * true.stderr


@pytest.mark.parametrize("model", HIDDEN, ids=lambda model: model.slug())
def test_the_count_tells_nothing_of_the_hidden_wear(model):
    env = vector_of(model, 200)
    env.reset(seed=0)
    for _ in range(5):
        *_, info = env.step(np.zeros(env.action_space.shape, int))
    assert np.ptp(info["failures"]) == 0 < info["failures"][0]


def test_the_tail_of_believed_costs_is_left_out_and_the_true_one_is_given():
    model = envs.CrackGrowth.preset()
    idle = exact.rule(model, "do-nothing")
    believed = maintgym.simulate(model, idle, 10)
    assert np.isnan([believed.worst_mean, *believed.quantiles.values()]).all()
    assert "set charge_true_state" in believed.notes[-1]

    # Fewer than 5% of the episodes fail, so those hold the whole mean.
    true = maintgym.simulate(model.replace(charge_true_state=True), idle, 20_000)
    assert true.worst_mean == pytest.approx(20 * true.cost)
    assert true.interval[0] < idle.cost < true.interval[1]
    assert not true.tail_note


def test_a_tail_that_is_partly_smoothed_says_so():
    idle = exact.tune("inspection-planning", "run-to-failure")
    assert "understate" in maintgym.simulate("inspection-planning", idle, 100).notes[-1]
    sampled = envs.InspectionPlanning.preset(failures="sampled")
    assert not maintgym.simulate(sampled, idle, 100).tail_note


@envs.compiled
def doubled_step(p, state, action, stream, costs):
    elapsed, ended = lot_sizing_step(p, state, action, stream, costs)
    costs[-1] *= 2
    return elapsed, ended


lot_sizing_step = envs.LotSizing.step


@pytest.mark.slow
def test_a_users_own_step_may_call_ours_and_gets_no_count():
    class Doubled(envs.LotSizing):
        step = staticmethod(doubled_step)

    policy = exact.solve("lot-sizing").policy._act
    ours, doubled = (
        maintgym.simulate(kind.preset(), policy, 50) for kind in (envs.LotSizing, Doubled)
    )
    assert doubled.by_kind["cm"] == 2 * ours.by_kind["cm"] > 0
    assert math.isnan(doubled.failures)
    assert "failures" not in vector_of(Doubled.preset(), 2).reset()[1]
