import json
import sys

import jsonschema
import pytest
import yaml

from overlane.cli.main import main
from overlane.errors import InputError, OverlaneError
from overlane.files.documents import parse_document
from overlane.solvers import generate, runner, solve
from tests.solvers import toy_kind

PLACEMENT = """\
kind: placement
latency: rtt.csv
services: [{name: web, requires: {gpu: true}}]
servers: [{name: NO, labels: {gpu: true}}]
clients: [{name: 007, wants: [web]}]
"""


@pytest.fixture(autouse=True)
def toy(monkeypatch, tmp_path):
    monkeypatch.setattr(runner, "KINDS", (*runner.KINDS, "toy"))
    monkeypatch.setitem(sys.modules, "overlane.solvers.toy", toy_kind)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "toy.yaml").write_text("kind: toy")


@pytest.fixture
def command(monkeypatch, capsys):
    def command(line):
        monkeypatch.setattr(sys, "argv", ["overlane", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return command


@pytest.mark.parametrize("problem", ["toy.yaml", {"kind": "toy"}, toy_kind.Toy()])
def test_solve_fills_in_the_result(problem):
    result = solve(problem)
    assert (result.kind, result.method, result.objective, result.gap) == ("toy", "auto", 2, 0.5)


@pytest.mark.parametrize(("method", "fault"), [("wrong", "not 2"), ("unproved", "called optimal")])
def test_a_faulty_answer_is_withheld(method, fault):
    with pytest.raises(OverlaneError, match=f"failed its check.*{fault}"):
        solve({"kind": "toy"}, method)


def test_reading_counts_against_the_time_limit(monkeypatch):
    clock_s = [0.0]
    load = runner.load

    def slow_load(problem):
        clock_s[0] += 7
        return load(problem)

    monkeypatch.setattr("time.monotonic", lambda: clock_s[0])
    monkeypatch.setattr(runner, "load", slow_load)
    assert solve("toy.yaml", "interruptible", time_limit_s=5).seconds == 7


@pytest.mark.parametrize(
    ("flags", "status", "key", "said"),
    [
        ("", 0, "status", "feasible"),
        ("--method infeasible", 3, "reason", "x cannot be served"),
        ("--method slow --time-limit 0.5", 1, "reason", "Time ran out"),
        ("--method slow", 1, "reason", "stopped with time to spare"),
        ("--method wrong", 1, "error", "failed its check"),
        ("--method atuo", 2, "error", "did you mean 'auto'"),
        ("--time-limit nan", 2, "error", "time limit must be above 0"),
        ("--seed -1", 2, "error", "seed must be from 0"),
        ("--report gone/a.html", 2, "error", "cannot write it"),
        ("--report toy.yaml", 2, "error", "would overwrite the problem"),
    ],
)
def test_exit_status_and_one_document(command, flags, status, key, said):
    code, out, _ = command(f"solve toy.yaml --json {flags}")
    assert code == status
    assert said in json.loads(out)[key]


@pytest.mark.parametrize(
    ("content", "cause"), [({}, "with a `kind` of"), ({"kind": "desing"}, "did you mean 'design'")]
)
def test_the_kind_must_be_known(content, cause):
    with pytest.raises(InputError, match=cause):
        solve(content)


def test_the_summary_is_short(command):
    _, out, err = command("solve toy.yaml")
    assert out.startswith("toy: feasible, by auto in ")
    assert "objective 2, bound 4, gap 50.00%" in out
    assert out.endswith("24\n... and 5 more; --json has them all\n")
    assert not err


def test_an_infeasible_problem_has_a_report_too(command, tmp_path):
    assert command("solve toy.yaml --method infeasible --report a.html")[0] == 3
    assert "x cannot be served" in (tmp_path / "a.html").read_text()


def test_a_real_problem_with_latency_in_seconds(command, tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study/p.yaml").write_text(PLACEMENT)
    (tmp_path / "study/rtt.csv").write_text("From;To;RTT\n007;NO;0,02\n")
    code, out, err = command("solve study/p.yaml --method osp --json")
    assert code == 0
    assert [(x["path"], x["rtt_ms"]) for x in json.loads(out)["lanes"]] == [(["007", "NO"], 0.02)]
    assert "looks like seconds" in err


def test_generate_takes_the_kinds_options_as_flags(command, tmp_path):
    flags = "--seed 4 toy --size 3 --no-big-ones --names NO,1e3,True"
    expected = {"kind": "toy", "name": "1e3", "seed": 4, "size": 3, "big_ones": False}
    expected["names"] = ["NO", "1e3", "True"]
    as_yaml = command(f"generate {flags}")[1]
    assert parse_document(as_yaml, "it") == yaml.safe_load(as_yaml) == expected
    assert json.loads(command(f"generate {flags} --json")[1]) == expected
    assert command(f"generate {flags} --output a.json") == (0, "", "")
    assert json.loads((tmp_path / "a.json").read_text()) == expected
    assert "How large, in %. [2]" in command("generate toy --help")[1]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "required: KIND"),
        ("tyo", "did you mean 'toy'"),
        ("toy --sise 3", "did you mean '--size'"),
        ("toy --size many", "size: expected an integer, got 'many'"),
        ("toy --output gone/a.yaml", "cannot write it"),
    ],
)
def test_generate_names_a_wrong_flag(command, words, cause):
    code, out, err = command(f"generate {words}")
    assert (code, out) == (2, "")
    assert cause in err


@pytest.mark.parametrize("kind", runner.KINDS)
def test_a_generated_file_repeats_loads_and_fits_its_schema(command, kind):
    written = parse_document(command(f"generate {kind} --seed 3")[1], "it")
    assert written == json.loads(json.dumps(generate(kind, 3)))
    assert runner.load(written)[0].name == kind
    start = {key: x[:1] if isinstance(x, list) else x for key, x in written.items()}
    editor = jsonschema.Draft202012Validator(json.loads(command(f"schema {kind}")[1]))
    editor.check_schema(editor.schema)
    editor.validate(start)
    assert not editor.is_valid(start | {"typo": 1})


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("placement", PLACEMENT, PLACEMENT + "alpha: 2"),
        ("catalog", "services: [{name: a, run: {command: [x, 1]}}]", "services: [{name: a}]"),
        ("config", "{labels: {gpu: true}, capacity: {cpu: 2}}", "capacity: {cpu: -2}"),
    ],
)
def test_schemas_tell_good_files_from_bad(command, name, good, bad):
    editor = jsonschema.Draft202012Validator(json.loads(command(f"schema {name}")[1]))
    editor.validate(yaml.safe_load(good))
    assert not editor.is_valid(yaml.safe_load(bad))
