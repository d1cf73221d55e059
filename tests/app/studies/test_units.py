"""A scenario's units, advice from a fit's own records, and what the report says of both."""

import html
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import maintgym
from maintgym import InputError, TooLargeError, advise, envs, exact, fit, load_scenario
from maintgym.envs.files.fits import time_unit_of
from maintgym.studies import savings, second_opinion
from support import RECORDS, ROOT, command

DATA = ROOT / "examples" / "data"
STORED = ROOT / "tests" / "stored"
PUMP = STORED / "format-4" / "job-log.toml"
WEAR = STORED / "format-4" / "wear.toml"
GAUGE_TODAY = {"cell": ["U1", "U2", "U3", "U4"], "capacity": [98.0, 92.0, 86.0, 81.0]}


def scenario(*options):
    sets = "--set=pm_cost=900", "--set=cm_cost=6000", "--set=availability=1"
    assert command("init", "age-rescheduling", "s.toml", "--force", *sets, *options).code == 0
    return Path("s.toml")


def page_of(model, **options):
    report = maintgym.compare(model, episodes=500, **options).report("r.html")
    return html.unescape(report.read_text())


def test_the_unit_of_time_outlasts_a_change_to_a_fitted_value():
    model = load_scenario(PUMP, lifetime={"family": "weibull", "shape": 2, "scale": 54})
    assert time_unit_of(model) == "day"
    with pytest.raises(InputError, match="age in hours, but the scenario is in days"):
        advise(model, {"age (h)": [20]})


def test_a_fit_in_another_unit_is_refused_and_changes_nothing():
    path = scenario("--time-unit=Hours")
    before = path.read_text()
    with pytest.raises(InputError, match="is in hours, but data is in days"):
        fit.lifetimes({"days": [30, 54, 70]}, time="days").write(path)
    assert path.read_text() == before
    fit.lifetimes({"time": [30, 54, 70]}, time_unit="h").write(path)


def test_a_unit_that_contradicts_a_fit_is_refused():
    Path("s.toml").write_text(PUMP.read_text().replace('time_unit = "day"', 'time_unit = "h"', 1))
    with pytest.raises(InputError, match=r"job_log\.csv was fitted in days"):
        load_scenario("s.toml")


@pytest.mark.parametrize(("word", "shown"), [("days", "days"), ("landings", "landings")])
def test_a_unit_may_be_any_word_and_is_made_plural_once(word, shown):
    printed = command("solve", scenario(f"--time-unit={word}")).out
    assert re.search(rf"Do PM at age \d+ {shown}\.", printed)


def test_only_a_calendar_or_a_days_usage_gives_dates():
    path = scenario("--set=actions=continuous")
    fit.lifetimes(RECORDS / "distance_lives.csv", "weibull", time="km").write(path)
    trucks = {"truck": ["T-1"], "km": [30_000]}
    with pytest.raises(InputError, match=r"in km, and dates do not say.*--per-day"):
        advise(path, trucks, as_of="2026-01-05")
    (truck,) = advise(path, trucks, as_of="2026-01-05", per_day=1000).machines
    assert 30_000 + truck.when == pytest.approx(43_615, rel=1e-4)
    assert truck.due == "2026-01-18"


def test_a_heading_that_names_no_known_unit_is_not_taken_for_days():
    path = scenario()
    fit.lifetimes({"odometer": [30, 54, 70]}, time="odometer").write(path)
    with pytest.raises(InputError, match="fitted to the column odometer"):
        advise(path, {"age": [3]}, as_of="2026-01-05")


def test_a_threshold_past_the_failure_level_is_refused():
    with pytest.raises(InputError, match="threshold is 82, and the machine fails at a wear of 25"):
        exact.rule(WEAR, "retry", threshold=82, inspection_interval=10)


# Advice from the fit's own records.


