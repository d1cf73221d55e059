"""Failure records as people keep them. The files are in support/records."""

import datetime as dt
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from maintgym import InputError, fit
from maintgym.fit.lives import api
from support import RECORDS, command

ORDERS = {"start": "installed", "end": "removed", "failure": "CM", "as_of": "2025-06-30"}
GROUPED = (4.36794, 2336.94)
WORK_ORDERS = (4.72737, 912.31)
TIMES = [310, 520, 640, 800, 910, 1050]


def weibull(data, **options):
    """The shape and scale. Fitting the other families would only take time."""
    with mock.patch.object(api, "FITTED", ["weibull"]):
        found = fit.lifetimes(data, "weibull", **options).distribution
    return found["shape"], found["scale"]


def edited(name, change):
    Path("t.csv").write_text(change((RECORDS / name).read_text()))
    return "t.csv"


@pytest.mark.parametrize(
    ("name", "options", "right"),
    [
        ("count.csv", {}, GROUPED),
        ("count_with_entry.csv", {}, GROUPED),
        ("count_category.csv", {"event": "category"}, GROUPED),
        ("one_year_fleet.csv", {}, (1.450841, 208705)),
        ("interval.csv", {}, (2.10039, 34.665)),
        ("left_censored.csv", {}, (1.79341, 29.2971)),
        ("work_orders.csv", ORDERS, WORK_ORDERS),
        ("work_orders.csv", {**ORDERS, "unit": "asset", "event": "type"}, WORK_ORDERS),
        ("run_to_failure_log.csv", {"unit": "unit"}, (6.21939, 11.8371)),
        ("censor_is_failure.csv", {"event": "censor"}, (2.41326, 1129.38)),
        ("two_duties.csv", {"where": {"duty": "light"}}, (6.7739, 3091.4)),
        ("two_duties.csv", {"where": "Duty=HEAVY"}, (6.7739, 618.28)),
    ],
)
def test_a_file_gives_its_right_values_with_no_warning(name, options, right):
    assert weibull(RECORDS / name, **options) == pytest.approx(right, 2e-5)
    assert fit.lifetimes(RECORDS / name, **options).warnings == ()


def test_four_failures_fit_a_lognormal():
    found = fit.lifetimes(RECORDS / "one_year_fleet_small.csv", "lognormal").distribution
    assert (found["mu"], found["sigma"]) == pytest.approx((13.1622, 1.98901), 2e-5)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("count_category.csv", "", '--event "category"'),
        ("censor_is_failure.csv", "", "7 failures and 5 censored. --censored"),
        ("work_orders.csv", "", "--start and --end"),
        ("work_orders.csv", "--time installed", "is a date and not an age"),
        ("work_orders.csv", "--start installed", "both start and end"),
        ("work_orders.csv", "--start installed --end removed", "2024-09-17 or later"),
        ("work_orders.csv", "--start installed --end removed --as-of 2025-06-30", "--failure CM"),
        ("work_orders.csv", "--start installed --end removed --as-of 1/2/25", "year first"),
        ("work_orders.csv", "--start removed --end installed --as-of 2025-06-30", "no start"),
        ("count.csv", "--failure 2", "Unknown entry of event '2'"),
        ("count.csv", "--as-of 2025-06-30", "is for work orders"),
        ("two_duties.csv", "--where duty=havy", "Did you mean 'heavy'"),
        ("two_duties.csv", "--where heavy", "COLUMN=VALUE"),
    ],
)
def test_a_file_that_any_number_would_misread_gets_a_question(name, options, message):
    outcome = command("fit", "lifetimes", RECORDS / name, *options.split())
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (RECORDS / "run_to_failure_log.csv", {}, '--unit "unit"'),
        (RECORDS / "two_duties.csv", {}, "--where duty=heavy"),
        ({"time": TIMES, "freq": [1, 4, 2, 9, 1, 3]}, {}, '--count "freq"'),
        ({"time": TIMES, "number": [1041, 1077, 1210, 1003, 1500, 1311]}, {}, '--count "number"'),
        ({"time": TIMES, "d": [1, 0, 1, 1, 0, 1]}, {}, '--event "d"'),
        ({"time": TIMES, "reason": ["leak", "upgrade"] * 3}, {}, "--failure VALUE"),
        ({"time": TIMES, "event": [1] * 6, "job": ["CM", "PM"] * 3}, {}, "--failure CM"),
        ({"time": TIMES, "lower": np.subtract(TIMES, 100)}, {}, "--last-ok"),
        ({"time": TIMES, "event": [1, 1, 0] * 2}, {"where": "event=1"}, "drops units"),
        ({"time": TIMES, "mode": ["a", "b"] * 3}, {"where": "mode=a"}, '--failure "a"'),
        ({"time": [*range(1, 12), *range(1, 15)]}, {}, "even steps"),
    ],
)
def test_a_column_that_may_change_the_answer_gives_a_warning(data, options, message):
    (warning,) = (w for w in fit.lifetimes(data, **options).warnings if message in w)
    assert "too early" in warning or "too late" in warning


