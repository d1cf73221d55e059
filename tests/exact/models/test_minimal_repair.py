"""The age model under minimal repair: Barlow and Hunter's closed form, and simulation."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import maintgym
from maintgym import InputError, envs, exact
from support import assert_simulation_agrees, command, random_policy, vector_of

pytestmark = pytest.mark.slow


def minimal(shape=2.0, **fields):
    life = {"family": "weibull", "shape": shape, "scale": 50}
    return envs.AgeRescheduling.preset(**{"lifetime": life, "repair": "minimal"} | fields)


@pytest.mark.parametrize(("shape", "pm_cost"), [(2, 200), (1.3, 2500), (5, 20), (2.5, 30_000)])
def test_age_rescheduling_has_barlow_and_hunters_optimum(shape, pm_cost):
    model = minimal(shape, pm_cost=pm_cost, availability=1, actions="continuous")
    age = 50 * (pm_cost / 1000 / (shape - 1)) ** (1 / shape)
    rate = pm_cost * shape / (shape - 1) / age
    assert exact.tune(model, "retry").parameters["first_attempt"] == pytest.approx(age, rel=1e-4)
    assert exact.solve(model).cost == pytest.approx(rate, rel=1e-6)


@pytest.mark.parametrize("discount_rate", [0, 0.01])
def test_age_rescheduling_with_minimal_repair_matches_relife(discount_rate):
    policies = pytest.importorskip("relife.policies")
    from relife.lifetime_models import Weibull
    from relife.stochastic_processes import NonHomogeneousPoissonProcess

    process = NonHomogeneousPoissonProcess(Weibull(2.5, 1 / 50))
    peer = policies.NonHomogeneousPoissonAgeReplacementPolicy(process)
    costs = {"cr": 1000, "cp": 200, "discounting_rate": discount_rate}
    age = float(np.squeeze(peer.compute_optimal_ar(**costs)))
    model = minimal(2.5, availability=1, actions="continuous", discount_rate=discount_rate)
    assert exact.tune(model, "retry").parameters["first_attempt"] == pytest.approx(age, rel=1e-3)
    rate = peer.asymptotic_expected_equivalent_annual_cost(ar=age, **costs)
    assert exact.solve(model).cost == pytest.approx(rate, rel=1e-4)


def test_age_rescheduling_discounts_its_minimal_repairs():
    def rate(age):
        repairs = integrate.quad(lambda t: 2 * t / 50**2 * np.exp(-0.02 * t), 0, age)[0]
        return 0.02 * (1000 * repairs + 200 * np.exp(-0.02 * age)) / -np.expm1(-0.02 * age)

    best = optimize.minimize_scalar(rate, bounds=(1, 200)).fun
    model = minimal(availability=1, discount_rate=0.02, actions="continuous")
    assert exact.solve(model).cost == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"availability": 0.3, "discount_rate": 0.01},
        {"availability": 0.6, "lifetime": {"family": "gamma", "shape": 4, "scale": 10}},
    ],
)
def test_age_rescheduling_with_refusals_and_minimal_repair_agrees_with_simulation(fields):
    model = minimal(**fields)
    best, rule = exact.solve(model), exact.tune(model, "retry-then-force")
    played = exact.evaluate(model, rule).cost
    assert best.cost <= played + best.error
    assert_simulation_agrees(model, best, best.cost)
    assert_simulation_agrees(model, rule, played)
    assert_simulation_agrees(model, random_policy(model))
    assert exact.regret(model, rule).losses.sum() == pytest.approx(played - best.cost, abs=1e-5)


@pytest.mark.parametrize("age", [10, 600])
def test_age_rescheduling_draws_a_poisson_number_of_minimal_repairs(age):
    env = vector_of(minimal(max_interval=256), 20_000)
    env.reset(seed=0, options={"state": {"age": age}})
    _, _, ended, _, info = env.step(np.full(20_000, env.model.action("leave", 64)))
    counts, mean = info["cost_cm"] / 1000, ((age + 64) ** 2 - age**2) / 50**2
    assert not ended.any()
    for k in stats.poisson(mean).ppf([0.1, 0.5, 0.9]):
        assert np.mean(counts <= k) == pytest.approx(stats.poisson(mean).cdf(k), abs=0.014)


def test_age_rescheduling_only_repairs_under_a_constant_hazard():
    best = exact.solve(minimal(1, availability=1))
    assert "PM never pays" in best.notes[0]
    assert "mean up to there" not in " ".join(best.notes)
    assert best.cost == pytest.approx(1000 / 50)


def test_age_rescheduling_only_repairs_under_a_falling_hazard_and_says_how_far_it_looked():
    model = minimal(0.8, availability=1)
    best = exact.solve(model)
    assert "PM never pays" in best.notes[0]
    assert "mean up to there" in best.notes[1]
    assert best.cost == pytest.approx(1000 * (model.oldest / 50) ** 0.8 / model.oldest)


def test_age_rescheduling_advises_under_minimal_repair():
    model = minimal(availability=1, pm_cost=4000)
    (unit,) = maintgym.advise(model, {"age": [70]}).machines
    assert (unit.action, unit.when) == ("attempt PM", 30)
    assert unit.risk == pytest.approx(1 - np.exp((70**2 - 100**2) / 50**2))


def test_age_rescheduling_compares_no_rule_whose_repairs_cost_ever_more():
    arguments = "--set repair=minimal --set availability=1 --episodes 2000 --report page.html"
    outcome = command("compare", "age-rescheduling", *arguments.split())
    assert outcome.code == 0, outcome.err
    assert "\noptimum " in outcome.out
    assert "run-to-failure " not in outcome.out


def test_age_rescheduling_refuses_minimal_repair_of_a_bounded_life():
    with pytest.raises(InputError, match="can end at any age"):
        minimal(lifetime={"family": "uniform", "low": 0, "high": 9})
