import os
import subprocess
import sys

import pytest

from overlane.hosting.ledger import Ledger
from tests.simulation import chaos, locked_chaos


@pytest.mark.parametrize("seed", range(30))
def test_the_invariants_hold(seed):
    chaos.run(seed)


@pytest.mark.parametrize("seed", range(10))
def test_the_invariants_hold_in_a_locked_overlay(seed):
    locked_chaos.run(seed)


def test_a_seed_replays_in_another_process():
    command = [sys.executable, "-m", "tests.simulation.chaos", "7"]
    replay = subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": "1"}, text=True)
    assert replay.strip() == chaos.run(7)


@pytest.mark.parametrize(
    ("method", "broken"), [("require_room", lambda *_: None), ("expired", lambda *_: [])]
)
def test_a_broken_ledger_is_caught(monkeypatch, method, broken):
    monkeypatch.setattr(Ledger, method, broken)
    with pytest.raises(AssertionError):
        for seed in range(10):
            chaos.run(seed)
