"""Every row is accounted for, what the user says is final, and stray rows are named."""

import csv
import shlex
from pathlib import Path

import numpy as np
import pytest

from maintgym import InputError, exact, fit, load_scenario
from support import RECORDS, ROOT, command

DATA = ROOT / "examples" / "data"
JOBS = {"rows": "events", "time": "Date", "unit": "Asset", "event": "Job", "failure": "CM"}
JOBS |= {"renews": ["PM", "CM"], "as_of": "2025-06-30"}
RETIRED = (
    "retired_machines.csv --rows events --time date --unit loader --event job --failure CM "
    "--renews CM --renews Install --as-of 2025-12-31"
)
WINDOWS = (
    "watched_in_windows.csv --rows events --unit genset --time hours --failure Trip "
    "--repair minimal"
)
CLOCK = "ages_on_the_clock.csv --time t --censored c"
GAPS = "gaps_by_machine.csv --time hours_between --unit blower"
SHOCK = "shock_and_wear.csv --time hours --event mode --failure Brushes --failure Flashover"
CELLS = "--unit cell --time cycle --level capacity --failure-level 75"


def fitted(kind, line):
    name, *options = shlex.split(line)
    return command("fit", kind, RECORDS / name, *options, "--json")


def job_log():
    with (DATA / "job_log.csv").open() as file:
        return {column[0]: list(column[1:]) for column in zip(*csv.reader(file), strict=True)}


def events(time, event, **options):
    options = {"failure": "CM", "renews": "CM"} | options
    return fit.lifetimes({"time": time, "event": event}, "exponential", rows="events", **options)


@pytest.mark.parametrize(
    ("line", "shape", "scale", "failures"),
    [
        (f"{GAPS} --rows lives", 1.0452, 94.88, 60),
        (f"{RETIRED} --closes Scrapped", 3.2633, 155.66, 46),
        (f"{WINDOWS} --opens Start --closes End", 2.5625, 1582.1, 64),
        (f"{CLOCK} --rows events --unit sys --repair minimal", 0.9957, 560.05, 41),
        ("found_failed.csv --time years --failure Left", 2.9492, 11.797, 12),
        (
            "several_parts_a_job.csv --rows events --unit engine --time days --failure Changed "
            "--repair minimal",
            3.1113,
            855.0,
            117,
        ),
    ],
)
def test_records_give_their_right_fit_from_every_row(line, shape, scale, failures):
    result = fitted("lifetimes", f"{line} --family weibull").json
    assert list(result["distribution"].values())[1:] == pytest.approx([shape, scale], rel=1e-4)
    assert (result["failures"], result["warnings"]) == (failures, [])
    rows = len((RECORDS / line.split()[0]).read_text().splitlines()) - 1
    assert result["accounting"] == {"read": rows, "used": rows, "left_out": {}}


@pytest.mark.parametrize(
    ("line", "asked"),
    [
        (GAPS, "--rows lives"),
        (CLOCK, "--rows events --unit sys"),
        (
            "meter_replaced.csv --rows events --time Hours --unit Asset --event Job --failure CM "
            "--renews CM",
            "line 5, column Hours: '1050' goes back",
        ),
    ],
)
def test_a_contradiction_is_a_question(line, asked):
    outcome = fitted("lifetimes", line)
    assert outcome.code == 2
    assert asked in outcome.err


def test_a_meter_does_not_go_back_in_rows_that_are_merely_sorted_another_way():
    time = np.array([100, 250, 300, 480, 500, 720])
    event = np.array(["CM", "PM", "CM", "CM", "PM", "CM"])
    days = np.datetime64("2024-01-01") + np.arange(6).astype("timedelta64[D]")
    for order, more in (
        (np.arange(6)[::-1], {}),
        (event.argsort(kind="stable"), {}),
        (np.array([3, 0, 5, 1, 4, 2]), {"date": days}),
    ):
        log = {name: each[order] for name, each in ({"time": time, "event": event} | more).items()}
        result = fit.lifetimes(log, "exponential", rows="events", failure="CM", renews="CM,PM")
        assert result.distribution["scale"] == pytest.approx(720 / 4, rel=1e-5)


