"""Comparisons, advice, sweeps, benchmarks and the commands, under `max_failures`."""

import math
from pathlib import Path

import pytest

import maintgym
from maintgym import envs, exact
from support import command

LOTS = envs.LotSizing.preset(max_failures=0.3)
LIFE = {"family": "weibull", "shape": 2.5, "scale": 100}
AGES = envs.AgeRescheduling.preset(lifetime=LIFE, availability=1, tick=5, max_failures=0.001)


def test_a_cheap_policy_over_the_limit_saves_nothing():
    result = maintgym.compare(LOTS, current=exact.solve("lot-sizing"), episodes=500)
    assert [row.name for row in result.rows[:2]] == ["optimum", "deterministic"]
    assert [row.name for row in result.rows if not row.feasible] == ["separate", "current"]
    (line,) = [line for line in str(result).splitlines() if line.startswith("current ")]
    assert "over the limit" in line
    assert line.endswith("1.2381")
    assert "The current policy is over the limit" in result.verdict()
    assert "saves" not in result.verdict()
    assert "does as well" not in result.verdict()
    assert result.to_dict()["rows"][-1]["gap"] == math.inf


@pytest.mark.slow
def test_a_report_describes_the_deterministic_policy_and_draws_the_frontier():
    current = exact.rule(AGES, "retry", first_attempt=50, retry_interval=5)
    page = maintgym.compare(AGES, current=current, episodes=500).report("r.html").read_text()
    assert "Do PM at age 20" in page
    assert "tosses a coin" in page
    assert "Cost against failures" in page


def test_advice_follows_a_deterministic_policy_and_says_what_that_adds():
    best = exact.solve(AGES)
    for policy in None, best:
        advice = maintgym.advise(AGES, [{"name": "pump", "age": 5}], policy)
        assert advice.machines[0].when == 15
        assert f"adds {best.deterministic.cost - best.cost:.3g}" in " ".join(advice.notes)


def test_advice_near_the_horizon_is_checked_at_the_limits_price():
    fleet = envs.Fleet.preset(machines=2, periods=8, max_failures=0.1)
    machines = {"name": ["a", "b"], "wear": [3, 3], "period": [7, 7]}
    early = maintgym.advise(fleet.replace(max_failures=None), machines).machines
    assert [machine.when for machine in early] != [0, 0]
    assert [machine.when for machine in maintgym.advise(fleet, machines).machines] == [0, 0]


@pytest.mark.slow
def test_a_sweep_over_the_limit_gives_the_frontier_and_the_current_policy():
    options = "--vary max_failures=0.6,0.3 --current lot-for-lot --parameter pm_threshold=4"
    outcome = command(
        "sweep", "lot-sizing", *options.split(), "--workers", 1, "--plot", "s.svg", "--json"
    )
    rows = {(row["max_failures"], row["policy"]): row for row in outcome.json["rows"]}
    assert rows[0.3, "optimum"]["cost"] == pytest.approx(3957.844, abs=1e-3)
    assert rows[0.3, "optimum"]["failures"] == pytest.approx(0.3)
    assert (rows[0.3, "current"]["feasible"], rows[0.3, "current"]["gap"]) == (False, "inf")
    assert "expected failures" in Path("s.svg").read_text()


def test_solve_gives_the_price_and_the_failures():
    found = command("solve", "lot-sizing", "--set", "max_failures=0.3", "--json").json
    best = exact.solve(LOTS)
    assert (found["price"], found["failures"]) == (best.price, pytest.approx(0.3))
    assert found["deterministic_cost"] == best.deterministic.cost
    assert found["words"]
    refused = command("solve", "lot-sizing", "--set", "max_failures=0.01")
    assert (refused.code, "0.097643" in refused.err) == (2, True)


@pytest.mark.slow
def test_a_benchmark_shows_a_learner_that_ignores_the_limit_as_over_it():
    options = "--set max_failures=0.1 --algorithm q-learning --seeds 0 --steps 2000 --workers 1"
    outcome = command("benchmark", "lot-sizing", *options.split(), "--setting", "rounds=20")
    assert outcome.code == 0, outcome.err
    assert "over the limit" in outcome.out
    assert "median failures" in outcome.out
    assert "inf%" not in outcome.out