@pytest.mark.parametrize(
    "column",
    [
        {"number": [1, 2, 3, 4, 5, 6]},
        {"number": ["P1", "P2", "P3", "P4", "P5", "P6"]},
        {"quantity": [0.5, 1.5, 2.25, 1, 3, 2]},
        {"pump": ["a", "b", "a", "b", "a", "b"]},
        {"line": ["A", "C", "F", "A", "C", "F"]},
        {"remark": [["any"], {}, None, 3, "x", object()]},
    ],
)
def test_a_harmless_column_is_only_named(column):
    result = fit.lifetimes({"time": TIMES, **column})
    assert result.distribution == fit.lifetimes({"time": TIMES}).distribution
    assert result.warnings == ()
    assert f"Columns not used: {next(iter(column))}." in result.notes


def test_a_failures_code_may_be_typed_in_any_way():
    path = edited("work_orders.csv", lambda text: text.replace(",CM", ", cm.", 1))
    assert weibull(path, **ORDERS) == pytest.approx(WORK_ORDERS, 2e-5)


@pytest.mark.parametrize("heading", ["Quantity", "QTY", "number", "Count (units)"])
def test_counts_are_found_under_the_usual_headings(heading):
    path = edited("count.csv", lambda text: text.replace("count", heading))
    assert weibull(path) == pytest.approx(GROUPED, 2e-5)
    assert fit.lifetimes(path, count="none").failures == 5


def test_a_heading_used_both_ways_shows_both_counts():
    result = fit.lifetimes(RECORDS / "censor_is_failure.csv", censored="censor")
    assert result.failures == 5
    assert "7 failures and 5 censored" in result.notes[0]


