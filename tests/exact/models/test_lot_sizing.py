import functools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from maintgym import TooLargeError, exact
from maintgym.envs import LotSizing
from maintgym.envs.models.lot_sizing.demand import outcomes
from support import REFERENCE, assert_simulation_agrees, random_policy

PAPER = LotSizing.preset("paper")
FLAWLESS = [[1, 0], [0, 1]]


def area(m, stock, made, demand):
    """The stock curve, integrated numerically."""
    time = (np.arange(4000) + 0.5) / 4000 * m.period_length
    level = stock + np.minimum(m.production_rate * time, made) - demand * time / m.period_length
    return np.maximum(level, 0).mean() * m.period_length


def brute_force(m, horizon=None, planned_lot=None):
    """Every lot, and every unit's wear, one by one."""
    failed, capacity = len(m.transitions) - 1, math.floor(m.production_rate * m.period_length)
    certain = all(isinstance(demand, int) for demand in m.demand)
    stock_area = functools.cache(functools.partial(area, m))
    demands = [list(zip(*(part.tolist() for part in outcomes(d)), strict=True)) for d in m.demand]

    @functools.cache
    def making(t, wear, stock, made, lot):
        if made < lot and wear < failed:
            return sum(
                p * making(t, j, stock, made + 1, lot)
                for j, p in enumerate(m.transitions[wear])
                if p
            )
        return sum(
            p * m.holding_cost * stock_area(stock, made, d)
            + p * m.lost_sale_cost * max(d - stock - made, 0)
            + p * m.discount * value(t + 1, wear, max(stock + made - d, 0))
            for d, p in demands[t % m.periods]
        )

    @functools.cache
    def value(t, wear, stock):
        if t == (horizon or m.periods):
            return 0
        demand = m.demand[t % m.periods]
        least = min(max(demand - stock, 0), capacity) if certain else 0
        room = (
            m.max_inventory + min(outcomes(demand)[0])
            if m.repeat
            else sum(m.demand[t:])
            if certain
            else math.inf
        )
        starts = (
            [(m.cm_cost, {0: 1})]
            if wear == failed
            else [
                (0, {wear: 1}),
                (
                    m.pm_cost,
                    dict(enumerate(m.pm_transitions[wear])) if m.pm_transitions else {0: 1},
                ),
            ]
        )
        return min(
            price
            + np.resize(m.setup_cost, m.periods)[t % m.periods] * (lot > 0)
            + sum(p * making(t, start, stock, 0, lot) for start, p in law.items())
            for price, law in starts
            for lot in range(least, max(least, min(capacity, room - stock)) + 1)
            if planned_lot is None or lot == planned_lot(t, stock)
        )

    return value(0, m.initial_state, m.initial_inventory)


def random_model(seed, random_demand=False, **fields):
    rng = np.random.default_rng(seed)
    states, periods = rng.integers(2, 5), rng.integers(1, 5)
    demand = rng.integers(0, 6, periods).tolist()
    if random_demand:
        demand = [rng.dirichlet(np.ones(d + 1)) for d in demand]
    defaults = {
        "demand": demand,
        "transitions": [*rng.dirichlet([3] * (states - 1) + [1], states - 1), np.eye(states)[-1]],
        "pm_transitions": rng.dirichlet(np.ones(states - 1) / 2, states - 1) if seed % 2 else None,
        "production_rate": rng.uniform(0.4, 2.5),
        "period_length": rng.uniform(1, 3),
        "setup_cost": rng.uniform(0, 9, periods),
        **dict(
            zip(
                ("holding_cost", "lost_sale_cost", "pm_cost", "cm_cost"),
                rng.random(4) * (2, 30, 6, 40),
                strict=True,
            )
        ),
        "initial_state": rng.integers(states),
        "initial_inventory": rng.integers(4),
        "discount": rng.choice([1, 0.9]),
    }
    return LotSizing(**{**defaults, **fields})


def test_the_reference_optimum_and_policy():
    (first, *cells), best = REFERENCE["LotSizing"], exact.solve(PAPER)
    assert best.cost == pytest.approx(first["computed"]["optimum"], abs=5e-5)
    for cell in cells:
        seen = PAPER.observe(period=cell["period"] - 1, wear=cell["wear"], stock=cell["inventory"])
        decision = PAPER.decision(best.policy(seen))
        assert f"{decision.lot}{'P' * int(decision.pm)}" == cell["computed"], cell


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans())
def test_the_optimum_equals_brute_force(seed, random_demand):
    model = random_model(seed, random_demand)
    best = exact.solve(model)
    assert best.cost == pytest.approx(brute_force(model), rel=1e-6, abs=1e-5)
    assert exact.evaluate(model, best).cost == pytest.approx(best.cost, 1e-12)
    assert all(exact.tune(model, name).cost >= best.cost - 1e-9 for name in exact.rules(model))


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans())
def test_the_infinite_horizon_optimum_is_the_limit_of_long_horizons(seed, random_demand):
    model = random_model(seed, random_demand, repeat=True, discount=0.6, max_inventory=5)
    best, policy = exact.solve(model), random_policy(model)
    assert best.cost == pytest.approx(brute_force(model, horizon=36), rel=1e-6, abs=1e-5)
    assert exact.evaluate(model, best).cost == pytest.approx(best.cost, 1e-10)
    regret = exact.regret(model, policy)
    assert regret.losses.sum() == pytest.approx(regret.cost - best.cost, abs=1e-8)
    assert_simulation_agrees(model, policy, episodes=20_000)


