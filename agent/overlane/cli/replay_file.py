"""What `overlane replay` does: replay under a progress bar, print, and write the report."""

import json
import sys
import time
from concurrent.futures import wait
from dataclasses import replace
from pathlib import Path

from overlane.cli.long_run import (
    POLL_S,
    check_writable,
    ctrl_c_pressed,
    exit_at_once,
    in_thread,
    show_status,
    stdout_reserved,
    warn,
    write_report,
)
from overlane.cli.output import print_json, print_table
from overlane.files.units import duration_text
from overlane.replay.file import load
from overlane.replay.report import report_page, summary
from overlane.replay.result import ReplayResult
from overlane.replay.scenario import Scenario
from overlane.solvers.runner import check_seed

BAR_CELLS = 30
MIN_TIMED_S = 2.0  # an earlier estimate of the time left is mostly start-up


class _ProgressBar:
    """Keeps the share done, which the replaying thread reports and the main one draws."""

    def __init__(self) -> None:
        self._share = 0.0
        self._started_at = time.monotonic()

    def update(self, share: float) -> None:
        self._share = min(max(share, 0.0), 1.0)

    def text(self) -> str:
        share, elapsed_s = self._share, time.monotonic() - self._started_at
        text = f"replaying [{'#' * int(share * BAR_CELLS):-<{BAR_CELLS}}] {share:4.0%}"
        if elapsed_s > MIN_TIMED_S and 0 < share < 1:
            text += f"  about {duration_text(round(elapsed_s * (1 - share) / share))} left"
        return text


def replay_file(file: Path, seed: int | None, report: Path | None, as_json: bool) -> int:
    """Returns the exit status."""
    if report:
        check_writable(report, file, "replay")
    check_seed(seed or 0)
    scenario, warnings = load(file)
    if seed is not None:
        scenario = replace(scenario, seed=seed)
    for warning in warnings:
        warn(warning)
    with stdout_reserved():
        result = _replayed(scenario)
    if result is None:
        message = "Interrupted before the replay's end, so there is no result."
        if as_json:
            print_json({"error": message})
        print(message, file=sys.stderr)
        exit_at_once()
    result.warnings = warnings
    if as_json:
        print_json(json.loads(result.model_dump_json()))  # infinities become null
    else:
        _print_summary(scenario, result)
    sys.stdout.flush()
    if report and not write_report(report, report_page(file.name, scenario, result, warnings)):
        return 1
    return 0


def _replayed(scenario: Scenario) -> ReplayResult | None:
    """None after Ctrl-C."""
    bar = _ProgressBar()

    def work() -> ReplayResult:
        from overlane.replay.run import replay  # slow, so bad input does not wait for it

        return replay(scenario, scenario.seed, bar.update)

    with in_thread(work) as outcome:
        while not wait([outcome], POLL_S).done:
            if ctrl_c_pressed():
                return None
            show_status(bar.text())
    return outcome.result()


def _print_summary(scenario: Scenario, result: ReplayResult) -> None:
    for block in summary(scenario, result):
        if isinstance(block, str):
            print(block)
        else:
            print()
            print_table(block.columns, block.rows)
            print()
