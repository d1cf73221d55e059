"""Columns of dates, and the order of their days and months."""

import dataclasses
import datetime as dt
from pathlib import Path

import openpyxl
import pytest

from maintgym import InputError
from maintgym.envs.files.tables import dates, read_table
from maintgym.envs.files.tables.frames import from_columns


def test_dates_become_days_unless_day_and_month_could_be_swapped():
    book = openpyxl.Workbook()
    for cell in "time", dt.date(2024, 2, 28), "2024/3/1 12:00":
        book.active.append([cell])
    book.save("t")
    days, orders = dates.times(read_table("t", {"time": "time"}), "time")
    assert (days[1] - days[0], orders) == (2.5, [0, 1, 2])
    Path("t").write_text("time\n01/02/2024")
    with pytest.raises(InputError, match="year first"):
        dates.times(read_table("t", {"time": "time"}), "time")


def days(*column, order=None):
    table = dataclasses.replace(from_columns({"d": column}, {"d": "d"}), date_order=order)
    return [dates.written(day) for day in dates.times(table, "d")[0]]


@pytest.mark.parametrize(
    "column",
    [
        ("01/02/2024", "13/02/2024"),
        ("2/1/24 9:30 PM", "2/13/24 12:05 am"),
        ("1.2.2024 08:00:00", "13.2.2024"),
        ("01-Feb-24", "13 February 2024"),
        ("Feb 1, 2024", "13FEB2024"),
        (20240201, 20240213),
        ("2024-02-01T08:00:00Z", "2024-02-13 10:00+01:00"),
    ],
)
def test_dates_in_any_style(column):
    assert days(*column) == ["2024-02-01", "2024-02-13"]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (("01/01/2024", "03/02/2024"), "line 2.*--dates day-first or --dates month-first"),
        (("13-02-24", "14-02-24"), "--dates day-first or --dates year-first"),
        (("13/02/2024", "02/14/2024"), "line 2.*not day-first"),
        (("13/02/2024", "30/02/2024"), "line 2.*not a date"),
        ((dt.date(2024, 1, 2), "13/02/2024"), "swapped"),
    ],
)
def test_dates_that_the_file_does_not_settle_are_asked_about(column, message):
    with pytest.raises(InputError, match=message):
        days(*column)


def test_the_order_of_dates_can_be_given():
    assert [days("03/02/2024", order=o) for o in dates.ORDERS[:2]] == [
        ["2024-02-03"],
        ["2024-03-02"],
    ]
