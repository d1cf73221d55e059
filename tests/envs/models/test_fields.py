import numpy as np
import pytest
from scipy import stats

from maintgym import InputError, TooLargeError
from maintgym.envs import (
    AgeRescheduling,
    ConditionRescheduling,
    Fleet,
    InspectionPlanning,
    LotSizing,
    ThreeStateAge,
)


@pytest.mark.parametrize(
    ("model", "fields", "message"),
    [
        (LotSizing, {"transitions": [[0.5, 0.4], [0, 1]]}, "transitions: row 0 sums to 0.9"),
        (
            LotSizing,
            {"transitions": [[0.5, 0.5], [1, 0]]},
            "transitions: the last state is failure",
        ),
        (LotSizing, {"transitions": [[1.5, -0.5], [0, 1]]}, r"transitions\[0\]\[0\]"),
        (LotSizing, {"demand": [1, 2.5]}, r"demand\[1\]: should be a whole number"),
        (LotSizing, {"demand": 5}, "demand: should be a list"),
        (LotSizing, {"demand": []}, "demand: should have 1 or more entries"),
        (LotSizing, {"demand": [-1]}, r"demand\[0\]: [^;]*not -1\.$"),
        (LotSizing, {"demand": [{1: 0.5, 2: 0.4}]}, "probabilities sum to 0.9"),
        (LotSizing, {"setup_cost": [1, 2]}, "setup_cost has 2 entries for 10 periods"),
        (LotSizing, {"repeat": True}, "discount below 1"),
        (LotSizing, {"initial_state": 8}, "initial_state must be a state from 0 to 7"),
        (LotSizing, {"pm_transitions": np.eye(3)}, "pm_transitions needs 8 rows"),
        (AgeRescheduling, {"lifetime": {"family": "weibul"}}, "lifetime.*Did you mean 'weibull'"),
        (AgeRescheduling, {"lifetime": {"family": "gamma", "shape": 2}}, "takes shape and scale"),
        (AgeRescheduling, {"lifetime": {"family": "normal", "mean": 1, "sd": 0}}, "sd must be"),
        (AgeRescheduling, {"lifetime": stats.pareto(0.9)}, "lifetime.*no finite mean"),
        (AgeRescheduling, {"lifetime": stats.uniform(-5, 1)}, "lifetime.*no mass"),
        (AgeRescheduling, {"lifetime": stats.poisson(3)}, "lifetime.*continuous"),
        (AgeRescheduling, {"availability": 1.2}, "availability: must be a probability"),
        (AgeRescheduling, {"tick": 5, "max_interval": 2}, "max_interval .* shorter than tick"),
        (AgeRescheduling, {"actions": "smooth"}, "actions: should be 'discrete' or"),
        (ThreeStateAge, {"clock": "wall"}, "clock: should be 'shift' or 'age'"),
        (InspectionPlanning, {"rates": [[-1, 0.9], [0, 0]]}, "rates: row 0 sums to -0.1"),
        (InspectionPlanning, {"pm_time": [0, 1]}, "pm_time needs one entry for each of the 5"),
        (Fleet, {"running_cost": [0, 1]}, "running_cost has 2 entries for machine 1"),
        (Fleet, {"pm_cost": [1] * 5}, "pm_cost lists 5 machines"),
    ],
)
def test_a_bad_field_is_named(model, fields, message):
    with pytest.raises(InputError, match=message):
        model.preset(**fields)


@pytest.mark.parametrize(
    ("model", "fields", "message"),
    [
        (LotSizing, {"demand": range(10**12)}, "demand has 1,000,000,000,000 entries"),
        (LotSizing, {"demand": [10**6], "production_rate": 1e9}, "Lots reach 1,000,000 units"),
        (ConditionRescheduling, {"tick": 1e-9}, "max_interval / tick gives .* waits"),
        (InspectionPlanning, {"period_length": 1e9}, "rates give .* changes of state"),
    ],
)
def test_oversized_input_is_refused_at_once(model, fields, message):
    with pytest.raises(TooLargeError, match=f"{message}.*limit"):
        model.preset(**fields)


def test_a_missing_field_is_named():
    with pytest.raises(InputError, match="lifetime: is missing"):
        AgeRescheduling(availability=1, pm_cost=1, cm_cost=2, reschedule_cost=0, shutdown_cost=0)


def test_the_tick_follows_the_life_unless_it_is_given():
    model = ConditionRescheduling.preset()
    assert (model.tick, model.max_interval) == (1, 70)
    assert model.replace(shape_rate=100).tick == 0.01
    assert model.replace(tick=2).replace(shape_rate=0.5).tick == 2


@pytest.mark.parametrize(
    ("given", "law"),
    [
        ({"family": "normal", "mean": 5, "sd": 10}, stats.truncnorm(-0.5, np.inf, 5, 10)),
        ({"family": "normal", "mean": -20, "sd": 10}, stats.truncnorm(2, np.inf, -20, 10)),
        ({"family": "lognormal", "mu": 1, "sigma": 0.5}, stats.lognorm(0.5, scale=np.e)),
        ({"family": "weibull", "shape": 3, "scale": 2}, stats.weibull_min(3, scale=2)),
        ({"family": "exponential", "rate": 4}, stats.expon(scale=0.25)),
        ({"family": "uniform", "low": 2, "high": 5}, stats.uniform(2, 3)),
        (stats.fisk(4, 1, scale=9), stats.fisk(4, 1, 9)),
    ],
)
def test_lifetimes_are_truncated_to_positive_ages(given, law):
    model = AgeRescheduling.preset(lifetime=given)
    lifetime, shares = AgeRescheduling(**model.to_dict()).lifetime, np.array([0.01, 0.5, 0.99])
    assert lifetime.ppf(shares) == pytest.approx(law.ppf(shares))
    assert lifetime.sf(law.ppf(shares)) == pytest.approx(1 - shares)
    assert stats.kstest(lifetime.sample(np.random.default_rng(0), 20_000), law.cdf).pvalue > 1e-4


def test_a_distribution_of_ones_own_works_but_cannot_be_stored():
    model = AgeRescheduling.preset(lifetime=stats.rv_histogram(([1, 3], [10, 20, 30]))())
    assert model.lifetime.sf(20) == pytest.approx(0.75)
    with pytest.raises(InputError, match="cannot be stored"):
        model.to_dict()
