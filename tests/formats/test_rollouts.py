"""What revision 6 sends and stores for rollouts. Never remake these fixtures."""

import json
from collections import Counter
from pathlib import Path

import pytest

from overlane.model.base import from_peer
from overlane.model.records import RolloutReports
from overlane.state.catalog_tables import Batch, CatalogTables
from overlane_protocol import codec

RECORDED = json.loads((Path(__file__).parent / "6" / "rollouts.json").read_text())


def recorded(name):
    return codec.unpack(bytes.fromhex(RECORDED[name]))


def tables_after(*entries):
    tables = CatalogTables(held := {}, Counter())
    for entry in entries:
        held[entry.key] = entry
        tables._stage(entry, batch := Batch())
        tables._apply(batch)
    return tables


@pytest.mark.parametrize(
    ("names", "outcome", "command"),
    [
        (["service"], "pending", "voice-1"),
        (["service", "failed"], "failed", "voice-1"),
        (["passed", "service"], "passed", "voice-2"),
        (["service", "passed", "failed"], "passed", "voice-2"),
    ],
)
def test_the_entries_say_which_version_is_in_force(names, outcome, command):
    tables = tables_after(*(codec.decode(recorded(name)) for name in names))
    versions, service = tables.versions["voice"], tables.services["voice"]
    assert (versions.outcome, service.run.command, service.max_rtt_ms) == (outcome, (command,), 80)
    assert (versions.before.priority, versions.before.max_rtt_ms) == (2, None)
    assert versions.history.eager
    if outcome == "failed":
        assert (versions.node, versions.cause) == ("oslo", "it exited with status 2")


def test_an_outcome_holds_for_one_write():
    service, passed = (codec.decode(recorded(name)) for name in ("service", "passed"))
    tables = tables_after(service, passed, service._replace(stamp_ms=service.stamp_ms + 1))
    assert tables.versions["voice"].outcome == "pending"


def test_a_nodes_reports():
    voice, chat, web = from_peer(RolloutReports, recorded("reports")).by_service.values()
    assert (voice.able, voice.canaries, voice.settled, voice.behind) == (3, 2, 1, None)
    assert (chat.failed, chat.error, web.behind) == (True, "it exited", 0)
