"""Every agent of a cluster test is watched, and one that blocks its event loop fails the test."""

import os
from pathlib import Path

import pytest

from tests import support
from tests.loop_watch import step_watch


@pytest.fixture(autouse=True)
def blocked_loops(tmp_path_factory, monkeypatch):
    """The file in which agents, in this process or their own, report their long steps."""
    reports = tmp_path_factory.mktemp("loop") / "blocked"
    reports.touch()
    if not Path("/proc/self/task").exists():  # only Linux says whether a thread is asleep
        yield reports
        return

    def report(text):
        with reports.open("a") as file:
            file.write(text)

    monkeypatch.setenv("BLOCKED_LOOP_FILE", str(reports))
    monkeypatch.setenv("PYTHONPATH", str(Path(step_watch.__file__).parent), prepend=os.pathsep)
    with step_watch.StepWatch(report, own_heap=False).installed() as watch:
        monkeypatch.setattr(support, "run_agent", watch.watching(support.run_agent))
        yield reports
    if blocked := reports.read_text():
        pytest.fail(blocked, pytrace=False)