def test_a_large_share_that_is_left_out_is_a_warning():
    result = fit.lifetimes(DATA / "job_log.csv", "weibull", **JOBS | {"as_of": "2022-06-30"})
    left_out = {"after as_of": 95, "for jobs that neither fail nor renew": 27}
    assert (result.accounting.read, result.accounting.used) == (201, 79)
    assert result.accounting.left_out == left_out
    assert "201 rows is left out: 95 after as_of" in result.warnings[0]
    assert "Rows: 201 read, 79 used. Left out: 95 after as_of" in str(result)


@pytest.mark.parametrize(
    ("result", "used", "left_out"),
    [
        (
            lambda: fit.lifetimes(
                {"time": [3, 5, 8, 9], "count": [1, 0, 2, 1], "site": list("aaab")}, where="site=a"
            ),
            2,
            {"not chosen by where": 1, "with a count of 0": 1},
        ),
        (
            lambda: fit.lifetimes(
                {"from": [0, 10, 30, 90], "to": [10, 30, 90, 99]}, start="from", end="to", as_of=50
            ),
            3,
            {"after as_of": 1},
        ),
        (
            lambda: events([4, 4, 9, 15, 20], ["CM", "CM", "CM", "CM", "oil"]),
            4,
            {"that repeat the time of another job": 1},
        ),
        (
            lambda: fit.wear(
                {"unit": list("aaaaab"), "time": [0, 1, 1, 2, 4, 0], "level": [0, 3, 3, 4, 10, 0]}
            ),
            5,
            {"of units with only one reading": 1},
        ),
        (
            lambda: fit.states({"unit": ["a"] * 5, "time": range(5), "state": [0, 0, 0, 1, 1]}),
            4,
            {"of units that had failed already": 1},
        ),
    ],
    ids=["lives", "work orders", "jobs", "wear", "states"],
)
def test_the_rows_add_up(result, used, left_out):
    read = used + sum(left_out.values())
    assert result().to_dict()["accounting"] == {"read": read, "used": used, "left_out": left_out}


def test_the_lives_that_are_written_give_the_same_fit_and_lead_to_their_lines():
    options = "--rows events --time Date --unit Asset --event Job --failure CM --renews PM,CM"
    log = DATA / "job_log.csv"
    first = command("fit", "lifetimes", log, *options.split(), "--lives=lives.csv", "--json").json
    again = fit.lifetimes("lives.csv", event="outcome", rows="lives")
    assert again.distribution == pytest.approx(first["distribution"])

    lines = log.read_text().splitlines()
    for life in csv.DictReader(Path("lives.csv").read_text("utf-8-sig").splitlines()):
        jobs = [lines[int(line) - 1].split(",") for line in life["lines"].split()]
        assert {unit for _, unit, _ in jobs} == {life["unit"]}
        if life["outcome"] == "failed":
            days = np.ptp(np.array([date for date, _, _ in jobs], "datetime64[D]"))
            assert (float(life["time"]), jobs[-1][2]) == (days.astype(int), "CM")


def test_a_name_in_the_lives_stays_text():
    result = fit.lifetimes({"unit": ["=1+1", "b"], "time": [3, 5]}, "exponential", unit="unit")
    assert "\n'=1+1," in result.save_lives("lives.csv").read_text()


# Windows of watching.


def test_a_machine_may_be_closed_at_its_last_row():
    log = {"unit": list("aaabb"), "time": [10, 30, 35, 20, 50], "event": [1, 1, 0, 1, 1]}
    options = {"rows": "events", "unit": "unit", "renews": 1, "as_of": 100}
    scales = [
        fit.lifetimes(log, "exponential", close_at_last_row=close, **options).distribution["scale"]
        for close in (False, True)
    ]
    assert scales == pytest.approx([200 / 4, 85 / 4], rel=1e-5)


def test_after_a_gap_an_age_is_unknown_until_the_next_renewal():
    jobs = ["on", "CM", "off", "CM", "on", "CM", "CM", "off"]
    result = events([0, 10, 15, 40, 60, 70, 90, 97], jobs, opens="on", closes="off")
    assert result.failures == 2  # the failure at 40 was not watched, and that at 70 has no age
    assert result.distribution["scale"] == pytest.approx((10 + 5 + 20 + 7) / 2, rel=1e-5)
    assert "left out, since the machine was not watched at the time: line 4" in result.warnings[0]


