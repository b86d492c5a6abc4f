"""Catalog entries as revision 3 sends and stores them. Never remake the fixture."""

from overlane_protocol import codec
from overlane_protocol.digest import Digest
from overlane_protocol.entries import Entries
from overlane_protocol.serials import writer_name
from tests.formats.test_wire import recorded


def entry(name):
    return codec.decode(codec.unpack(recorded(name, 3)))


def holding(*names):
    entries = Entries("london", b"receiver", Digest(), lambda _: None)
    for name in names:
        entries.put(entry(name))
    return entries


def test_writes_yield_the_marker_that_their_writer_made():
    marker = entry("marker")
    assert holding("replaced", "deletion").held[marker.key] == marker
    assert writer_name(entry("replaced")) == "paris"


def test_a_marker_retires_what_was_replaced_or_deleted_and_no_more():
    names = "created", "replaced", "doomed"
    refused = [name for name in names if holding("marker").receive(entry(name), 1)]
    assert refused == ["created", "doomed"]
