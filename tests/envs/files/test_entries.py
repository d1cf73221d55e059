"""Columns of labels, of yes and no, and of numbers with blanks."""

import numpy as np
import pytest

from maintgym.envs.files.tables import entries
from maintgym.envs.files.tables.frames import from_columns


def test_labels_that_differ_only_in_their_spelling_are_one():
    names, codes = entries.labels(["Heavy", "light", "heavy.", 2, "2.0", "2.5"])
    assert names == ["Heavy", "light", "2", "2.5"]
    assert codes.tolist() == [0, 1, 0, 2, 2, 3]


@pytest.mark.parametrize(
    ("beside", "meaning"), [("S", True), ("C", True), ("T", False), ("", None), ("ST", None)]
)
def test_f_takes_its_meaning_from_the_letters_beside_it(beside, meaning):
    assert entries.meanings(["F", *beside])[0] is meaning


def test_words_for_outcomes_count_only_where_they_are_allowed():
    column = ["failed", "censored", "yes", "0.0"]
    assert entries.meanings(column) == [True, False, True, False]
    assert entries.meanings(column, words=False) == [None, None, True, False]


def test_what_programs_write_for_a_blank_is_no_number():
    table = from_columns({"x": ["1.5", "", "NA", "*", "null", 2]}, {"x": "x"})
    np.testing.assert_array_equal(entries.numbers_or_nan(table, "x"), [1.5, *[np.nan] * 4, 2])