def test_a_window_that_opens_as_another_closes_goes_on():
    jobs = ["on", "CM", "off", "on", "CM", "off"]
    result = events([0, 10, 15, 15, 40, 50], jobs, opens="on", closes="off")
    assert result.distribution["scale"] == pytest.approx(50 / 2, rel=1e-5)


def test_a_count_of_parts_that_were_renewed_together_counts():
    log = {"time": [10, 30, 60], "event": ["CM"] * 3, "count": [1, 2, 3]}
    result = fit.lifetimes(log, "exponential", rows="events", failure="CM", renews="CM")
    assert result.failures == 6
    assert result.distribution["scale"] == pytest.approx((10 + 2 * 20 + 3 * 30) / 6, rel=1e-5)


def test_readings_may_be_said_to_start_from_new():
    log = {"unit": list("aabb"), "time": [5, 8, 7, 12], "event": [0, 1, 0, 1]}
    result = fit.lifetimes(log, "exponential", rows="readings", unit="unit", entry="none")
    assert result.distribution["scale"] == pytest.approx(10, rel=1e-5)


# Rows that the fit finds next to impossible.


def test_retired_machines_and_the_job_that_retired_them_are_named():
    warning = fitted("lifetimes", RETIRED).json["warnings"][0]
    assert "LD-1 on line 25, LD-3 on line 26, LD-2 on line 28" in warning
    assert "--closes Scrapped" in warning


def test_a_job_that_no_failure_ever_follows_is_named():
    assert "--closes End" in fitted("lifetimes", WINDOWS).json["warnings"][0]


def test_doubled_work_orders_are_named_and_give_no_theory_of_minimal_repair():
    log = job_log()
    for row in [row for row, job in enumerate(log["Job"]) if job == "CM"][5:25:5]:
        log["Date"].append(str(np.datetime64(log["Date"][row]) + np.timedelta64(1, "D")))
        log["Asset"].append(log["Asset"][row])
        log["Job"].append("CM")
    warnings = fit.lifetimes(log, **JOBS).warnings
    assert "as early as age 1 next to impossible" in warnings[0]
    assert all(f"on line {line}" in warnings[0] for line in range(202, 206))
    assert "--repair minimal" not in " ".join(warnings)


def test_a_curve_of_minimal_repairs_speaks_of_failures_and_of_no_share():
    warnings = " ".join(fitted("lifetimes", WINDOWS).json["warnings"])
    assert "failures of a unit" in warnings
    assert "% failed" not in warnings


# Causes.


def test_causes_that_age_differently_are_fitted_apart_and_the_first_ends_a_life():
    assert "Give --by-cause" in fitted("lifetimes", SHOCK).json["warnings"][0]
    sets = "pm_cost=1000", "cm_cost=10000", "availability=1", "actions=continuous"
    command("init", "age-rescheduling", "s.toml", *(f"--set={each}" for each in sets))
    result = fitted("lifetimes", f"{SHOCK} --by-cause --into s.toml").json
    for cause, right in ("Brushes", [11.0037, 1002.8]), ("Flashover", [0.58565, 1115.1]):
        _, *parameters = result["causes"][cause]["distribution"].values()
        assert parameters == pytest.approx(right, rel=1e-4)

    model = load_scenario("s.toml")
    rule = exact.tune(model, "retry")
    assert rule.parameters["first_attempt"] == pytest.approx(776, abs=0.5)
    assert rule.cost == pytest.approx(13.1238, rel=1e-5)
    assert exact.tune(model, "run-to-failure").cost == pytest.approx(18.1358, rel=1e-5)


def test_by_cause_needs_several_causes():
    with pytest.raises(InputError, match="Give --failure once for each"):
        fit.lifetimes({"time": [3, 5], "event": ["a", "b"]}, failure="a", by_cause=True)


# Wear.


