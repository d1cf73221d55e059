"""Records whose rows are readings or jobs, and the questions where that is not said."""

import csv
import html
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from maintgym import InputError, exact, fit, load_scenario
from maintgym.fit.lives import api
from support import RECORDS, ROOT, command

MID_LIFE = "log_starts_mid_life.csv --unit serial --time hours --event failure"
COUNTER = "counter_resets.csv --time minutes --event broke"
REPEATS = "repeat_failures.csv --time age --failure renewed"
DATED = "replacement_dates.csv --unit asset --time date --failure CM"
JOBS = "job_durations.csv --start ACTSTART --end ACTFINISH --failure CM"
TWICE = "duplicate_rows.csv --start Installed --end Removed --failure CM --as-of 2026-01-01"


@pytest.fixture
def weibull_alone(monkeypatch):
    """Skip the other families, on which neither the questions nor the test of a trend depend."""
    monkeypatch.setattr(api, "FITTED", ["weibull"])


def fitted(line):
    name, *options = shlex.split(line)
    return command("fit", "lifetimes", RECORDS / name, *options, "--family", "weibull", "--json")


@pytest.mark.parametrize(
    ("line", "shape", "scale", "counts"),
    [
        (f"{MID_LIFE} --rows readings", 1.1994, 12187.8, None),
        (f"{COUNTER} --rows readings", 3.5035, 99.87, (17, 8)),
        (f"{REPEATS} --unit machine --rows events --renews renewed", 0.9963, 339.54, None),
        (
            f"{DATED} --rows events --renews PM --renews CM --as-of 2023-08-26",
            2.5924,
            117.21,
            (41, 73),
        ),
        ("stars.csv --last-ok Start --time End", 1.4819, 8.9036, None),
    ],
)
def test_a_file_gives_the_lives_that_it_holds(line, shape, scale, counts):
    result = fitted(line).json
    assert list(result["distribution"].values())[1:] == pytest.approx([shape, scale], rel=1e-4)
    assert counts in (None, (result["failures"], result["censored"]))


@pytest.mark.parametrize(
    ("line", "other"),
    [
        (MID_LIFE, "--rows readings"),
        (COUNTER, "--rows readings"),
        (REPEATS, "--rows events --unit machine --renews"),
        (DATED, "--rows events --renews"),
        (JOBS, "--rows events --time ACTFINISH --unit ASSETNUM --renews"),
        (TWICE, "--unit Asset"),
    ],
)
def test_a_file_that_could_be_two_things_gets_a_question_with_both_commands(
    line, other, weibull_alone
):
    outcome = fitted(line)
    assert outcome.code == 2
    assert other in outcome.err
    assert "--rows lives" in outcome.err
    assert fitted(f"{line} --rows lives").code == 0


def test_repeated_rows_count_once_for_their_unit():
    assert fitted(f"{TWICE} --unit Asset").json["failures"] == 15


def test_a_column_above_every_time_may_be_truncation():
    command("init", "age-rescheduling", "s.toml", "--set", "availability=1")
    warning = fitted("returns_only.csv --into s.toml").json["warnings"][0]
    assert "only if watched_until is the age" in warning
    assert "Add a row for each unit that lasted" in warning
    assert any(warning in note for note in exact.solve("s.toml").notes)
    command("compare", "s.toml", "--episodes=500", "--report=r.html")
    opening = Path("r.html").read_text().partition("<h2>")[0]
    assert re.search(f"<p class=warning>[^<]*{re.escape(html.escape(warning))}", opening)


def test_jobs_that_do_not_renew_leave_the_age_running():
    jobs = {
        "time": [4, 10, 10, 13, 15, 20, 22, 30],
        "event": ["oil", "swap", "broke", "broke", "broke", "swap", "oil", "oil"],
    }
    result = fit.lifetimes(jobs, "exponential", rows="events", renews="swap", failure="broke")
    assert (result.failures, result.censored) == (2, 1)
    assert result.distribution["scale"] == pytest.approx((10 + 3 + 10) / 2, rel=1e-5)
    assert "1 failure is left out, for following another" in result.warnings[0]