@pytest.mark.parametrize("seed", range(6))
def test_simulation_agrees_on_random_models(seed):
    model = random_model(seed, random_demand=seed > 2)
    assert_simulation_agrees(model, random_policy(model), episodes=50_000)


@pytest.mark.slow
def test_a_million_episodes_agree():
    assert_simulation_agrees(PAPER, exact.solve(PAPER), episodes=1_000_000)


def test_a_discount_near_1_is_still_exact():
    model = PAPER.replace(repeat=True, discount=0.9999)
    best = exact.solve(model)
    assert best.error < 1e-6 * best.cost
    assert exact.evaluate(model, best).cost == pytest.approx(best.cost, 1e-9)
    assert exact.tune(model, "separate").cost > best.cost


def test_a_binding_stock_cap_is_reported():
    with pytest.warns(exact.BoundWarning, match="max_inventory = 2"):
        exact.solve(PAPER.replace(repeat=True, discount=0.95, max_inventory=2))


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 120)), min_size=1, max_size=9))
def test_it_reduces_to_wagner_whitin(periods):
    demand, setup = zip(*periods, strict=True)
    cheapest = [0]
    for end in range(1, len(demand) + 1):
        cheapest.append(
            min(
                cheapest[t]
                + setup[t] * any(demand[t:end])
                + sum(k * d for k, d in enumerate(demand[t:end]))
                for t in range(end)
            )
        )
    model = PAPER.replace(
        demand=demand, setup_cost=setup, transitions=FLAWLESS, production_rate=1e10, period_length=1
    )
    # Each unit is also held for half of the period that it is sold in.
    expected = pytest.approx(cheapest[-1] + sum(demand) / 2, abs=1e-4)
    assert exact.solve(model).cost == expected
    assert exact.tune(model, "separate").cost == expected


@pytest.mark.parametrize(
    ("fields", "cost"),
    [
        ({"demand": [0, 0, 0]}, 0),
        ({"demand": [0], "initial_state": 7}, 1000),
        ({"demand": [30, 25], "transitions": FLAWLESS}, 2 * 150 + 15 * 500),
        ({"demand": [10], "transitions": FLAWLESS}, 150 + 25),
        ({"demand": [10], "transitions": [[0, 1], [0, 1]]}, 150 + 9 * 500 + 0.25),
        (
            {"initial_inventory": 1000},
            sum(10 * (1000 - sum(PAPER.demand[:t]) - d / 2) for t, d in enumerate(PAPER.demand)),
        ),
    ],
)
def test_edge_cases_by_hand(fields, cost):
    model = PAPER.replace(**fields)
    assert exact.solve(model).cost == pytest.approx(cost)
    assert exact.evaluate(model, exact.solve(model)).gap == pytest.approx(0)
    assert_simulation_agrees(model, exact.solve(model), episodes=10)


def test_one_period_of_random_demand_is_a_newsvendor():
    law, lots = stats.poisson(6), np.arange(21)
    model = PAPER.replace(demand=[law], transitions=FLAWLESS, setup_cost=0, lost_sale_cost=40)
    costs = [
        sum(law.pmf(d) * (area(model, 0, q, d) + 40 * max(d - q, 0)) for d in range(45))
        for q in lots
    ]
    assert exact.solve(model).cost == pytest.approx(min(costs), 1e-6)
    assert model.masks(model.observe(period=0)).all()


def test_explicit_defaults_change_nothing():
    perfect = PAPER.replace(pm_transitions=np.eye(8)[[0] * 8])
    useless = PAPER.replace(pm_transitions=np.eye(8))
    assert exact.solve(perfect).cost == exact.solve(PAPER).cost
    assert exact.solve(useless).cost == pytest.approx(exact.solve(PAPER.replace(pm_cost=1e9)).cost)


def test_separate_is_the_best_pm_for_the_failure_free_lots():
    model = PAPER.replace(
        demand=[3, 2, 4],
        transitions=[[0.7, 0.25, 0.05], [0, 0.6, 0.4], [0, 0, 1]],
        pm_cost=200,
        setup_cost=37,
    )
    blind = model.replace(transitions=FLAWLESS)
    plan = exact.solve(blind).policy

    def planned_lot(period, stock):
        return blind.decision(plan(blind.observe(period=period, stock=stock))).lot

    separate = exact.tune(model, "separate").cost
    assert separate == pytest.approx(brute_force(model, planned_lot=planned_lot))
    assert separate > exact.solve(model).cost


def test_a_model_too_large_is_refused_with_its_size():
    with pytest.raises(TooLargeError, match=r"[\d,]+ states by 40,002 actions"):
        exact.solve(PAPER.replace(demand=[10_000] * 50, production_rate=2000))
