import pytest

from overlane.errors import InputError
from overlane.files.table_files import text_grids
from overlane.files.tables import sheet_of
from overlane.files.text import MAX_FILE_MIB, decode, read_bytes


def parse_table(text, source):
    return sheet_of(text_grids(text, source)[0], source)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(encoding):
    text = "Zürich;São Paulo\r\nÅre – 5 €;Besançon\rend\n"
    assert decode(text.encode(encoding), "f") == "Zürich;São Paulo\nÅre – 5 €;Besançon\nend\n"


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Москва", "cp1251"),
        ("Łódź", "cp1250"),
        ("Montréal", "mac-roman"),
        ("Zürich", "cp850"),
        ("뺙왓룔", "cp949"),
    ],
)
def test_another_code_page_is_not_guessed(word, encoding):
    with pytest.raises(InputError, match=r"line 2: .* save the file as UTF-8"):
        decode(f"site\n{word}\n".encode(encoding), "f")


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"PK\3\4", "workbook"), (b"\x1f\x8b", "compressed"), (b"abc\ndef\0", "line 2: .* binary")],
)
def test_what_is_not_text(data, cause):
    with pytest.raises(InputError, match=cause):
        decode(data, "f")


def test_a_file_beyond_the_limit_is_refused(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(MAX_FILE_MIB * 2**20 + 1)
    with pytest.raises(InputError, match="at most 128 MiB"):
        read_bytes(tmp_path / "huge")


def test_rows_keep_their_lines():
    sheet = parse_table('Demand\n\n a ; b ;\n;;\n# busy\n"x;y"; 2\n', "f")
    assert sheet.rows == [(3, ["a", "b"]), (6, ["x;y", "2"])]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1.5,-2,1e3,N/A,-,.5", [1.5, -2, 1000, None, None, 0.5]),
        ("1,5;1.234;1.234,5;1 234,5;0,125", [1.5, 1234, 1234.5, 1234.5, 0.125]),
        ("1,234;5,678", [1.234, 5.678]),
        ("1.234;5.678", [1.234, 5.678]),
        ('1.5,"1,234","1,234,567.5",1\'234', [1.5, 1234, 1234567.5, 1234]),
        ("2 Gbps\t3mbps\t4\xa0Mbps", [2000, 3, 4]),
    ],
)
def test_numbers_follow_the_tables_decimal_mark(text, values):
    sheet = parse_table(text, "f")
    units = {"mbps": 1, "gbps": 1000}
    assert [sheet.number(cell, 1, units) for cell in sheet.rows[0].cells] == values


@pytest.mark.parametrize("text", ["1,234\t7", "1.234;1,5;2.5", "1.2.3\t7", "12 ms\t7", "1e999\t7"])
def test_a_doubtful_number_is_an_error(text):
    sheet = parse_table(text, "f")
    with pytest.raises(InputError, match="f: line 1: "):
        sheet.number(sheet.rows[0].cells[0], 1)
