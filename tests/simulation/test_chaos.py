import os
import subprocess
import sys

import pytest

from tests.simulation import chaos
from tests.simulation.locked_chaos import LockedChaos


@pytest.mark.parametrize(
    ("module", "kind", "seed"), [("chaos", chaos.Chaos, 7), ("locked_chaos", LockedChaos, 5)]
)
def test_a_seed_replays_in_another_process(module, kind, seed):
    other_hashes = "2" if os.environ.get("PYTHONHASHSEED") == "1" else "1"
    replay = subprocess.check_output(
        [sys.executable, "-m", f"tests.simulation.{module}", str(seed)],
        env=os.environ | {"PYTHONHASHSEED": other_hashes},
        text=True,
    )
    log = []
    outcome = chaos.run(seed, kind, log.extend)
    assert replay.splitlines() == [*log, outcome.fingerprint]
    assert outcome.coverage["lanes"] and outcome.coverage["rooms"]


@pytest.mark.parametrize("seed", range(30))
def test_the_invariants_hold(seed):
    chaos.run(seed)


@pytest.mark.parametrize("seed", range(10))
def test_the_invariants_hold_in_a_locked_overlay(seed):
    chaos.run(seed, LockedChaos)
