"""Columns in memory, as dicts, arrays and data frames hold them."""

import csv
import datetime as dt
import io

import numpy as np
import pytest

import maintgym
from maintgym import InputError
from maintgym.envs.files.tables import cells
from maintgym.envs.files.tables.frames import from_columns

TIME = {"time": "time"}


def test_a_frame_with_no_keys_and_blanks_of_its_own_is_read():
    class NAType:
        pass

    class Frame:
        columns = ("time", "entry")

        def __getitem__(self, name):
            return {"time": [310, 520, 640], "entry": [NAType(), 10, float("nan")]}[name]

    table = from_columns(Frame(), TIME, {"entry": "entry"})
    assert table.columns == {"time": [310, 520, 640], "entry": ["", 10, ""]}


def test_a_structured_array_is_read():
    table = from_columns(np.array([(3.5, 1), (7, 0)], [("Time", float), ("site", int)]), TIME)
    assert (table.columns, table.others) == ({"time": [3.5, 7]}, {"site": [1, 0]})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1, 2], "columns by name"),
        ({"age": [1]}, "Unknown column 'time'"),
        ({"time": [1, 2], "entry": [0]}, "one length"),
        ({"time": []}, "at least one row"),
    ],
)
def test_what_is_no_table_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        from_columns(data, TIME, {"entry": "entry"})


@pytest.mark.parametrize(
    ("heading", "days"), [("LifeDays", 1), ("Day", 1), ("run_hrs", 1 / 24), ("life [wk]", 7)]
)
def test_durations_are_read_in_the_unit_that_their_heading_names(heading, days):
    table = from_columns({heading: [dt.timedelta(days=310)]}, {"time": heading})
    assert cells.numbers(table, "time") == pytest.approx([310 / days])


def test_a_carriage_return_in_a_name_stays_inside_its_cell():
    advice = maintgym.advise("inspection-planning", {"name": ["a\r=1+1"], "known_wear": [0]})
    rows = list(csv.reader(io.StringIO(advice.to_csv(), newline="")))
    assert [row[0] for row in rows] == ["name", "a\r=1+1"]
