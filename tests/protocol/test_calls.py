"""The table of calls, against the bodies of frames that wire revision 2 sent without it."""

import json
import re
from pathlib import Path

import pytest

from overlane_protocol import calls, codec
from overlane_protocol.calls.lanes import LaneAnswer
from overlane_protocol.calls.plans import PlanOutcome

TABLE = {call.name: call for call in vars(calls).values() if isinstance(call, calls.Call)}
RECORDED = json.loads(Path(__file__).with_name("recorded_calls.json").read_text())


def with_additions(plain):
    if isinstance(plain, dict):
        return plain | {"added": 1}
    return "added" if plain is None else (*plain, "added")


@pytest.mark.parametrize("name", RECORDED)
def test_a_recorded_call_is_read_and_written_as_it_was(name):
    request, result = (bytes.fromhex(RECORDED[name][part]) for part in ("request", "result"))
    call, plain = TABLE[name], codec.unpack(request)[1]
    arguments = codec.validate(call.arguments, plain)
    if call in (calls.MOVE_LANE, calls.PRESTART):  # the whole action is sent, and a part is read
        assert arguments and arguments.items() < plain.items()
    else:
        assert codec.pack(calls.Request(name, arguments)) == request
    answer = codec.validate(call.result, codec.unpack(result))
    if call.result is LaneAnswer:  # a map, which has gained a key
        result = codec.pack(codec.unpack(result) | {"room": None})
    assert codec.pack(answer) == result


@pytest.mark.parametrize("name", ["reserve", "release", "lane.open", "plan.ask", "keys.list"])
def test_what_a_later_release_adds_is_ignored(name):
    kind, plain = TABLE[name].arguments, codec.unpack(bytes.fromhex(RECORDED[name]["request"]))[1]
    assert codec.validate(kind, with_additions(plain)) == codec.validate(kind, plain)


def test_fields_appended_inside_a_list_or_a_result_are_ignored():
    row = "b", "s", True, False, 0.5, 3
    assert codec.validate(calls.REPORT_LEASE_DEMAND.arguments, ((*row, "added"),)) == (row,)
    outcome = ("null", b"", "added"), {}, "added"
    assert codec.validate(PlanOutcome, outcome) == (("null", b""), {})


@pytest.mark.parametrize("call", [c for c in TABLE.values() if c.arguments is not calls.NOTHING])
@pytest.mark.parametrize("plain", [None, 7, (None,), {"id": None}])
def test_arguments_of_another_shape_are_refused(call, plain):
    with pytest.raises(ValueError, match=r"^[\w ]+: "):
        codec.validate(call.arguments, plain)


def test_the_protocol_page_has_a_row_for_each_call_with_its_fields():
    page = (Path(__file__).parents[2] / "docs/internals/protocol.md").read_text()
    section = page.partition("\n## Calls\n")[2].partition("\n## ")[0]
    rows = dict(re.findall(r"^\| `([\w.-]+)` \|(.*)$", section, re.M))
    assert rows.keys() == TABLE.keys()
    for name, call in TABLE.items():
        for fields in filter(
            None, (getattr(x, "_fields", ()) for x in (call.arguments, call.result))
        ):
            assert f"[{', '.join(fields)}]" in rows[name]
