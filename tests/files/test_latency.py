import json
from contextlib import suppress

import pytest

from overlane.errors import InputError
from overlane.files.documents import read_model
from overlane.files.latency import read_latency
from overlane.files.validation import parse
from tests.files.problems import Problem

LINKS = {"n0": {"n1": 10.5}, "n1": {"n0": 10.5, "n2": 30}, "n2": {"n1": 30}}
FORMS = {
    "labelled.csv": ",n1,n0,n2\nn0,9,0,\nn1,0,12,30\nn2,-1,0,0\n",
    "other-columns.csv": "Source,n1,n2,\nn0,10.5,N/A,\nn1,4,30 ms,\n",
    "capitals.csv": "SITE,N0,N1,N2\nn0,-,10.5,inf\nn1,NaN,-,30\nn2,,,\n",
    "no-corner.txt": "    n0    n1  n2\nn0  0   10.5   -\nn1  10.5   0  30\nn2  -     30   0\n",
    "no-row-labels.csv": "n0,n1,n2\n0,10.5,\n10.5,0,30\n,30,0\n",
    "no-header.csv": "n0,0,10.5,\nn1,10.5,0,30\nn2,,30,0\n",
    "triangle.csv": ",n0,n1,n2\nn0\nn1,10.5\nn2,,30\n",
    "at-b3.csv": 'Round trips,,,\n,,,\n,#,n1,n2\n,n0,"10,5",\n,n1,,30\n,,,\nFrom ping,,,\n',
    "german.csv": "sep=;\nMessung, Mai\n;n1;n2\nn0;10,500;\nn1;;30\n",
    "remarks.csv": ",n1,n2,Total,Remarks\nn0,10.5,,10.5,checked\nn1,,30,30,\nTotal,10.5,30,,\n",
    "labels-last.csv": "n1,n0,site\n10.5,0,n0\n0,,n1\n30,,n2\n",
    "units.csv": ",n1,n2\n,(ms),-\nn0,10.5,\nn1,,30\n",
    "bare.tsv": "0\t10.5\t0\n10.5\t0\t30\n0\t30\t0\n",
    "bare.txt": "# by ping\n  0.0 1.05e+01  0\n 10.5   0  30\n  0  30   0\n",
    "bare-commas.txt": "0 10,5 0\n10,5 0 30\n0 30 0\n",
    "bare-blank-diagonal.csv": ",10.5,\n10.5,,30\n,30,\n",
    "long.csv": "from,to,rtt_ms\nn0,n1,9\nn0,n1,10.5\nn0,n1,90\nn2,n1,30\nn0,n2,\n",
    "long-spelled.csv": "Min RTT,Dst_Region, SRC ,Avg RTT (ms)\n1,n1,n0,10.5\n1,n1,n2,30\n",
    "long-seconds.tsv": "Ping, May\nsite_a\tsite_b\tRTT [s]\nn0\tn1\t0,0105\nn1\tn2\t30ms\n",
    "long-no-header.txt": "n0 n1 10.5\nn1 n2 30\n",
    "long-twice.csv": "from,to,rtt\nn0,n1,10.5\n\nfrom,to,rtt\nn1,n2,30\n",
    "nested.json": '{"at": 1, "data": {"n0": {"n0": 3, "n1": 10.5}, "n1": {"n2": 30}}}',
    "nested.yaml": "n0: {n1: [9, 10.5, 90], n2: N/A}\nn1:\n  n2: 30 ms\nn2:\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text, name="rtt.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_latency(tmp_path / name)

    return read


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_every_form_gives_the_same_links(read, name, encoding, newline):
    latency = read(FORMS[name].replace("\n", newline), name, encoding)
    assert (latency.rtt_ms, latency.warnings) == (LINKS, ())


@pytest.mark.parametrize(
    ("text", "a", "b"),
    [
        (",0,1\n0,0,7\n1,7,0\n", "0", "1"),
        (",10,20\n10,0,7\n20,7,0\n", "10", "20"),
        ("id,007,1.10\n007,,7\n1.10,7,\n", "007", "1.10"),
        ("from,to,rtt\n1,2,7\n", "1", "2"),
        (",NA,EU\nNA,0,7\nEU,7,0\n", "NA", "EU"),
        (",10.0.0.1,10.0.0.2\n10.0.0.1,,7\n10.0.0.2,7,\n", "10.0.0.1", "10.0.0.2"),
        (',"Paris, FR",x;y\n"Paris, FR",,7\n', "Paris, FR", "x;y"),
    ],
)
def test_labels_that_look_like_something_else(read, text, a, b):
    assert read(text).rtt_ms == {a: {b: 7}, b: {a: 7}}


def test_numbers_that_could_be_labels_draw_a_warning(read):
    latency = read(",10,20\n10,,30\n20,30,\n")
    assert latency.rtt_ms["n0"] == {"n1": 10, "n2": 20}
    assert "could be labels or round trips" in latency.warnings[0]


def test_a_repeated_label_gives_the_median_and_a_warning(read):
    latency = read(",b\na,10\na,20\n")
    assert latency.rtt_ms["a"] == {"b": 15}
    assert "line 3: the label 'a' is repeated" in latency.warnings[0]


def test_names_that_nearly_match(read):
    assert read("from,to,rtt\nZürich,b,2\nb,Zu\u0308rich,4\n").rtt_ms["b"] == {"Zürich": 3}
    assert "'Oslo' and 'OSLO'" in read("from,to,rtt\nOslo,b,2\nb,OSLO,4\n").warnings[0]


def test_loss_is_one_way_and_needs_no_round_trip(read):
    latency = read("from,to,rtt_ms,loss\na,b,10,\nb,a,,1\na,c,20,5%\nc,a,20,0\n")
    assert latency.loss == {("b", "a"): 1, ("a", "c"): 0.05}
    assert latency.rtt_ms["b"] == {"a": 10}
    assert read("from,to,rtt,Loss %\na,b,10,1\n").loss == {("a", "b"): 0.01}


def test_a_problem_has_no_link_that_is_cut(read):
    latency = read("from,to,rtt_ms,loss\na,b,10,0\nb,a,,1\na,c,20,0.5\n")
    assert Problem(latency=latency).latency.rtt_ms == {"a": {"c": 20}, "b": {}, "c": {"a": 20}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "the file is empty"),
        ("hello\n", "line 1: expected a matrix"),
        ("from,to,rtt_ms\n", "it names no places"),
        (",a,b\na,0,1O\n", "line 2: column b: expected a number, got '1O'"),
        (",a,b,c\na,0,1,2\nb,1,3\nc,2,3,0\n", "line 3: expected 3 values"),
        (",a,b\na,0,12,5\n", "line 2: expected 2 values"),
        ("0,1,2\n1,0,3\n", "line 1: expected 2 values"),
        (",10,20\n,,30\n,,\n", "line 1: expected 2 values"),
        ("0,1x,2\n1,0,3\n2,3,0\n", "line 1: column n1: expected a number"),
        ("from,to,rtt\na,b,12,5\n", "line 2: expected 3 cells, got 4"),
        ("from,to,rtt\na,b\n", "line 2: expected 3 cells, got 2"),
        ("from,to,rtt\n,b,3\n", "line 2: expected the name of a place"),
        ("from,to,rtt,RTT\na,b,1,2\n", "line 1: the column 'rtt' is repeated"),
        ("to,rtt_ms\na,3\n", "line 1: expected the columns from, to and rtt_ms"),
        ("from,to,km\na,b,340\n", "line 1: expected the columns from, to and rtt_ms"),
        ("from,to,rtt,loss\na,b,1,5\n", "line 2: expected a loss from 0 to 1"),
        ('from,to,rtt\na,b,"1,234"\n', "line 2: '1,234' could be 1.2340 or 1234"),
        ('from,to,rtt\na,"b,3\nc,d,4\n', "line 2: .* is a quote left open"),
        ("from,to,rtt\na,b,1e300\n", "line 2: 1e300 is too large"),
        ('{"a": {"b": 1,\n "c": true}}', "line 2: 'a' to 'c': expected a number"),
        ('{"a": {"b": {"c": 1}},\n "c": {"a": 2}}', "line 1: 'a' to 'b': expected a number"),
        ('{"a": {"b": 1,\n "b": 2}}', "line 2: the key 'b' is repeated"),
    ],
)
def test_a_fault_is_named_with_its_line(read, text, cause):
    with pytest.raises(InputError, match=f"rtt.csv: {cause}"):
        read(text)


