import math

import pytest

from overlane.errors import RefusedError
from overlane.hosting.ledger import GRANT_TTL_S, Ledger
from overlane.model.resources import Resources
from overlane.model.service import LaneCost
from overlane_protocol.calls.lanes import ReservationRequest
from tests.hosting.rig import leases_of

LANE = LaneCost(request_mbps=1, reply_mbps=2)
TENTH = Resources(cpu=0.1)


def request(id, version=1, path=("a", "host")):
    return ReservationRequest(
        id=str(id), version=version, service="s", service_stamp_ms=0, path=path
    )


@pytest.fixture
def ledger():
    return Ledger("host", Resources(cpu=1), leases_of(math.inf))


def test_ten_tenths_fit_and_leave_no_rounding_error(ledger):
    for id in range(10):
        ledger.grant(request(id), TENTH, LANE, 0)
    with pytest.raises(RefusedError, match="cpu"):
        ledger.grant(request(10), TENTH, LANE, 0)
    for id in range(10):
        ledger.release(str(id), 1)
    assert (ledger.reserved, ledger.lanes, ledger.neighbours) == (Resources(), 0, {})


def test_a_repeated_or_rerouted_request_costs_once(ledger):
    for repeat in (request(1), request(1), request(1, 2, ("a", "relay", "host"))):
        ledger.grant(repeat, TENTH, LANE, 0)
    assert (ledger.reserved, set(ledger.neighbours)) == (TENTH, {"relay"})


def test_late_messages_undo_nothing(ledger):
    ledger.release("1", 1)
    with pytest.raises(RefusedError, match="out of date"):
        ledger.grant(request(1), TENTH, LANE, 0)
    ledger.grant(request(1, 2), TENTH, LANE, 0)
    assert ledger.release("1", 1) is None


def test_a_grant_expires_unless_renewed(ledger):
    ledger.grant(request(1), TENTH, LANE, 0)
    ledger.grant(request(2), TENTH, LANE, 0)
    assert ledger.renew(["2", "3"], GRANT_TTL_S / 2) == ["3"]
    assert ledger.expired(GRANT_TTL_S) == [request(1)]


def test_a_lease_limits_each_direction():
    ledger = Ledger("host", Resources(cpu=1), leases_of(3))
    ledger.grant(request(1), TENTH, LANE, 0)
    with pytest.raises(RefusedError, match=r"lease to a has not enough out_mbps \(needs 2, 1 free"):
        ledger.grant(request(2), TENTH, LANE, 0)
    ledger.grant(request(3, path=("host", "a")), TENTH, LANE, 0)
    assert ledger.links == {"a": Resources(in_mbps=3, out_mbps=3)}


def test_a_lane_between_two_hosts_costs_once_until_both_grants_are_gone():
    ledger = Ledger("host", Resources(cpu=1), leases_of(2))
    whole = Resources(cpu=1)
    ledger.grant(request(1, path=("a", "host", "old")), whole, LANE, 0)
    second = request(2, path=("a", "host", "new")).model_copy(update={"lane": "1"})
    ledger.grant(second, whole, LANE, 0)
    assert (ledger.reserved, ledger.lanes, set(ledger.links)) == (whole, 1, {"a", "old", "new"})
    ledger.release("1", 1)
    assert (ledger.reserved, set(ledger.links)) == (whole, {"a", "new"})
    ledger.release("2", 1)
    assert (ledger.reserved, ledger.lanes, ledger.links) == (Resources(), 0, {})


def test_one_service_cannot_take_every_grant(ledger, monkeypatch):
    monkeypatch.setattr("overlane.hosting.ledger.MAX_GRANTS", 20)
    for id in range(18):
        ledger.grant(request(id), Resources(), LANE, 0)
    with pytest.raises(RefusedError, match="its share"):
        ledger.grant(request(18), Resources(), LANE, 0)
    ledger.release("0", 1)
    ledger.grant(request(18), Resources(), LANE, 0)
    ledger.grant(request(19).model_copy(update={"service": "other"}), Resources(), LANE, 0)
