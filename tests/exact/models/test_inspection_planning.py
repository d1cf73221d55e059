import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from maintgym import InputError, exact
from maintgym.envs import InspectionPlanning
from maintgym.exact.lookup import solver_for
from maintgym.exact.models.inspection_planning import rules
from support import REFERENCE, assert_simulation_agrees, random_policy

PAPER = InspectionPlanning.preset("paper")


def random_model(seed, periods):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 6)
    jumps = np.triu(rng.exponential(0.03, (size, size)), 1)
    return InspectionPlanning(
        demand=rng.uniform(0, 200, periods),
        rates=jumps - np.diag(jumps.sum(axis=1)),
        period_length=rng.uniform(5, 30),
        inspection_cost=rng.uniform(0, 120),
        inspection_time=rng.uniform(0, 2),
        pm_cost=np.sort(rng.uniform(0, 900, size)),
        pm_time=np.sort(rng.uniform(0, 7, size)),
        production_rate=np.sort(rng.uniform(0, 20, size))[::-1],
        repair_cost=rng.uniform(0, 800),
        repair_time=rng.uniform(0, 6),
        backlog_cost=rng.uniform(0, 10),
        discount=rng.choice([1, 0.9]),
        initial_state=rng.integers(size),
        pm_needs_inspection=bool(seed % 2),
        failures=["expected", "sampled"][seed // 2 % 2],
    )


def period_by_matrix_exponential(m):
    """For each starting wear: the law of the closing wear, and that of the count of failures."""
    rates, size, most = np.array(m.rates), m.states, 30
    if m.failures == "expected":
        to_failure = np.append(np.linalg.solve(-rates[:-1, :-1], np.ones(size - 1)), 0)
        counts = -rates[-2, -2] * np.maximum(m.period_length - to_failure, 0)
        return expm(rates * m.period_length), [[(count, 1)] for count in counts]
    repairs = np.outer(rates[:-1, -1], np.eye(size - 1)[-1])
    big = np.kron(np.eye(most), rates[:-1, :-1]) + np.kron(np.eye(most, k=1), repairs)
    law = expm(big * m.period_length)[[*range(size - 1), 2 * size - 3]].reshape(
        size, most, size - 1
    )
    return np.pad(law.sum(axis=1), [(0, 0), (0, 1)]), [
        list(enumerate(row)) for row in law.sum(axis=2)
    ]


def brute_force(m):
    """Every sequence of decisions, carrying the belief along."""
    move, failures = period_by_matrix_exponential(m)

    @functools.cache
    def cost(t, wear, inspected, pm):
        start, stopped = wear * (1 - pm), inspected * m.inspection_time + pm * m.pm_time[wear]

        def made(n):
            return max(m.period_length - stopped - n * m.repair_time, 0) * m.production_rate[start]

        running = sum(
            p * (n * m.repair_cost + m.backlog_cost * max(m.demand[t] - made(n), 0))
            for n, p in failures[start]
        )
        return inspected * m.inspection_cost + pm * m.pm_cost[wear] + running

    @functools.cache
    def seen(t, wear):
        return value(t, np.eye(m.states)[wear], True, True)

    def value(t, belief, inspected, may_pm):
        if t == m.periods:
            return 0
        options = []
        for pm in range(1 + may_pm):
            now = sum(p * cost(t, wear, inspected, pm) for wear, p in enumerate(belief))
            then = move[0] if pm else belief @ move
            blind = value(t + 1, then, False, may_pm and not (pm and m.pm_needs_inspection))
            options.append(
                now + m.discount * min(blind, sum(p * seen(t + 1, w) for w, p in enumerate(then)))
            )
        return min(options)

    return seen(0, m.initial_state)


def every_plan(periods):
    return ["1" + "".join(rest) for rest in itertools.product("01", repeat=periods - 1)]


@pytest.mark.parametrize("row", REFERENCE["InspectionPlanning"])
def test_the_reference_rows(row):
    model, computed = (
        PAPER.replace(demand=row["demand"], initial_state=row["initial_state"]),
        row["computed"],
    )
    fixed = exact.tune(model, "fixed-plan")
    assert fixed.parameters == {"plan": computed["fixed_plan"]}
    assert fixed.cost == pytest.approx(computed["fixed_plan_cost"], abs=1e-4)
    assert exact.solve(model).cost == pytest.approx(computed["optimum"], abs=1e-4)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_the_optimum_equals_brute_force(seed, periods):
    model = random_model(seed, periods)
    assert exact.solve(model).cost == pytest.approx(brute_force(model), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_simulation_agrees_in_every_mode(seed):
    model = random_model(seed, 5)
    assert_simulation_agrees(model, random_policy(model), episodes=50_000)
    assert_simulation_agrees(model, exact.solve(model), episodes=50_000)


@pytest.mark.parametrize(
    ("seed", "periods"), [*((seed, 1 + seed % 7) for seed in range(16)), (17, 9), (18, 12)]
)
def test_the_plan_search_equals_enumeration(seed, periods):
    model = random_model(seed, periods)
    mdp, inspects = solver_for(model).period_mdp, np.arange(4)[:, None] % 2

    @functools.cache
    def values(rest):
        """From the period before the dates `rest`. Plans that end alike share this work."""
        period = periods - 1 - len(rest)
        ahead = values(rest[1:]) if rest else np.zeros(mdp.grid.count(periods))
        options = mdp.action_values(period, model.discount * ahead)
        return np.where(inspects == (rest[:1] == "1"), options, np.inf).min(axis=0)

    best = np.min([values(plan[1:])[1::2] for plan in every_plan(periods)], axis=0)
    found = exact.tune(model, "fixed-plan")
    assert found.details["costs"] == pytest.approx(best, 1e-10)
    assert found.cost == pytest.approx(found.details["bound"]) == best[model.initial_state]
    assert not found.notes


def test_a_search_cut_short_brackets_the_best_plan(monkeypatch):
    model = InspectionPlanning.preset("hard", inspection_cost=700, demand=[450, 580, 300] * 8)
    full = rules.search(solver_for(model))
    assert np.array_equal(full.bounds, full.costs)
    monkeypatch.setattr(rules, "WIDTH", 1)
    cut = exact.tune(model, "fixed-plan")
    assert cut.details["bound"] < full.costs[0] <= cut.cost * (1 + 1e-12)
    assert "cut short" in cut.notes[0]


def test_a_year_of_weeks_is_searched_in_full():
    found = exact.tune(PAPER.replace(demand=np.resize(PAPER.demand, 52)), "fixed-plan")
    assert found.details["bound"] == pytest.approx(found.cost, 1e-12)


def test_the_pm_timing_table_is_the_papers():
    timing = exact.tune(PAPER, "fixed-plan").details["pm_timing"]
    assert timing[1][:3] == [2, 2, 2]
    assert [timing[period] for period in (3, 4, 5, 6)] == [[0, 1, 1, 1, 1]] * 4


@pytest.mark.parametrize("plan", ["011", "101", "011111", "102111", [1, 0, 0.5, 0, 0, 0]])
def test_a_malformed_plan_is_refused(plan):
    with pytest.raises(InputError, match="plan needs a 0 or 1 for each of the 6"):
        exact.rule(PAPER, "fixed-plan", plan=plan)


@pytest.mark.parametrize("failures", ["expected", "sampled"])
def test_nothing_reveals_wear_that_was_not_inspected(failures):
    vec = gym.make_vec("maintgym/InspectionPlanning-v0", 20_000, preset="hard", failures=failures)
    model = vec.model
    vec.reset(seed=0)
    for pm in (False, False, True, False):
        seen = vec.step(np.full(vec.num_envs, model.action(pm=pm)))[0]
        assert np.all(seen == seen[0])
        assert np.all(vec.action_masks() == vec.action_masks()[0])
    found = model.read(vec.step(np.full(vec.num_envs, model.action(inspect=True)))[0]).known_wear
    belief = model.read(model.observe(period=5, since=3)).belief
    assert np.bincount(found, minlength=5) / vec.num_envs == pytest.approx(belief, abs=0.014)


def test_a_machine_that_cannot_fail_costs_one_inspection():
    model = PAPER.replace(rates=np.zeros((5, 5)), demand=[100] * 4)
    assert exact.solve(model).cost == pytest.approx(400)
    assert_simulation_agrees(model, exact.solve(model), episodes=10)
