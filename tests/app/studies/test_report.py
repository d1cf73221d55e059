"""What an engineer decides from: the verdict, the curve of cost, and the fit's uncertainty."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize

import maintgym
from maintgym import envs, exact, fit
from maintgym.envs import catalog
from maintgym.explain.presentation import explain
from maintgym.explain.text import as_known
from maintgym.scenarios import origins, preset_notice
from maintgym.studies.sensitivity import sensitivity
from support import ROOT, command

ALWAYS_FREE = envs.AgeRescheduling.preset(availability=1)


def textbook_rate(age, shape=2, scale=50):
    def alive(t):
        return np.exp(-((t / scale) ** shape))

    return (1000 - 800 * alive(age)) / integrate.quad(alive, 0, age)[0]


def test_the_range_within_1_percent_is_the_textbooks():
    best = optimize.minimize_scalar(textbook_rate, (10, 40))
    ends = [
        optimize.brentq(lambda age: textbook_rate(age) - 1.01 * best.fun, *bracket)
        for bracket in ((1, best.x), (best.x, 200))
    ]
    found = sensitivity(ALWAYS_FREE)
    assert (found.best.value, *found.near_best()) == pytest.approx([best.x, *ends], 1e-3)


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("age-rescheduling", "first_attempt"),
        ("condition-rescheduling", "threshold"),
        ("three-state-age", "age_limit"),
    ],
)
def test_the_curve_passes_through_the_tuned_rule(name, parameter):
    model = catalog.find(name).preset("hard")
    found = sensitivity(model)
    rule = exact.tune(model, found.curve.rule)
    assert found.best.cost == pytest.approx(rule.cost, 1e-4)
    assert found.best.value == pytest.approx(rule.parameters[parameter], 0.01)


@pytest.mark.long
def test_the_intervals_of_the_best_age_and_the_saving_cover_the_truth():
    """A true 95% covers fewer than 16 of 20 three times in a thousand."""
    rng, truth, held = np.random.default_rng(0), sensitivity(ALWAYS_FREE).best, []
    for _ in range(20):
        command("init", "age-rescheduling", "s.toml", "--force", "--set", "availability=1")
        fit.lifetimes({"time": 50 * rng.weibull(2, 60)}, "weibull").write("s.toml")
        low, high = sensitivity(maintgym.load_scenario("s.toml")).ends
        held.append(np.less(low, truth) & np.less(truth, high))
        assert high.value < 2 * low.value
    assert np.sum(held, axis=0).min() >= 16


def test_a_fitted_scenarios_report_rounds_merges_and_marks():
    told = command("init", "age-rescheduling", "s.toml", "--set", "availability=1").err
    assert "preset paper: pm_cost, cm_cost" in told
    fit.lifetimes(ROOT / "examples" / "data" / "pumps.csv").write("s.toml")
    assert "# tick = ...  # follows" in Path("s.toml").read_text()
    result = command("compare", "s.toml", "--episodes=2000", "--report=r.html", "--json").json
    low, high = result["uncertainty"]["value"]["interval"]
    assert low < result["rows"][1]["parameters"]["first_attempt"] < high
    page = Path("r.html").read_text()
    assert re.search(
        r"best PM age is from 1,\d\d0 to \d,\d\d0\..*</p>\n.*time about 0\.\d\d\d?\. ", page
    )
    assert "<td>pm_cost</td><td>200</td><td class=unasked>" in page
    assert "<td>availability</td><td>1</td><td>given</td>" in page
    assert "<td>fitted to pumps.csv</td>" in page
    assert "costs within 1% of the best" in page


def test_rules_that_play_alike_share_a_row():
    model = envs.AgeRescheduling.preset(shutdown_cost=10_000)
    page = maintgym.compare(model, episodes=500).report("r.html").read_text()
    assert "<td>retry = retry-then-force" in page


def test_a_fit_clears_a_stale_default_from_an_older_file():
    command("init", "age-rescheduling", "s.toml")
    Path("s.toml").write_text(Path("s.toml").read_text().replace("tick = ...", "tick = 0.5"))
    fit.lifetimes(ROOT / "examples" / "data" / "pumps.csv").write("s.toml")
    assert "tick = 0.5" not in Path("s.toml").read_text()


@pytest.mark.parametrize(
    ("value", "margin", "written"),
    [(2740.3, 700, "2,700"), (0.72361, 0.012, "0.724"), (62.2, 31, "62"), (51234, 9e4, "51,000")],
)
def test_figures_are_rounded_to_what_is_known(value, margin, written):
    assert as_known(value, margin) == written


def test_even_ages_are_given_by_their_spacing():
    life = {"family": "weibull", "shape": 3, "scale": 3000}
    model = envs.AgeRescheduling.preset(lifetime=life, availability=0.5, tick=50)
    plan = {"first_attempt": 1650, "retry_interval": 50}
    unending = exact.rule(model, "retry", **plan)
    assert "ages from 1,650, every 50, stopping" in explain(model, unending.policy)[0]
    forced = explain(model, exact.rule(model, "retry-then-force", **plan, force_age=2000).policy)
    assert "ages from 1,650, every 50 up to 1,950, stopping" in forced[0]
    assert "age 2,000." in forced[1]


@pytest.mark.parametrize(
    ("margins", "words"),
    [(0.9, "confirms this"), (1.1, "just misses"), (-1.1, "just misses"), (4, "rely on neither")],
)
def test_the_verdict_follows_the_interval(margins, words):
    result = maintgym.compare("lot-sizing", episodes=10_000)
    run = result.best.simulation
    moved = replace(result.best, cost=run.cost + margins * (run.interval[1] - run.cost))
    verdict = replace(result, rows=(moved,)).verdict()
    assert words in verdict
    assert ("confirms" in verdict) == (abs(margins) < 1)
    assert "episodes" not in verdict


def test_a_simulation_without_failures_confirms_nothing():
    life = {"family": "weibull", "shape": 8, "scale": 100}
    model = ALWAYS_FREE.replace(lifetime=life, pm_cost=1, cm_cost=3000)
    result = maintgym.compare(model, episodes=1000)
    assert "confirms" not in result.verdict()
    assert re.search("^optimum, retry, .*: Too few failures were seen", str(result), re.MULTILINE)


def test_a_value_that_only_another_preset_has_is_the_users_own():
    sets = "--set=availability=1", "--set=pm_cost=7", "--set=cm_cost=90", "--set=inspection_cost=1"
    command("init", "condition-rescheduling", "s.toml", *sets)
    model = maintgym.load_scenario("s.toml", shape_rate=9, scale=0.03, failure_level=5)
    assert origins(model)["availability"] == "given"
    assert "preset paper: reschedule_cost, shutdown_cost." in preset_notice(model)