def test_only_a_units_first_life_enters_late():
    rows = {"time": [5, 8, 2, 6, 1, 4], "event": [0, 1, 0, 1, 0, 0]}
    result = fit.lifetimes(rows, "exponential", rows="readings")
    assert result.distribution["scale"] == pytest.approx((3 + 6 + 4) / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"rows": "jobs"}, "kind of rows"),
        ({"renews": 1}, "Give --rows events too"),
        ({"rows": "events"}, "Which jobs make the part new"),
        ({"rows": "readings"}, "oldest first"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, said):
    with pytest.raises(InputError, match=said):
        fit.lifetimes({"time": [9, 5, 2], "event": [1, 0, 1]}, **options)


COMPRESSORS = "compressors.csv --start Start --end End --failure CM --as-of 2024-12-05"


def test_failures_that_come_ever_sooner_are_warned_of_and_fitted_as_a_power_law():
    assert "--repair minimal" in fitted(COMPRESSORS).json["warnings"][0]
    command("init", "age-rescheduling", "plant.toml", "--set", "availability=1")
    result = fitted(f"{COMPRESSORS} --unit Asset --repair minimal --into plant.toml").json
    assert list(result["distribution"].values())[1:] == pytest.approx([2.53396, 745.52], rel=1e-5)
    rule = exact.tune(load_scenario("plant.toml", pm_cost=20_000, cm_cost=8_000), "retry")
    assert (rule.parameters["first_attempt"], rule.cost) == pytest.approx((904.0, 36.546), rel=1e-4)


def test_jobs_under_minimal_repair_give_crows_estimate():
    ages = np.array([30, 55, 70, 82, 91])
    jobs = {"time": [*ages, 100], "event": [1] * 5 + [0]}
    fitted = fit.lifetimes(jobs, rows="events", repair="minimal").distribution
    shape = 5 / np.log(100 / ages).sum()
    assert (fitted["shape"], fitted["scale"]) == pytest.approx(
        (shape, 100 / 5 ** (1 / shape)), 1e-5
    )


@pytest.mark.slow
def test_repairs_that_renew_are_seldom_said_to_have_a_trend(weibull_alone):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(60):
        time = 100 * rng.weibull(3, (30, 4)).cumsum(axis=1).ravel()
        jobs = {"unit": np.repeat(range(30), 4), "time": time}
        result = fit.lifetimes(jobs, rows="events", unit="unit")
        alarms += any("ever sooner" in warning for warning in result.warnings)
    assert alarms <= 3


def test_a_job_logs_serial_dates_are_dates():
    rows = list(csv.DictReader((ROOT / "examples/data/job_log.csv").read_text().splitlines()))
    log = {"unit": [row["Asset"] for row in rows], "event": [row["Job"] for row in rows]}
    dated = [row["Date"] for row in rows]
    serial = (np.array(dated, "datetime64[D]") - np.datetime64("1899-12-30")).astype(int)
    options = {"rows": "events", "unit": "unit", "failure": "CM", "renews": ["PM", "CM"]}
    first, second = (
        fit.lifetimes(log | {"time": time}, as_of="2025-06-30", **options).distribution
        for time in (dated, serial)
    )
    assert first == second
    assert "serial dates" in fit.lifetimes(log | {"time": serial}, **options).warnings[0]


def test_a_fleets_jobs_are_not_read_as_one_machines():
    log = {"asset": list("aabb"), "time": [90, 200, 130, 310]}
    with pytest.raises(InputError, match="--unit asset"):
        fit.lifetimes(log, rows="events")


def test_a_renewal_that_may_be_another_cause_is_warned_of():
    jobs = {"time": [90, 200, 330, 410, 560], "event": ["seal", "PM", "bearing", "seal", "seal"]}
    result = fit.lifetimes(jobs, rows="events", failure="seal", renews=["seal", "PM", "bearing"])
    assert "failures by bearing are left out" in result.warnings[0]


def test_minimal_repairs_at_one_time_all_count():
    times = np.array([100, 300, 300, 450, 450, 500, 500, 520])
    result = fit.lifetimes({"time": times}, rows="events", repair="minimal")
    assert result.distribution["shape"] == pytest.approx(8 / np.log(520 / times).sum(), 1e-4)
    assert "3 failures are at the same time" in result.warnings[0]


def test_a_fit_of_renewals_warns_in_a_scenario_of_minimal_repair():
    times = {"time": [100, 300, 300, 450, 450, 500, 500, 520]}
    command("init", "age-rescheduling", "s.toml")
    fit.lifetimes(times, rows="events", repair="minimal").write("s.toml")
    assert load_scenario("s.toml").repair == "minimal"
    fit.lifetimes(times).write("s.toml")
    assert any('that field must be "renewal"' in note for note in exact.solve("s.toml").notes)


