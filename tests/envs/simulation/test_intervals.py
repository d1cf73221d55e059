"""The simulation's interval, where a few costly failures make up the spread."""

import re

import numpy as np
import pytest
from scipy import stats

import maintgym
from maintgym import envs, exact
from maintgym.envs.simulation.intervals import Tally

WEAR_OUT = {"family": "weibull", "shape": 8, "scale": 100}
RARE = {
    "age": envs.AgeRescheduling.preset(lifetime=WEAR_OUT, availability=1, pm_cost=1, cm_cost=3000),
    "condition": envs.ConditionRescheduling.preset(
        availability=1, pm_cost=1, cm_cost=3000, inspection_cost=0.5, downtime_cost=5
    ),
    "three states": envs.ThreeStateAge(
        **dict.fromkeys(["shift", "failure_after_shift", "direct_failure"], WEAR_OUT),
        in_control_cost=0,
        out_of_control_cost=100,
        pm_cost=1,
        cm_cost=3000,
    ),
    "fleet": envs.Fleet(
        machines=2,
        periods=3,
        crews=2,
        transitions=[[0.99998, 0.00002], [0, 1]],
        running_cost=[1, 1],
        pm_cost=1,
        repair_cost=30_000,
        setup_cost=0,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RARE)
def test_the_interval_holds_its_level(name):
    """A true 95% covers fewer than 52 of 60 three times in a thousand. The normal one covers 26."""
    model = RARE[name]
    policy = exact.tune(model, "run-to-failure") if name == "fleet" else exact.solve(model)
    cost = exact.evaluate(model, policy).cost
    runs = [maintgym.simulate(model, policy, 10_000, seed) for seed in range(60)]
    assert sum(run.interval[0] <= cost <= run.interval[1] for run in runs) >= 52
    assert all("Too few failures were seen" in run.notes[0] for run in runs)


def test_the_episodes_that_the_note_asks_for_would_do():
    model = RARE["age"]
    best = exact.solve(model)
    (note,) = maintgym.simulate(model, best, 100_000).notes
    needed = int(re.search(r"About ([\d,]+) episodes", note)[1].replace(",", ""))
    assert maintgym.simulate(model, best, needed, seed=1).notes == ()


def tallied(model, kind, costs):
    totals, tally = np.zeros((3 + len(model.cost_kinds), len(costs))), Tally(model)
    totals[0], totals[1], totals[2 + model.cost_kinds.index(kind)] = costs, 1, costs
    for part in np.array_split(totals, 7, axis=1):
        tally.add(part)
    return tally.uncertainty()


@pytest.mark.parametrize("failures", [0, 1, 4, 100])
def test_equal_rare_failures_get_the_exact_poisson_interval(failures):
    count = 1_000_000
    found = tallied(RARE["age"], "cm", 3000 * (np.arange(count) < failures))
    low = stats.chi2.ppf(0.025, 2 * failures) / 2 if failures else 0
    high = stats.chi2.ppf(0.975, 2 * failures + 2) / 2
    assert np.array(found.interval) * count / 3000 == pytest.approx([low, high], 1e-3)


@pytest.mark.parametrize("count", [2, 3000])
def test_an_even_spread_gets_students_interval(count):
    costs = 50 + np.linspace(-9, 9, count)
    found = tallied(RARE["age"], "cm", costs)
    expected = stats.t.interval(0.95, count - 1, 50, stats.sem(costs))
    assert (*found.interval, found.stderr) == pytest.approx((*expected, stats.sem(costs)), 1e-9)
    assert found.notes == ()


def test_the_presets_need_no_caveat():
    for name in "age-rescheduling", "condition-rescheduling", "lot-sizing", "fleet":
        run = maintgym.simulate(name, exact.solve(name), 20_000)
        assert run.notes == ()
        assert np.ptp(run.interval) == pytest.approx(2 * 1.96 * run.stderr, 0.05)
