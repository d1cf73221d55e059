"""Results claim no more than the records show, and say what a change would save."""

import csv
import datetime as dt
import io
import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import maintgym
from maintgym import InputError, envs, exact, fit
from maintgym.envs.files.fits import fits_of
from maintgym.explain.presentation import explain
from support import RECORDS, ROOT, command

WORK_ORDERS = ROOT / "examples" / "data" / "work_orders.csv"


def always_free(result, pm_cost=1500, cm_cost=9000):
    costs = f"--set=pm_cost={pm_cost}", f"--set=cm_cost={cm_cost}"
    command("init", "age-rescheduling", "s.toml", "--set=availability=1", *costs)
    result.write("s.toml")
    return maintgym.load_scenario("s.toml")


@pytest.fixture
def pumps():
    columns = {"start": "Installed", "end": "Removed", "event": "Type", "failure": "CM"}
    return always_free(fit.lifetimes(WORK_ORDERS, "weibull", as_of="2025-06-30", **columns))


def test_an_exponential_that_wins_by_a_hair_does_not_rule_out_pm():
    result = fit.lifetimes(RECORDS / "seven_failures.csv")
    assert result.distribution["family"] == "exponential"
    compared = maintgym.compare(always_free(result), episodes=500)
    low, high = compared.to_dict()["uncertainty"]["saving"]["interval"]
    assert low == 0
    assert 0.44 < high < 0.6  # the Weibull alone gives 45%
    assert "may still save" in compared.verdict()
    for said in (exact.solve("s.toml"), maintgym.advise("s.toml", {"age": [600]})):
        assert any("PM may still pay" in note for note in said.notes)


@pytest.mark.parametrize(
    "options", [{"event": "cause", "failure": "bearing"}, {"where": {"cause": "bearing"}}]
)
def test_a_fit_of_one_cause_says_that_the_others_are_left_out(options):
    rows = list(csv.DictReader((RECORDS / "two_modes.csv").read_text().splitlines()))
    records = {"time": [row["time"] for row in rows], "cause": [row["mode"] for row in rows]}
    result = fit.lifetimes(records, "weibull", **options)
    assert result.distribution["shape"] == pytest.approx(4.1048, 1e-4)
    assert any("failures by seal are left out" in w for w in result.warnings)


def test_a_few_weak_units_are_warned_of_and_run_to_failure():
    result = fit.lifetimes(RECORDS / "few_weak_units.csv")
    assert any("a weak 0.79% " in warning for warning in result.warnings)
    model = always_free(result)
    assert explain(model, exact.solve(model).policy)[0].startswith("Never maintain")
    with pytest.raises(InputError, match="tail so heavy"):
        fit.lifetimes(RECORDS / "few_weak_units.csv", "lognormal").write("s.toml")


@pytest.mark.parametrize(
    "law", [stats.invweibull(0.4), stats.invweibull(0.45), stats.lognorm(12.9)]
)
def test_a_lifetime_with_no_usable_mean_is_not_solved(law):
    with pytest.raises(InputError, match="no finite mean"):
        exact.solve(envs.AgeRescheduling.preset(lifetime=law))


@pytest.mark.long
def test_where_nothing_ages_the_advice_is_the_same_at_every_age():
    model = maintgym.load_scenario(RECORDS / "delay_time.toml")

    def rate(interval):  # Christer's delay-time model, in which each inspection renews
        def shifted(time):
            return 60 / 340 * (math.exp(-time / 400) - math.exp(-time / 60))

        alive = math.exp(-interval / 400) + shifted(interval)
        length = integrate.quad(lambda t: math.exp(-t / 400) + shifted(t), 0, interval)[0]
        return (100 * alive + 1000 * shifted(interval) + 10_000 * (1 - alive)) / length

    rule = exact.tune(model, "periodic-inspection")
    assert rule.parameters["interval"] == pytest.approx(27.7, abs=0.05)
    assert rule.cost == pytest.approx(rate(rule.parameters["interval"]), 1e-5)
    ages = [0, 2900, 7300]
    advice = maintgym.advise(model, {"age": ages, "clean_age": ages})
    assert {(m.action, round(m.when)) for m in advice.machines} == {("inspect", 28)}
    assert "Do PM" not in " ".join(explain(model, exact.solve(model).policy))