def test_a_problem_names_its_file_and_unit(tmp_path):
    (tmp_path / "rtt.csv").write_text(",b,c\na,0.25,0.5\nb,,12 ms\n")

    def given(latency):
        (tmp_path / "problem.yaml").write_text(f"latency: {latency}")
        return read_model(Problem, tmp_path / "problem.yaml").latency

    assert "looks like seconds" in given("rtt.csv").warnings[0]
    assert given("{file: rtt.csv, unit: ms}").warnings == ()
    in_seconds = given("{file: rtt.csv, unit: s}")
    assert (in_seconds.rtt_ms["b"], in_seconds.warnings) == ({"a": 250, "c": 12}, ())
    assert given("{file: {NO: 3}, 007: {}}").rtt_ms == {
        "file": {"NO": 3},
        "NO": {"file": 3},
        "007": {},
    }
    for wrong, cause in [
        ("{fle: rtt.csv}", "did you mean 'file'"),
        ("{file: rtt.csv, unit: h}", "latency.unit: expected 'ms', 's', 'us' or 'ns'"),
        ("gone.csv", "latency: .*gone.csv: cannot read it"),
        ("[1]", "expected a path"),
    ]:
        with pytest.raises(InputError, match=cause):
            given(wrong)


def test_a_problem_survives_json():
    problem = parse(Problem, {"latency": LINKS}, "a test")
    assert parse(Problem, json.loads(problem.model_dump_json()), "a test") == problem


@pytest.mark.parametrize("piece", ["1", "1,", ",", "\t", '"', "1.000", " "])
def test_a_very_long_line_does_not_hang(read, piece):
    with pytest.raises(InputError):
        read(f"a,b{piece * 30_000}x\n")


def test_damaged_files_are_read_soundly_or_refused(tmp_path, damaged):
    read = 0
    for name, text in FORMS.items():
        for data in damaged(text, 40):
            (tmp_path / name).write_bytes(data)
            with suppress(InputError):
                rtt_ms = read_latency(tmp_path / name).rtt_ms
                read += 1
                for a, row in rtt_ms.items():
                    assert all(a != b and 0 < x == rtt_ms[b][a] <= 1e9 for b, x in row.items())
    assert 100 < read < 40 * len(FORMS)