def renamed(name, heading):
    """The records, with another heading over their first column."""
    with (RECORDS / name).open() as file:
        first, *others = zip(*csv.reader(file), strict=True)
    return {heading: first[1:]} | {column[0]: column[1:] for column in others}


def has_trend(result):
    return any("ever sooner" in warning for warning in result.warnings)


def test_a_trend_is_found_under_any_heading_and_in_one_machine(weibull_alone):
    options = {"start": "Start", "end": "End", "failure": "CM", "as_of": "2024-12-05"}
    assert has_trend(fit.lifetimes(renamed("compressors.csv", "Compressor"), **options))
    ages = 100 * np.arange(1, 31) ** (1 / 3)
    gaps = {"from": [0, *ages[:-1]], "to": ages}
    assert has_trend(fit.lifetimes({"time": ages}, rows="events"))
    assert has_trend(fit.lifetimes(gaps, start="from", end="to"))
    shape = fit.lifetimes(gaps, start="from", end="to", repair="minimal").distribution["shape"]
    assert shape == pytest.approx(30 / np.log(ages[-1] / ages).sum(), rel=1e-5)


@pytest.mark.slow
def test_a_trend_like_the_compressors_is_usually_found(weibull_alone):
    """Laplace's test finds 19 in 20 of these, and Mann's count of reversed pairs under half."""
    rng, found = np.random.default_rng(0), 0
    for _ in range(40):
        time = np.column_stack([rng.random((3, 9)) ** (1 / 2.5), np.ones(3)]).ravel()
        jobs = {"unit": np.repeat(range(3), 10), "time": time, "event": 1 * (time < 1)}
        found += has_trend(fit.lifetimes(jobs, rows="events", unit="unit", renews=1))
    assert found >= 30


def test_the_questions_do_not_rest_on_the_heading_of_the_units():
    orders = {"start": "Installed", "end": "Removed", "failure": "CM", "as_of": "2026-01-01"}
    with pytest.raises(InputError, match=r"(?s)6 rows .* --unit Pump"):
        fit.lifetimes(renamed("duplicate_rows.csv", "Pump"), **orders)
    jobs = {"start": "ACTSTART", "end": "ACTFINISH", "failure": "CM"}
    located = renamed("job_durations.csv", "WONUM")
    located["Location"] = located.pop("ASSETNUM")
    with pytest.raises(InputError, match=r"--unit COLUMN .* of: Location"):
        fit.lifetimes(located, **jobs)
    trucks = renamed("repeat_failures.csv", "truck")
    for order in (slice(None), slice(None, None, -1)):
        with pytest.raises(InputError, match="--rows events --unit truck"):
            fit.lifetimes({k: v[order] for k, v in trucks.items()}, time="age", failure="renewed")
    with pytest.raises(InputError, match=r"goes back.*name their column with --unit"):
        fit.lifetimes(trucks, time="age", failure="renewed", rows="events", renews="renewed")


def test_like_lives_of_one_batch_are_no_repeats():
    lives = {"site": list("aaaabbbb"), "from": [0] * 8, "to": [50, 70, 70, 90, 40, 70, 80, 80]}
    assert fit.lifetimes(lives, start="from", end="to").failures == 8


def test_a_renewal_is_asked_about_only_where_it_would_change_an_age():
    meter = {
        "truck": np.repeat(list("abcdef"), 5),
        "time": [70, 140, 190, 230, 300, 45, 115, 160, 230, 260] * 3,
        "event": ["PM", "PM", "CM", "CM", "PM", "CM", "PM", "CM", "PM", "CM"] * 3,
    }
    with pytest.raises(InputError, match="--rows events"):
        fit.lifetimes(meter, unit="truck", failure="CM")
    assert "--rows events --unit truck" in fit.lifetimes(meter, failure="CM").warnings[0]
    parts = {
        "unit": list("aabb"),
        "time": ["2024-01-01", "2024-01-21", "2024-02-01", "2024-02-14"],
        "event": ["Installed", "Failed", "Installed", "Replaced"],
    }
    result = fit.lifetimes(parts, "exponential", unit="unit", failure="Failed")
    assert result.distribution["scale"] == pytest.approx(20 + 13, rel=1e-5)


