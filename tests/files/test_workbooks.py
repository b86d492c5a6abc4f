import io
import zipfile
from datetime import UTC, date, datetime, time

import pytest
from openpyxl import Workbook

from overlane.errors import InputError
from overlane.files.traces import TraceFormat, read_trace
from tests.files.problems import DEMAND, HOME

MATRIX = [[None, "paris", "oslo"], ["home", 12, 35]]
SLOTS = [["slot", "west", "east"], [1, 10, 30], [2, 20, 40]]


def workbook(rows=None, *, merged=(), formats=None, hidden=(), **sheets):
    """`merged` and `formats` apply to the first sheet."""
    book = Workbook()
    book.remove(book.active)
    for name, content in (sheets or {"Sheet1": rows}).items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in content:
            sheet.append(row)
    for cells in merged:
        book.worksheets[0].merge_cells(cells)
    for cell, shown in (formats or {}).items():
        book.worksheets[0][cell].number_format = shown
    book.save(data := io.BytesIO())
    return data.getvalue()


def zipped(parts):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return data.getvalue()


def calculated(data, value):
    """With a saved value for each formula, which openpyxl cannot write."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for empty in (b"</f><v />", b"</f><v/>", b"</f><v></v>"):
        parts = {name: x.replace(empty, b"</f><v>%d</v>" % value) for name, x in parts.items()}
    return zipped(parts)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (MATRIX, {}),
        (MATRIX, {"formats": {"XFD1048576": "0.0"}}),
        ([["Round trips"], [], *([None, *row] for row in MATRIX)], {"merged": ["A1:D1"]}),
        ([["Round trips"], [], *([None, *row] for row in MATRIX)], {}),
        ([["From", "To"], *MATRIX], {"merged": ["A1:A2", "B1:C1"]}),
        (
            [["from", "to", "rtt"], ["home", "paris", "12 ms"], [None, "oslo", "35,0"]],
            {"merged": ["A2:A3"]},
        ),
        ([MATRIX[0], ["home", 12000, 35]], {"formats": {"B2": '#,##0 "µs"'}}),
        ([[*MATRIX[0], "Average"], [*MATRIX[1], "=AVERAGE(B2:C2)"]], {}),
    ],
)
def test_latency(latency_from, rows, options):
    latency = latency_from(workbook(rows, **options), "rtt.xlsx")
    assert (latency.rtt_ms, latency.warnings) == (HOME, ())


def test_numbers_are_read_as_stored(latency_from):
    rows = [["from", "to", "rtt", "Loss %"], ["a", "b", 1.234, 0.05], ["a", 7, "2,5", None]]
    latency = latency_from(workbook(rows, formats={"D2": "0.0%"}))
    assert (latency.rtt_ms["a"], latency.loss) == ({"b": 1.234, "7": 2.5}, {("a", "b"): 0.05})


def test_a_formula_gives_its_saved_value(latency_from):
    data = workbook([MATRIX[0], ["home", "=6*2", 35]])
    assert latency_from(calculated(data, 12)).rtt_ms == HOME
    for uncalculated in (data, calculated(data, 0)):
        with pytest.raises(InputError, match=r"line 2: .* '=6\*2' has no saved value"):
            latency_from(uncalculated)


def test_which_sheet_is_read(latency_from):
    other = [[None, "paris"], ["home", 99]]
    for data in (
        workbook(Title=[["Round trips"], ["By ops"]], Empty=[], May=MATRIX),
        workbook(Notes=[["Author", "ops"], ["Version", 2]], May=MATRIX),
        workbook(April=other, May=MATRIX, hidden=["April"]),
    ):
        assert (latency_from(data).rtt_ms, latency_from(data).warnings) == (HOME, ())
    usual = latency_from(workbook(Demand=SLOTS, Latency=MATRIX))
    assert usual.rtt_ms == HOME and "'Latency' was read" in usual.warnings[0]
    data = workbook(April=other, May=MATRIX)
    assert latency_from(data, sheet="may").rtt_ms == HOME
    with pytest.raises(InputError, match=r"several tables \('April', 'May'\); .* `sheet`"):
        latency_from(data)
    with pytest.raises(InputError, match="named 'Apirl'; did you mean 'April'"):
        latency_from(data, sheet="Apirl")
    with pytest.raises(InputError, match="`sheet` has no effect"):
        latency_from(",a\nb,1\n", sheet="May")


def test_demand(demand_from):
    dated = [["Forecast"], ["Day", "west", "east"], [date(2030, 1, 2), 10, 30]]
    dated += [[date(2030, 1, 3), 20, 40], ["Total", "=SUM(B3:B4)", "=SUM(C3:C4)"]]
    assert demand_from(workbook(dated, merged=["A1:C1"])) == DEMAND
    grouped = [["slot", "Regions"], [None, "west", "east"], *SLOTS[1:]]
    assert demand_from(workbook(grouped, merged=["B1:C1"])) == DEMAND
    data = workbook(low=[["slot", "west"], [1, 1]], high=SLOTS)
    assert demand_from(data, "high") == demand_from(data, sheet="high") == DEMAND


@pytest.mark.parametrize(
    "rows",
    [
        [["time", "n"], [datetime(2030, 1, 2, 23, 55), 5], [datetime(2030, 1, 3), 1.234]],
        [
            ["date", "time", "n"],
            [date(2030, 1, 2), time(23, 55), 5],
            [date(2030, 1, 3), time(), 1.234],
        ],
    ],
)
def test_traces(tmp_path, rows):
    (path := tmp_path / "t.xlsx").write_bytes(workbook(other=SLOTS, calls=rows))
    start_s = datetime(2030, 1, 2, 23, 55, tzinfo=UTC).timestamp()
    expected = [start_s, start_s + 300, start_s + 600], [5, 1.234], ()
    assert read_trace(path, TraceFormat(sheet="calls")) == expected


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"\.xls workbook.* save it as plain \.xlsx"),
        (zipped({"content.xml": ""}), r"OpenDocument file; save the table as \.xlsx"),
        (zipped({"rtt.csv": ""}), "a zip archive"),
        (workbook(MATRIX)[:900], "the workbook is damaged"),
        (zipped({"xl/workbook.xml": "<"}), "the workbook is damaged"),
        (workbook([]), "the workbook is empty"),
        (workbook([MATRIX[0], ["home", "#DIV/0!", 35]]), "line 2: column paris: .*'#DIV/0!'"),
        (workbook([MATRIX[0], ["home", date(2030, 5, 12), 35]]), "line 2: .*'2030-05-12'"),
    ],
    ids=range(8),
)
def test_a_fault_is_named(latency_from, data, cause):
    with pytest.raises(InputError, match=f"rtt.xlsx: .*{cause}"):
        latency_from(data, "rtt.xlsx")