def test_advice_from_a_thin_grid_says_so():
    model = envs.AgeRescheduling.preset("hard")
    (warning,) = maintgym.advise(model, {"name": ["new", "old"], "age": [5, 1400]}).warnings
    assert "as old as old." in warning


def test_advice_that_the_horizon_decides_says_so():
    def advice(period):
        machines = {"name": list("abcd"), "wear": [1, 0, 0, 0], "period": [period] * 4}
        return maintgym.advise(RECORDS / "short_horizon.toml", machines)

    assert re.search(
        "horizon decides the advice for a.* a would get: .*PM now", advice(9).warnings[0]
    )
    assert advice(0).machines[0].when == 0


@pytest.mark.slow
def test_the_interval_of_a_saving_from_a_wear_fit_holds_that_saving():
    costs = {"inspection": 1500, "pm": 20_000, "cm": 400_000, "downtime": 100_000}
    sets = [f"--set={kind}_cost={cost}" for kind, cost in costs.items()]
    command("init", "condition-rescheduling", "s.toml", "--set=availability=1", *sets)
    columns = {"unit": "CML", "time": "Year", "level": "Thickness"}
    fit.wear(RECORDS / "wall_thickness.csv", failure_level=7.5, **columns).write("s.toml")
    saving = maintgym.compare("s.toml", episodes=500).to_dict()["saving"]
    assert saving["share_interval"][0] < saving["share"] < saving["share_interval"][1]


def test_a_report_measures_from_the_current_policy_and_hides_refusals(pumps):
    current = "--current=retry", "--parameter=first_attempt=400"
    result = command(
        "compare", "s.toml", *current, "--episodes=20000", "--report=r.html", "--json"
    ).json
    life = stats.weibull_min(2.9369, scale=492.11)

    def rate(age):
        return (1500 + 7500 * life.cdf(age)) / integrate.quad(life.sf, 0, age)[0]

    best = min(range(10, 400, 10), key=rate)
    assert result["saving"]["a_year"] == pytest.approx(365.25 * (rate(400) - rate(best)), 1e-3)
    page = re.sub('src="data[^"]*"', "", Path("r.html").read_text())
    share = 1 - rate(best) / rate(400)
    assert f"lead>Do PM at age {best} days. It saves {share:.0%} on the current policy." in page
    failures = re.search(r"Failures a year.*?<td>current</td><td>([\d.]+)", page, re.S)[1]
    expected = 365.25 * life.cdf(400) / integrate.quad(life.sf, 0, 400)[0]
    assert float(failures) == pytest.approx(expected, 0.05)
    assert "The fit of lifetime to work_orders.csv</h2>" in page
    assert not re.search("refus|reschedule|shutdown|retry", page)


def test_a_stored_fit_keeps_its_rivals_and_its_curve():
    (stored,) = fits_of(
        maintgym.load_scenario(ROOT / "tests/stored/format-3/age-rescheduling.toml")
    )
    assert list(stored.rivals) == ["gamma"]
    assert (stored.survival["ages"][0], stored.survival["shares"][0]) == (12, 0.9931)


def test_the_current_rule_is_never_tuned(pumps):
    assert "--parameter first_attempt=VALUE." in command("compare", "s.toml", "--current=retry").err