@pytest.mark.parametrize(
    ("line", "speed", "named"),
    [
        (f"dropout_reading.csv {CELLS} --recovers", 0.40526, "U1 on line 20, U2 on line 71"),
        (f"dropout_reading.csv {CELLS}", 0.40526, "U1 on line 20, U2 on line 71"),
        (
            "low_first_reading.csv --unit module --time cycle --level kwh --failure-level 150 "
            "--baseline 200 --recovers",
            1.0094,
            "M1 on line 2, M2 on line 48",
        ),
    ],
)
def test_a_reading_far_from_its_neighbours_is_named_and_left_out(line, speed, named):
    result = fitted("wear", line).json
    assert result["shape_rate"] * result["scale"] == pytest.approx(speed, rel=1e-4)
    assert named in result["warnings"][0]
    assert result["accounting"]["left_out"] == {"far from the readings beside them": 4}


def test_a_dropout_in_a_last_reading_is_named():
    lines = (RECORDS / "clean_wear.csv").read_text().splitlines()
    Path("w.csv").write_text("\n".join([*lines, "U4,51,0"]))
    result = command("fit", "wear", "w.csv", *CELLS.split(), "--json").json
    assert "next to impossible: U4 on line 206" in result["warnings"][0]


def test_wear_records_may_contain_repairs():
    line = "wear_with_repairs.csv --unit span --time year --level score --failure-level 60"
    result = fitted("wear", line).json
    assert result["shape_rate"] * result["scale"] == pytest.approx(1.673, rel=2e-4)
    assert (result["increments"], result["baseline"], result["warnings"]) == (175, 100, [])


def test_a_partial_repair_is_asked_about_and_may_share_its_time_with_a_reading():
    rises = np.random.default_rng(0).gamma(4, 0.25, 40)
    level = 100 - np.append(0, rises.cumsum())
    level[21:] += 9
    log = {"unit": ["a"] * 41, "time": np.arange(41), "level": level}
    with pytest.raises(InputError, match="give --repairs"):
        fit.wear(log)
    result = fit.wear(log, repairs=True)
    assert result.shape_rate * result.scale == pytest.approx(np.delete(rises, 20).mean())

    before = {"unit": "a", "time": 21, "level": level[21] - 9}
    both = fit.wear({name: [*log[name], before[name]] for name in log}, repairs=True)
    assert both.shape_rate * both.scale == pytest.approx(rises.mean())


def test_wear_that_slows_and_levels_off_is_not_said_to_speed_up():
    rates = np.where(np.arange(30) < 6, 5, 1.0)
    level = np.random.default_rng(0).gamma(50 * rates, 0.02, (5, 30)).cumsum(axis=1)
    log = {"unit": np.repeat(range(5), 30), "time": [*range(30)] * 5, "level": level.ravel()}
    assert "Wear slows down" in " ".join(fit.wear(log).warnings)


def test_a_quantity_in_a_job_log_is_asked_about():
    log = {"time": [10, 30, 60], "event": ["CM", "PM", "CM"], "Qty": [1, 2, 3]}
    options = {"rows": "events", "failure": "CM", "renews": "CM,PM"}
    with pytest.raises(InputError, match="What does Qty count"):
        fit.lifetimes(log, **options)
    result = fit.lifetimes(log, "exponential", count="Qty", **options)
    assert (result.failures, result.censored) == (4, 2)


def test_a_machine_that_no_job_opens_is_watched_from_the_first():
    log = {"unit": list("aabbb"), "time": [0, 30, 10, 25, 40]}
    log["event"] = ["on", "CM", "CM", "CM", "off"]
    options = {"rows": "events", "unit": "unit", "failure": "CM", "renews": "CM"}
    result = fit.lifetimes(log, "exponential", opens="on", closes="off", **options)
    assert result.distribution["scale"] == pytest.approx((30 + 40) / 3, rel=1e-5)
    assert "watched from the first: b on line 3" in " ".join(result.notes)


def test_a_last_reading_far_better_than_new_is_no_repair():
    lines = (RECORDS / "clean_wear.csv").read_text().splitlines()
    Path("w.csv").write_text("\n".join([*lines, "U4,51,800"]))
    result = command("fit", "wear", "w.csv", *CELLS.split(), "--json").json
    assert "left out: U4 on line 206" in result["warnings"][0]