def test_a_job_log_gives_the_advice_of_a_table_of_last_renewals():
    from_log, from_table = (
        advise(PUMP, DATA / name, as_of="2025-06-30").machines
        for name in ("job_log.csv", "pumps_installed.csv")
    )
    assert {m.name: (m.state, m.due) for m in from_log} == {
        m.name: (m.state, m.due) for m in from_table
    }
    with pytest.raises(InputError, match="--as-of"):
        advise(PUMP, DATA / "job_log.csv")


def test_a_retired_machine_gets_no_advice_and_one_of_unknown_age_is_named():
    path = scenario()
    options = {"rows": "events", "time": "date", "unit": "loader", "event": "job", "failure": "CM"}
    log = Path(shutil.copy(RECORDS / "retired_machines.csv", "log.csv"))
    fit.lifetimes(log, renews="CM,Install", closes="Scrapped", **options).write(path)
    log.write_text(log.read_text() + "2025-12-20,LD-9,Oil\n")
    advice = advise(path, log, as_of="2025-12-31")
    ages = {machine.name: machine.state["age"] for machine in advice.machines}
    assert ages == {"LD-4": 26, "LD-5": 85, "LD-6": 95, "LD-7": 213, "LD-8": 100}
    assert "never saw the job Oil" in advice.warnings[0]
    assert "no renewal to give their age: LD-9 on line 59" in advice.warnings[1]
    assert "not listed: LD-1 on line 2, LD-2 on line 3, LD-3 on line 4" in " ".join(advice.notes)


def test_a_meter_log_that_ends_in_a_renewal_is_warned_of():
    path = scenario()
    log = {"unit": list("aaabbb"), "time": [90, 200, 330, 120, 210, 260]}
    log["event"] = ["CM"] * 5 + ["read"]
    fit.lifetimes(log, "weibull", rows="events", unit="unit", failure="CM", renews="CM").write(path)
    advice = advise(path, log)
    assert {machine.name: machine.state["age"] for machine in advice.machines} == {"a": 0, "b": 50}
    assert "last row is a renewal: a on line 3." in advice.warnings[0]


def test_a_slip_in_a_latest_reading_is_named():
    Path("w.csv").write_text((RECORDS / "clean_wear.csv").read_text() + "U4,51,7.9\n")
    assert "next to impossible: U4 on line 206" in advise(WEAR, "w.csv").warnings[0]


def test_work_orders_with_no_end_are_the_machines_that_run():
    path = scenario()
    orders = {
        "pump": list("aabb"),
        "in": ["2024-01-01", "2024-03-01", "2024-01-01", "2024-05-01"],
        "out": ["2024-03-01", "", "2024-05-01", ""],
    }
    fit.lifetimes(orders, "weibull", start="in", end="out", as_of="2024-05-31").write(path)
    machines = advise(path, orders, as_of="2024-05-31").machines
    assert {machine.name: machine.state["age"] for machine in machines} == {"a": 91, "b": 30}


@pytest.mark.parametrize("path", [WEAR, STORED / "format-3" / "falling-gauge.toml"])
def test_a_gauges_own_heading_is_its_reading(path):
    Path("today.csv").write_text("cell,capacity\nU1,98.0\nU2,92.0\nU3,86.0\nU4,81.0\n")
    plain = {"name": GAUGE_TODAY["cell"], "reading": GAUGE_TODAY["capacity"]}
    assert advise(path, "today.csv").machines[0].when == advise(path, plain).machines[0].when


def test_a_log_of_readings_gives_each_units_latest():
    machines = advise(WEAR, RECORDS / "clean_wear.csv").machines
    readings = {machine.name: machine.state["reading"] for machine in machines}
    assert readings == pytest.approx({"U1": 81.07, "U2": 81.5, "U3": 76.36, "U4": 80.01}, abs=0.01)