def test_a_failure_marked_after_the_counter_fell_is_not_dropped():
    rows = {"time": [0, 8, 0, 6, 9, 0, 4], "event": [0, 0, 1, 0, 1, 0, 0]}
    with pytest.raises(InputError, match="Mark the last reading before"):
        fit.lifetimes(rows, rows="readings")


def test_a_limit_that_looks_like_a_year_may_be_truncation():
    returns = {"time": np.linspace(100, 1900, 12), "warranty": [2000] * 12}
    assert "warranty" in fit.lifetimes(returns).warnings[0]


def test_a_cause_that_begins_like_the_end_of_a_watch_is_still_a_cause():
    lives = {"time": [9, 20, 33, 41, 56], "event": ["shaft", "end cap", "shaft", "stop", "shaft"]}
    assert "failures by end cap are" in fit.lifetimes(lives, failure="shaft").warnings[0]


def test_tidy_lives_that_are_sorted_or_tied_need_no_option():
    levels = {
        "level": np.repeat(["low", "medium", "high", "top"], 6),
        "time": [90, 170, 240, 300, 410, 450] * 4,
        "event": [1, 1, 1, 1, 1, 0] * 4,
    }
    (doubt,) = fit.lifetimes(levels).warnings  # a fleet that is watched to one end looks the same
    assert "--rows events --unit level" in doubt
    tied = {"time": [1, 2, 2, 3, 5], "remark": [f"month {k}" for k in (1, 2, 2, 3, 5)]}
    result = fit.lifetimes(tied)
    assert result.failures == 5
    assert "--unit remark" in result.warnings[0]


@pytest.mark.parametrize("machines", [3, 8])
def test_lives_sorted_by_machine_and_age_need_no_option(machines, monkeypatch):
    monkeypatch.setattr(api, "FITTED", ["exponential"])  # the others would only take time
    rng = np.random.default_rng(0)
    for _ in range(10):
        time = np.sort(100 * rng.weibull(2, (machines, 7))).ravel()
        lives = {"machine": np.repeat(range(machines), 7), "time": time}
        lives["event"] = 1 * (rng.random(len(time)) < 0.7)
        result = fit.lifetimes(lives, "exponential")
        assert result.distribution["scale"] == pytest.approx(time.sum() / sum(lives["event"]), 1e-5)


def test_a_few_machines_that_are_each_watched_to_an_end_get_the_question():
    meter = {"machine": np.repeat(list("abc"), 4), "event": [1, 1, 1, 0] * 3}
    meter["time"] = [70, 140, 190, 230, 45, 115, 160, 260, 90, 130, 220, 240]
    with pytest.raises(InputError, match="--rows events --unit machine"):
        fit.lifetimes(meter)


def test_a_counter_with_no_zeros_and_no_outcomes_gets_the_question():
    with (RECORDS / "counter_resets.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if float(row["minutes"])]
    counter = {"job": [row["job"] for row in rows], "time": [row["minutes"] for row in rows]}
    for records in (counter, {"time": counter["time"]}):
        with pytest.raises(InputError, match="--rows readings"):
            fit.lifetimes(records)
    time = np.sort(100 * np.random.default_rng(0).weibull(2, (4, 8))).ravel()
    lives = {"volts": np.repeat([5, 9], 16), "heat": np.repeat([20, 60] * 2, 8), "time": time}
    assert fit.lifetimes(lives).failures == 32


def test_minimal_repair_takes_a_column_of_times_between_failures():
    ages = np.array([30.1, 55.3, 70.2, 82.7, 91.9])
    gaps, shape = np.diff(ages, prepend=0), 5 / np.log(ages[-1] / ages).sum()
    two = {"machine": list("ab") * 5, "time": gaps.repeat(2)}
    for records, unit in (({"time": gaps}, None), (two, "machine")):
        law = fit.lifetimes(records, repair="minimal", unit=unit).distribution
        assert (law["shape"], law["scale"]) == pytest.approx((shape, 91.9 / 5 ** (1 / shape)), 1e-5)
    for records in (two, {"serial": list("abcde"), "time": gaps}):
        with pytest.raises(InputError, match="tell the machines"):
            fit.lifetimes(records, repair="minimal")
    with pytest.raises(InputError, match="--repair minimal --rows events"):
        fit.lifetimes({"time": ages}, repair="minimal")
    assert fit.lifetimes({"time": ages}, repair="minimal", rows="lives").failures == 5
