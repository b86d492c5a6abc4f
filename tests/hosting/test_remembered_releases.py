import math

import pytest

from overlane.errors import RefusedError
from overlane.hosting.ledger import MAX_RELEASES, RELEASE_KEPT_S, Ledger
from overlane.model.resources import Resources
from tests.hosting.rig import leases_of
from tests.hosting.test_ledger import LANE, request


def remembered_after(count, gap_s):
    """Of so many lanes that came and went, those for which a late request is still refused."""
    ledger = Ledger("host", Resources(cpu=1), leases_of(math.inf))
    for id in range(count):
        ledger.grant(request(id), Resources(), LANE, id * gap_s)
        ledger.release(str(id), 1)
    refused = set()
    for id in range(count):
        try:
            ledger.grant(request(id), Resources(), LANE, (count - 1) * gap_s)
        except RefusedError:
            refused.add(id)
    return refused


def test_a_release_is_remembered_for_a_while_and_no_longer():
    kept = int(RELEASE_KEPT_S)
    assert (
        set(range(600 - kept, 600)) <= remembered_after(600, 1) <= set(range(599 - 2 * kept, 600))
    )


def test_a_flood_of_releases_leaves_only_the_latest():
    ledger = Ledger("host", Resources(cpu=1), leases_of(math.inf))
    for id in range(2 * MAX_RELEASES):
        ledger.release(str(id), 1)
    ledger.grant(request(0), Resources(), LANE, 0)
    with pytest.raises(RefusedError, match="out of date"):
        ledger.grant(request(MAX_RELEASES), Resources(), LANE, 0)