def test_where_nothing_ages_the_advice_is_the_same_at_every_age():
    means = {"shift": 100, "failure_after_shift": 50, "direct_failure": 200}
    laws = {name: {"family": "exponential", "scale": mean} for name, mean in means.items()}
    model = envs.ThreeStateAge.preset(inspection_cost=5, **laws)
    ages = np.array([3, 600, 1300, 5000, 1e6])
    machines = advise(model, {"age": ages, "clean_age": ages - 3}).machines
    assert {(machine.action, machine.when) for machine in machines} == {("inspect", 2)}
    assert [machine.risk for machine in machines] == pytest.approx([machines[0].risk] * 5, 1e-3)


# The records' own curve.


def test_the_cost_under_the_records_own_curve_is_that_of_replaying_their_lives():
    lives = 100 * np.random.default_rng(0).weibull(3, 30)
    path = scenario()
    fit.lifetimes({"time": lives}, "weibull").write(path)
    at_50 = np.where(lives <= 50, 6000, 900).sum() / np.minimum(lives, 50).sum()
    saving = second_opinion.recorded_saving(load_scenario(path), 50, np.inf)
    assert saving == pytest.approx(1 - at_50 / (6000 / lives.mean()), abs=1e-3)


def test_a_saving_that_the_records_contradict_is_a_warning():
    """Many units fail young, which a Weibull that is fitted only from a later age cannot show."""
    rng = np.random.default_rng(0)
    lives = np.where(rng.random(300) < 0.45, rng.normal(30, 2, 300), rng.normal(100, 5, 300))
    path = scenario("--set=pm_cost=1300")
    fit.lifetimes({"time": lives}, "weibull").write(path)
    assert "The records contradict the fit's saving" in maintgym.compare(path).warnings[-1]


def test_a_saving_that_the_fit_hides_is_a_warning():
    path = scenario("--set=pm_cost=1000", "--set=cm_cost=10000")
    causes = {"time": "hours", "event": "mode", "failure": ["Brushes", "Flashover"]}
    fit.lifetimes(RECORDS / "shock_and_wear.csv", **causes).write(path)
    assert "The fit may hide a saving" in advise(path, {"age": [1]}).warnings[-1]


# The report.


def test_a_report_has_units_the_accounting_the_families_and_no_equal_quantiles():
    model = load_scenario(PUMP)
    page = page_of(model, current=exact.rule(model, "retry", first_attempt=365))
    for words in (
        "Do PM at age 250 days. It saves 7% on the current policy. That is about 200 EUR",
        "the best PM age is from 210 to 440 days",
        "Kaplan-Meier curve, which assumes no family, it saves 15% on the current policy",
        "Rows: 201 read, 146 used.",
        "<td>lognormal</td><td>603.6</td>",
        "A Weibull probability plot",
        "run-to-failure: 6,000 in 100%.",
        "<th>time (days)</th>",
    ):
        assert words in page
    assert "mean of worst" not in page


def test_a_verdict_gives_wear_as_the_gauge_reads_it_and_names_each_policy():
    model = load_scenario(WEAR)
    assert re.search(r"From reading 79\.\d+, do PM", command("solve", WEAR).out)
    found = maintgym.studies.sensitivity.sensitivity(model.replace(scale=0.25))
    assert "Any reading threshold of the simpler rule retry from " in found.sentences()[0]


def test_a_saving_with_no_interval_says_why(monkeypatch):
    def too_large(*_, **__):
        raise TooLargeError("Its grid has 9 million states.")

    monkeypatch.setattr(savings, "new_solver", too_large)
    verdict = maintgym.compare(PUMP, episodes=500).verdict()
    assert "too large to solve (Its grid has 9 million states)" in verdict


def test_each_cause_has_its_own_part_in_an_interval():
    model = load_scenario(STORED / "format-4" / "by-cause.toml")
    first, second = maintgym.studies.sensitivity.confidence_regions(model)
    assert {dict(each.lifetime.values)["shape_2"] for each in first} == {
        dict(model.lifetime.values)["shape_2"]
    }
    assert np.ptp([dict(each.lifetime.values)["shape_2"] for each in second]) > 5
