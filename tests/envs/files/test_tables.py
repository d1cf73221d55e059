import re
import zipfile
from pathlib import Path

import openpyxl
import pytest

from maintgym import InputError, TooLargeError
from maintgym.envs.files.tables import cells, read_table, sources
from maintgym.envs.files.tables import table as table_module
from maintgym.envs.files.tables.entries import flags

COLUMNS = {"time": "time", "event": "event"}
CLEAN = ([1234.5, 7, 0.25], [True, False, True])


def read(content, encoding="utf-8", **options):
    if content is not None:
        Path("t").write_bytes(content.encode(encoding))
    table = read_table("t", COLUMNS, **options)
    return cells.numbers(table, "time").tolist(), flags(table, "event").tolist()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("t")


@pytest.mark.parametrize(
    "content",
    [
        "time,event\n1234.5,1\n7,0\n0.25,1",
        "Event \t TIME (h)\r\nyes\t1234.5\r\nNo\t7\r\nYES\t.25\r\n",
        "Pump time, by event\n\nid;Time;Event;\nä;1.234,5;1;\n;;;\nb;7;0;\nc;0,25;1;\n\n",
        'sep=|\ntime|event\n"1,234.5"|TRUE\n7|FALSE\n2.5E-1|TRUE\n',
        'note,time,event\r"a\nb, c",1\u00a0234.5,F\rnote,time,event\r,7,S\r,0.25,F\r',
        "id,time,event\n,[h],-\na,1234.5,1\nb,7,0\nc,0.25,1\n\nTotal,1241.75,2\nOur log\n",
        'time,event,note\n1234.5,1,"seal, leaking "\n7,0,ok\n0.25,1,ok\nSource: our log,,',
        "time   event\n1234.5 1.0\n7      0.0\n0.25   1.0\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_as_people_save_them(content, encoding):
    assert read(content, encoding) == CLEAN


SHEET = [
    ["Failures"],
    [],
    [None, "Time", "Event"],
    [None, 1234.5, True],
    [None, "7", 0],
    [None, 0.25, "failed"],
]


def test_the_one_sheet_with_the_headings_is_found():
    workbook(notes=[["nothing"]], log=SHEET)
    assert read(None) == CLEAN


def test_a_sheet_must_be_chosen_where_several_would_fit():
    workbook(old=SHEET[:-1], new=SHEET)
    with pytest.raises(InputError, match="several sheets: old, new"):
        read(None)
    assert read(None, sheet="New") == CLEAN


def test_a_workbook_that_is_cut_short_is_called_damaged():
    workbook(log=SHEET)
    Path("t").write_bytes(Path("t").read_bytes()[:900])
    with pytest.raises(InputError, match="damaged"):
        read(None)


def test_a_merged_cell_holds_for_each_of_its_rows():
    book = openpyxl.Workbook()
    for row in ["Pumps"], ["site", "time"], *(["ab"[k // 3], k] for k in range(6)):
        book.active.append(row)
    for merged in "A1:B1", "A3:A5", "A6:A8":
        book.active.merge_cells(merged)
    book.save("t")
    table = read_table("t", {"site": "site", "time": "time"})
    assert table.columns == {"site": list("aaabbb"), "time": list(range(6))}


def test_a_formula_whose_0_was_never_calculated_is_refused():
    """As XlsxWriter stores it."""
    workbook(log=[["time", "event"], ["=400-15", 1]])
    with zipfile.ZipFile("t") as book:
        parts = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile("zero.xlsx", "w") as book:
        for name, part in parts.items():
            book.writestr(name, re.sub(rb"<v ?(/>|></v>)", b"<v>0</v>", part))
    assert openpyxl.load_workbook("zero.xlsx", data_only=True)["log"]["A2"].value == 0
    with pytest.raises(InputError, match="line 2 has a formula with no stored value"):
        read_table("zero.xlsx", COLUMNS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("time,event\n", "no rows"),
        ("hours,event\n1,1", "no header row.*hours, event"),
        ("time,Time,event\n1,1,1", "2 columns called 'time'"),
        ("time,event\n1,1\n12,5,1", "line 3: 3 cells under 2 headings"),
        ("time;event\n850;1\n1.234;1", "line 3.*'1.234' could have decimals or thousands"),
        ('time,event\n"1,234",1', "decimals or thousands"),
        ("time;event\n1,5;1\n2.5;1", "line 3.*not a number"),
        ("time,event\n1,1\nabout 3,1", "line 3, column time: 'about 3'"),
        ("id,time,event\na,1,1\nSubtotal,1,1\nb,2,1", "line 3 is a total"),
        ("id,time,event\na,4,1\nb,9,1\n,13,1", "line 4.*looks like a total"),
        ("id,time,event\na,4,1\nb,9,1\nMTBF,6.5,1", "line 4.*looks like a total or a mean"),
        ("id,time,event\na,4,1\nMar", "line 3.*a blank cell"),
        ("time,event\nnan,1", "not a number"),
        ("time,event\n,1", "a blank cell"),
        ("time,event\n1,2", "neither yes nor no"),
        ("time,event\n1,F", "neither yes nor no"),
        ('time,event,note\n1,1,"open\n2,0,b\n3,1,c\n', "quotes"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_decimal_mark_can_be_given():
    assert [read("time;event\n1.234;1", decimal=mark)[0] for mark in ".,"] == [[1.234], [1234]]


def test_formulas_with_no_stored_value_are_refused_where_they_matter():
    workbook(log=[["time", "event", "x"], [1234.5, 1], [7, 0, "=1"], [0.25, 1], [None, None, "=2"]])
    assert read(None) == CLEAN
    workbook(log=[["time", "event"], [1234.5, 1], ["=3+4", "=1-1"], [0.25, 1]])
    with pytest.raises(InputError, match="line 3 has a formula with no stored value"):
        read(None)
    with zipfile.ZipFile("t") as book:
        parts = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile("t", "w") as book:  # as a spreadsheet program would save it
        for name, part in parts.items():
            part = re.sub(rb"(3\+4</f>)<v ?(/>|></v>)", rb"\1<v>7</v>", part)
            part = part.replace(b'fullCalcOnLoad="1"', b"")
            book.writestr(name, re.sub(rb"(1-1</f>)<v ?(/>|></v>)", rb"\1<v>0</v>", part))
    assert read(None) == CLEAN


def test_every_other_column_is_named(monkeypatch):
    monkeypatch.setattr(table_module, "MOST_ENTRIES", 2)
    monkeypatch.setattr(table_module, "CHUNK", 1)
    Path("t").write_text(",time,event,site,\n" + "".join(f"{k},5,1,a,\n" for k in range(5)))
    table = read_table("t", COLUMNS)
    assert (table.unused, table.others) == (["column 1", "site"], {"site": ["a"] * 5})


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr(table_module, "MAX_ROWS", 2)
    with pytest.raises(TooLargeError, match="more than 2 rows"):
        read("time,event\n1,1\n2,1\n3,1")


def test_too_many_bytes_are_refused():
    with Path("t").open("wb") as file:
        file.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(TooLargeError, match="limit is 200,000,000"):
        read(None)
