"""Stated errors against much finer grids, and what the tick costs, on random instances."""

import re

import numpy as np
import pytest

from maintgym import exact
from maintgym.envs import AgeRescheduling, ConditionRescheduling, ThreeStateAge
from maintgym.exact.lookup import solver_for
from support import command

FAMILIES = {
    "weibull": lambda u, s: {"shape": 1 + 7 * u, "scale": s},
    "gamma": lambda u, s: {"shape": 1 + 9 * u, "scale": s / 4},
    "normal": lambda u, s: {"mean": s, "sd": s * (0.03 + u / 2)},
    "lognormal": lambda u, s: {"shape": 0.1 + u / 2, "scale": s},
    "exponential": lambda u, s: {"scale": s},
    "beta": lambda u, s: {"a": 1 + 4 * u, "b": 3 - 2 * u},
    "uniform": lambda u, s: {"low": s * u, "high": s * (2 - u)},
    "scipy.weibull_min": lambda u, s: {"c": 1 + u, "loc": s * u, "scale": s},
    "scipy.triang": lambda u, s: {"c": u, "loc": s / 2, "scale": s},
}
KINKED = AgeRescheduling(
    lifetime={"family": "uniform", "low": 3.738, "high": 12.006},
    availability={"family": "beta", "a": 5.25, "b": 1.07},
    pm_cost=84.66,
    cm_cost=3671,
    reschedule_cost=12.68,
    shutdown_cost=51.06,
    actions="continuous",
)
HURRIED = AgeRescheduling.preset(
    lifetime={"family": "weibull", "shape": 8, "scale": 50},
    availability=0.2,
    reschedule_cost=1,
    shutdown_cost=900,
)


def spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def law(rng, family):
    return {"family": family, **FAMILIES[family](rng.random(), spread(rng, 0.5, 2))}


def prices(rng):
    probability = {"family": "beta", "a": spread(rng, 0.7, 8), "b": spread(rng, 0.3, 8)}
    return {
        "availability": [1, rng.uniform(0.1, 1), probability][rng.integers(3)],
        "pm_cost": 100,
        "cm_cost": spread(rng, 150, 10_000),
        "reschedule_cost": spread(rng, 2, 50),
        "shutdown_cost": spread(rng, 20, 2000),
    }


def finer(model):
    """A solver with three times the cells, waits or knots, and twice the decision ages."""
    usual = solver_for(model)
    more = {"most_ages": 2 * usual.most_ages} if hasattr(usual, "most_ages") else {}
    return type("Finer", (type(usual),), more)(model, 3)


def assert_within_its_error(model, rules):
    best, fine = exact.solve(model), finer(model)
    assert abs(fine.evaluate(best.policy).cost - best.cost) <= best.error
    rivals = [fine.solution, *(exact.evaluate(model, exact.tune(model, name)) for name in rules)]
    assert best.cost - best.error <= min(rival.cost for rival in rivals)
    assert best.error < 5e-4 * best.cost or "known only to" in " ".join(best.notes)


def test_a_kink_in_the_lifetime_is_on_the_grid():
    assert_within_its_error(KINKED, ["retry-then-force"])
    assert exact.solve(KINKED).error < 2e-5 * exact.solve(KINKED).cost


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_age_rescheduling_errors_hold(family):
    rng = np.random.default_rng(list(FAMILIES).index(family))
    model = AgeRescheduling(lifetime=law(rng, family), **prices(rng), actions="continuous")
    assert_within_its_error(model, ["retry"])


@pytest.mark.long
@pytest.mark.parametrize("family", ["weibull", "lognormal", "uniform", "scipy.weibull_min"])
def test_three_state_age_errors_hold(family):
    rng = np.random.default_rng(list(FAMILIES).index(family))
    model = ThreeStateAge(
        shift=law(rng, family),
        failure_after_shift=law(rng, family),
        direct_failure=law(rng, "weibull"),
        clock=str(rng.choice(["shift", "age"])),
        in_control_cost=10,
        out_of_control_cost=spread(rng, 10, 3000),
        pm_cost=100,
        cm_cost=spread(rng, 150, 10_000),
        actions="continuous",
    )
    assert_within_its_error(model, ["age-limit"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_condition_rescheduling_errors_hold(seed):
    rng = np.random.default_rng(seed)
    shape = spread(rng, 3, 200)
    model = ConditionRescheduling(
        shape_rate=shape,
        scale=1 / shape,
        failure_level=1,
        inspection_cost=spread(rng, 0.5, 30),
        downtime_cost=spread(rng, 100, 10_000),
        actions=["discrete", "continuous"][seed % 2],
        **prices(rng) | {"availability": rng.uniform(0.1, 1)},
    )
    assert_within_its_error(model, [])
    assert exact.solve(model).error < 5e-4 * exact.solve(model).cost


def test_only_a_proven_bound_is_called_so():
    assert exact.bound("lot-sizing").proven
    assert exact.bound("fleet").proven
    assert not exact.bound(KINKED).proven
    assert "no proof" in exact.bound(KINKED).method


@pytest.mark.parametrize("model", [HURRIED, ConditionRescheduling.preset(reschedule_cost=60)])
def test_a_costly_tick_is_named_with_the_one_that_recovers_it(model):
    best, free = exact.solve(model), exact.solve(model.replace(actions="continuous"))
    loss, tick = re.search(r"costs (\S+)% more .* tick = (\S+),", best.notes[-1]).groups()
    assert float(loss) == pytest.approx(100 * (best.cost / free.cost - 1), abs=0.1)
    mended = exact.solve(model.replace(tick=float(tick)))
    assert mended.cost < 1.005 * free.cost
    assert "whole ticks" not in " ".join(mended.notes)


def test_the_commands_say_what_the_tick_costs_and_when_to_retry_at_once(tmp_path):
    changed = "availability", "reschedule_cost", "shutdown_cost"
    fields = [f"--set={name}={getattr(HURRIED, name)}" for name in changed]
    arguments = "age-rescheduling", "--set=lifetime.shape=8", *fields
    compared = command("compare", *arguments, "--episodes=1000", "--report=r.html").out
    for words in command("solve", *arguments).out, compared, (tmp_path / "r.html").read_text():
        assert "Waiting in whole ticks of" in words
    assert re.search(r"retry: first_attempt \S+, retry at once", compared)


def test_a_cheap_tick_gets_no_note():
    outcome = command("solve", "age-rescheduling")
    assert outcome.code == 0, outcome.err
    assert "whole ticks" not in outcome.out