@pytest.mark.parametrize("style", ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%d-%b-%y", "%Y%m%d"])
def test_work_orders_in_any_style_of_date(style):
    def restyled(text):
        rows = [line.split(",") for line in text.splitlines()]
        for row in rows[1:]:
            row[1:3] = (f"{dt.date.fromisoformat(c):{style}}" if c else "NULL" for c in row[1:3])
        return "\n".join(map(",".join, rows))

    assert weibull(edited("work_orders.csv", restyled), **ORDERS) == pytest.approx(
        WORK_ORDERS, 2e-5
    )


def test_work_orders_are_cut_at_an_earlier_date():
    rows = {"in": [0, 0, 10, 20, 90], "out": [30, 45, 70, None, 99], "event": [1, 1, 1, None, 1]}
    ages = {"time": [30, 45, 50, 40], "event": [1, 1, 0, 0]}
    assert weibull(rows, start="in", end="out", as_of=60) == pytest.approx(weibull(ages))


def test_a_failure_on_the_day_of_installation_is_within_that_day():
    rows = {"in": ["2024-01-01"] * 3, "out": ["2024-01-01", "2024-01-05", "2024-01-20"]}
    ages = {"time": [1, 4, 19], "event": ["left", "exact", "exact"]}
    assert weibull(rows, start="in", end="out") == pytest.approx(weibull(ages))


def test_a_failure_mode_keeps_the_other_rows_as_censored():
    rows = {
        "time": TIMES,
        "event": [1, 1, 0, 1, 1, 1],
        "mode": ["seal", "shaft", ""] + ["seal"] * 3,
    }
    right = weibull({"time": TIMES, "event": [1, 0, 0, 1, 1, 1]})
    assert weibull(rows, where="mode=seal") == pytest.approx(right)
    assert weibull(rows, event="mode", failure="seal") == pytest.approx(right)


@pytest.mark.parametrize(
    "rows",
    [
        {
            "last_ok": [5, 2, 4, 9],
            "time": [5, 6, 7, 9],
            "event": ["Left", "Interval", "exact", "Right"],
        },
        {"last_ok": [0, 2, 4, 9], "time": [5, 6, 7, None]},
        {"last_ok": [None, 2, 4, None], "time": [5, 6, 7, 9], "event": ["left", "interval", 1, 0]},
    ],
)
def test_intervals_in_each_convention(rows):
    plain = {"last_ok": [0, 2, 4, 9], "time": [5, 6, 7, 9], "event": [1, 1, 1, 0]}
    more = {"last_ok": [3, 8], "time": [3, 10], "event": [1, 1]}
    rows, plain = ({name: r[name] + more[name] for name in r} for r in (rows, plain))
    assert weibull(rows) == pytest.approx(weibull(plain))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"time": [5, 6], "event": ["interval", "right"]}, "--last-ok"),
        ({"time": [5, 6, 8], "last_ok": [2, None, 3]}, "line 2.*leaves open when"),
        ({"time": [5, 6], "last_ok": [2, 7]}, "line 2, column last_ok"),
        ({"time": [5, 6], "event": [1, 2]}, "--failure VALUE"),
        ({"time": [5, 6, 8], "count": [2, None, 3]}, "line 2.*--count none"),
        ({"time": [5, 6], "count": [2, -3]}, "not a number of units"),
        ({"time": [5, 6], "count": [2, 3], "qty": [4, 1]}, "Which counts"),
    ],
)
def test_rows_that_leave_a_life_open_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        fit.lifetimes(rows)


LOG = {"unit": [*"aaabbbbccddd"], "time": [0, 2, 4, 0, 2, 4, 6, 0, 3, 0, 2, 5]}


@pytest.mark.parametrize(
    ("event", "lives"),
    [
        ([0, 0, 1, 0, 0, 0, 1, 0, 1, 0, 0, 0], [4, 6, 3, 5]),
        ([1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0, 0], [4, 6, 3, 5]),
        ([0, 1, 1, 0, 0, 0, 1, 0, 1, 0, 0, 0], [2, 6, 3, 5]),
    ],
    ids=["at the failure", "on every row", "from the failure on"],
)
def test_a_logs_failures_however_they_are_marked(event, lives):
    right = weibull({"time": lives, "event": [1, 1, 1, 0]})
    backwards = {name: column[::-1] for name, column in {**LOG, "event": event}.items()}
    assert weibull({**LOG, "event": event}, unit="unit") == pytest.approx(right)
    assert weibull(backwards, unit="unit") == pytest.approx(right)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"unit": [*"aabb"], "time": [4, 9, 7, 3], "event": [1] * 4}, "--rows lives"),
        (
            {"unit": ["a"] * 17, "time": [*range(1, 9), *range(1, 10)]},
            "times go back.*\\n.*--rows readings",
        ),
    ],
)
def test_several_lives_under_one_name_are_not_taken_for_one(rows, message):
    with pytest.raises(InputError, match=message):
        fit.lifetimes(rows, unit="unit")


@pytest.mark.parametrize("name", ["count.csv", "interval.csv"])
def test_the_plot_names_its_curve(name):
    command("fit", "lifetimes", RECORDS / name, "--plot", "p.svg")
    assert ("Turnbull" if "interval" in name else "Kaplan-Meier") in Path("p.svg").read_text()


def test_serial_dates_take_a_date_as_of():
    orders = {"start": [45292, 45300], "end": [45392, None]}  # the first is 2024-01-01
    result = fit.lifetimes(orders, "exponential", start="start", end="end", as_of="2024-12-31")
    assert result.distribution["scale"] == pytest.approx(100 + 357, rel=1e-5)