def test_advice_from_dates_gives_due_dates_and_the_risk_in_a_window(pumps):
    table = {"name": ["late", "soon", "new"], "Fitted": ["2024-06-30", "2024-11-22", "2025-06-01"]}
    advice = maintgym.advise(pumps, table, as_of="2025-06-30", within=30)
    best = maintgym.advise(pumps, [{"age": 0}]).machines[0].when
    late, soon = advice.machines
    assert (late.overdue, soon.overdue) == (365 - best, 0)
    assert late.due == str(dt.date(2024, 6, 30) + dt.timedelta(best))
    assert soon.due == str(dt.date(2024, 11, 22) + dt.timedelta(best))
    life = stats.weibull_min(2.9369, scale=492.11)
    assert late.window_risk == pytest.approx(1 - life.sf(395) / life.sf(365), 1e-3)
    assert next(csv.DictReader(io.StringIO(advice.to_csv())))["due"] == late.due
    serial = maintgym.advise(pumps, {"name": ["late"], "installed": [45473]}, as_of="2025-06-30")
    assert serial.machines[0].due == late.due
    assert "Due within 30: 2 of 3" in str(advice)
    assert "0 of 1" in str(maintgym.advise(pumps, [{"age": 0}], within=1))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"in": ["2025-01-31"], "seen": ["2025-02-20"]}, "--installed COLUMN"),
        ({"in": ["2026-01-31"]}, "no later than as_of"),
        ({"in": ["01/02/2025"]}, "--dates day-first"),
    ],
)
def test_unclear_dates_are_asked_about(pumps, table, message):
    with pytest.raises(InputError, match=message):
        maintgym.advise(pumps, {"name": ["a"], **table}, as_of="2025-06-30")


def test_a_fit_whose_scale_is_known_only_to_powers_of_ten_can_be_compared():
    model = always_free(fit.lifetimes(RECORDS / "few_weak_units.csv"))
    assert "no PM age pays" in maintgym.compare(model, episodes=500).verdict()


@pytest.fixture
def compressors():
    columns = {"start": "Start", "end": "End", "unit": "Asset", "failure": "CM"}
    result = fit.lifetimes(
        RECORDS / "compressors.csv", repair="minimal", as_of="2024-12-05", **columns
    )
    return always_free(result, 20_000, 8_000)


def test_the_best_age_under_minimal_repair_has_an_interval(compressors):
    shape, scale = (np.array(points) for points in fits_of(compressors)[0].edge.values())
    ages = scale * (20_000 / 8_000 / (shape - 1)) ** (1 / shape)  # Barlow and Hunter
    found = maintgym.compare(compressors, episodes=500).to_dict()["uncertainty"]["value"]
    assert found["best"] == pytest.approx(904.0, abs=0.05)
    assert found["interval"] == pytest.approx([ages.min(), ages.max()], rel=1e-4)


def test_a_report_under_minimal_repair_draws_the_failures_so_far(compressors):
    failures = fits_of(compressors)[0].survival["failures"]
    assert (failures[0], failures[-1]) == pytest.approx((1 / 3, 28 / 3), abs=1e-5)
    page = maintgym.compare(compressors, episodes=500).report("r.html").read_text()
    assert "The mean failures so far, by the records and by the fit" in page


def test_a_loss_is_not_given_as_a_share_of_next_to_nothing():
    young = {
        "time": [200, 450, 900, 1400, 1500],
        "event": [1, 1, 1, 1, 0],
        "count": [1] * 4 + [900],
    }
    model = always_free(fit.lifetimes(young, "weibull"), 1000, 50_000)
    compared = maintgym.compare(model, episodes=500)
    assert compared.to_dict()["saving"]["share_interval"][0] < -1
    assert "may cost over twice as much" in compared.verdict()


def test_dates_of_installing_with_no_date_for_today_point_to_the_option():
    with pytest.raises(InputError, match="give --as-of"):
        maintgym.advise("age-rescheduling", ROOT / "examples" / "data" / "pumps_installed.csv")


def test_a_saving_with_no_interval_says_that_it_takes_the_fit_as_exact(pumps):
    path = Path("s.toml")
    path.write_text(re.sub(r"(?m)^edge\..*", "", path.read_text()))
    assert not fits_of(model := maintgym.load_scenario(path))[0].edge
    assert "takes the fit as exact" in maintgym.compare(model, episodes=500).verdict()
