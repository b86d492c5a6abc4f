"""`overlane replay` as a process, with a terminal and without."""

import json
import os
import pty
import signal
import subprocess
import sys

import pytest

from overlane.replay.generator import generate
from tests.support import overlane


@pytest.fixture
def file(tmp_path):
    (tmp_path / "trace.csv").write_text("hour,arrivals\n0,200\n1,\n2,300\n")
    demand = {"service": "voice", "ingress": "lisbon", "file": "trace.csv", "holding_s": 60}
    replay = generate() | {"demand": [demand], "warm_up_h": 0, "seed": 5}
    (file := tmp_path / "replay.json").write_text(json.dumps(replay | {"plan": {"every_s": 1800}}))
    return file


async def test_json_is_one_document_and_follows_the_seed(file):
    own = await overlane("replay", file, "--json")
    assert (own.status, len(json.loads(own.out)["periods"])) == (0, 6)
    assert (
        own.err == f"warning: {file.parent}/trace.csv: line 3 has no count, which is taken for 0\n"
    )
    assert (await overlane("replay", file, "--json", "--seed", 5)).out == own.out


async def test_a_summary_and_a_report(file):
    done = await overlane("replay", file, "--report", page := file.with_name("r.html"), "--seed", 0)
    plans = [line.split()[0] for line in done.out.splitlines() if line.endswith("%")]
    assert (done.status, plans) == (0, ["replayed", "fixed", "hindsight"])
    assert "<dt>Seed</dt><dd>0</dd>" in page.read_text() and "line 3 has no" in page.read_text()


async def test_bad_flags_are_found_before_the_run(file):
    for flags, cause in (
        (["--report", file.parent / "absent/r.html"], "cannot write it"),
        (["--report", file], "would overwrite the replay"),
        (["--seed", -1], "The seed must be"),
    ):
        done = await overlane("replay", file, "--json", *flags)
        assert done.status == 2 and cause in json.loads(done.out)["error"]


def test_a_terminal_shows_progress_and_ctrl_c_ends_it(tmp_path):
    (file := tmp_path / "long.json").write_text(json.dumps(generate(days=60)))
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "overlane", "replay", file, "--json", "--report", "r.html"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=terminal, cwd=tmp_path
    ) as process:
        os.close(terminal)
        try:
            shown = b""
            while b"replaying [" not in shown:
                shown += os.read(screen, 1000)
            process.send_signal(signal.SIGINT)
            out, _ = process.communicate()
        finally:
            process.kill()
            os.close(screen)
    assert process.returncode == 1 and "Interrupted" in json.loads(out)["error"]
    assert not (tmp_path / "r.html").exists()
