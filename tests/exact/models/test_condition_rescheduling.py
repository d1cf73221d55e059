import numpy as np
import pytest
from scipy import integrate, stats

from maintgym import InputError, exact
from maintgym.envs import ConditionRescheduling
from support import REFERENCE, assert_simulation_agrees

PAPER = ConditionRescheduling.preset("paper")


@pytest.mark.slow
@pytest.mark.parametrize("row", REFERENCE["ConditionRescheduling"])
def test_the_reference_figures(row):
    model = PAPER.replace(
        **{k: v for k, v in row.items() if k not in ("rule", "printed", "computed")}
    )
    if "rule" not in row:
        assert exact.solve(model).cost == pytest.approx(row["computed"]["optimum"], rel=1e-3)
        return
    name = "retry-then-force" if "force_level" in row["rule"] else "retry"
    assert exact.rule(model, name, **row["rule"]).cost == pytest.approx(row["computed"], 1e-4)
    assert exact.tune(model, name).cost <= row["computed"] + 1e-4


def test_an_optimum_that_leans_on_the_bound_warns():
    with pytest.warns(exact.BoundWarning, match="max_interval = 70"):
        assert exact.solve(PAPER).active_bound == "max_interval"
    assert exact.solve(ConditionRescheduling.preset("hard")).active_bound is None


def test_a_rule_refuses_an_interval_beyond_the_bound():
    with pytest.raises(InputError, match=r"inspection_interval must be a number from 0\.001 to 70"):
        exact.rule(PAPER, "retry", inspection_interval=71)


@pytest.mark.slow
@pytest.mark.parametrize("interval", [0.3, 9.0, 70.0])
def test_never_maintaining_has_a_closed_form(interval):
    model = PAPER.replace(downtime_cost=30, actions="continuous")

    def working(time):
        return stats.gamma.cdf(200, time, scale=3)

    visits = 1 + working(interval * np.arange(1, 1000)).sum()
    failed_time = interval * visits - integrate.quad(working, 1e-9, 300)[0]
    expected = (1000 + 20 * visits + 30 * failed_time) / (interval * visits)
    rule = exact.rule(model, "run-to-failure", inspection_interval=interval)
    played = exact.evaluate(model, lambda seen: model.action("leave", interval))
    assert rule.cost == pytest.approx(expected, 1e-4)
    assert played.cost == pytest.approx(expected, abs=played.error)


def test_forcing_at_the_first_visit_has_a_closed_form():
    def policy(seen):
        return PAPER.action(np.where(PAPER.read(seen).new, "leave", "force"), 60)

    working = stats.gamma.cdf(200, 60, scale=3)
    assert exact.evaluate(PAPER, policy).cost == pytest.approx(
        (20 + 600 * working + 1000 * (1 - working)) / 60, 1e-12
    )


def test_a_switch_between_cells_is_found():
    model = PAPER.replace(availability=1)
    for threshold in (100.03, 100.11, 100.19):
        rule = exact.rule(model, "retry", threshold=threshold, inspection_interval=40)
        assert exact.evaluate(model, rule).cost == pytest.approx(rule.cost, 1e-5)


@pytest.mark.slow
def test_when_pm_is_costlier_than_failure_it_says_so():
    model = PAPER.replace(pm_cost=2000, downtime_cost=10)
    assert "never pays" in exact.solve(model).notes[0]
    assert exact.tune(model, "retry").cost == pytest.approx(
        exact.tune(model, "run-to-failure").cost, 1e-5
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "fields",
    [
        {"availability": 0},
        {"cm_cost": 200_000},
        {"reschedule_cost": 4},
        {"inspection_cost": 0, "downtime_cost": 40},
        {"shape_rate": 300, "scale": 0.01, "downtime_cost": 20},
        {"shape_rate": 0.02, "scale": 150, "downtime_cost": 20},
    ],
)
def test_awkward_models_are_confirmed_by_simulation(fields):
    model = PAPER.replace(**fields)
    best, rule = exact.solve(model), exact.tune(model, "retry-then-force")
    assert best.error < 1e-3 * best.cost
    assert best.cost <= exact.evaluate(model, rule).cost + best.error
    assert_simulation_agrees(model, best, best.cost, 1_000_000 if "cm_cost" in fields else 50_000)


@pytest.mark.slow
def test_rules_are_right_for_a_machine_that_is_never_free():
    model = ConditionRescheduling.preset("hard", availability=0)
    never = exact.rule(model, "run-to-failure", inspection_interval=0.4)
    idle = exact.rule(model, "retry", threshold=200, inspection_interval=0.4, retry_interval=0.001)
    assert idle.cost == pytest.approx(never.cost, 1e-6)
    for name, interval in ("retry", 10), ("retry-then-force", 20):
        assert exact.tune(model, name).cost <= exact.rule(
            model, name, retry_interval=interval
        ).cost * (1 + 1e-5)
