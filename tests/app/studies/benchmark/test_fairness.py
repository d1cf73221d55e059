"""A table must not set unlike things side by side without saying so."""

import json
from pathlib import Path

import gymnasium as gym
import pytest

import maintgym
from maintgym import exact
from maintgym.studies.benchmark import paper_table


def first_action(env, seed, expected_rate):
    """A learner that checks the rate in its rewards, in its environment and in any copy."""
    for each in env, gym.make(env.spec):
        each.reset(seed=seed)
        _, reward, _, _, info = each.step(0)
        assert reward == pytest.approx(expected_rate * info["elapsed"] - info["cost"])
    return lambda seen: 0


def test_a_learner_that_is_given_the_optimal_rate_is_marked_or_else_is_not_given_it():
    options = {"seeds": 1, "progress": False, "out": "runs"}
    rate = exact.solve("age-rescheduling").cost
    given = maintgym.benchmark("age-rescheduling", first_action, expected_rate=rate, **options)
    assert "first_action (given the rate)" in str(given)
    assert r"^\ddagger" in given.save_table("t.tex").read_text()
    assert given.results[0]["given_optimal_rate"] is True

    equal = maintgym.benchmark(
        "age-rescheduling", first_action, equal_footing=True, expected_rate=0, **options
    )
    assert equal.results[0]["given_optimal_rate"] is False
    assert "given the rate" not in str(equal)


def test_costs_get_a_table_of_their_own():
    row = {"algorithm": "ppo", "exact": True, "at_most": False, "iqm_gap_interval": (0.1, 0.3)}
    gap = row | {"model": "fleet", "iqm_gap": 0.2, "median_gap": 0.2}
    cost = row | {"model": "cracks", "iqm_gap": float("nan"), "median_gap": float("nan")}
    cost |= {"iqm_cost": 49.4, "above_best_known": {0: 4.17}, "median_above_best_known": 4.17}
    gaps, costs, _ = paper_table.table([gap, cost], [], ".tex").split(r"\end{tabular}")
    assert "Gap in" in gaps
    assert "cracks" not in gaps
    assert "Cost & ppo" in costs
    assert "cracks & $49.4$" in costs


def test_a_record_that_lacks_any_key_gives_no_traceback():
    def run():
        return maintgym.benchmark("inspection-planning", "q-learning", 1, **options).results[0]

    options = {"steps": 10, "checkpoints": 0, "out": "runs", "progress": False}
    gaps = run()["gaps"]
    (path,) = Path("runs").glob("inspection-planning-*.json")
    whole = json.loads(path.read_text())
    for key in whole:
        path.write_text(json.dumps({name: value for name, value in whole.items() if name != key}))
        assert run()["gaps"] == gaps, key
