from statistics import mean

import pytest

from tests.packets.whole import CHAT_S, HOME_MBPS, SLA_MS, VAN_MBPS, bare_chats, through_faults

REROUTE_S = 3


def test_without_the_overlay_one_link_breaks_the_sla_and_the_other_needs_retransmissions(tmp_path):
    chats = bare_chats(tmp_path)
    assert chats["van"].within(SLA_MS) < 0.5
    assert chats["home"].within(150) < 0.99  # under two of its round trips


@pytest.mark.timeout(CHAT_S + 150)
def test_promises_hold_through_a_death_a_rollout_and_a_revocation(tmp_path):
    chats, mbps, _ = through_faults(tmp_path)
    for key, chat in chats.items():
        print(key, chat.within(SLA_MS), chat.late_by_second(SLA_MS))
    assert mbps["van"] > VAN_MBPS / 2 and mbps["home"] > HOME_MBPS / 2
    assert mean(chat.within(SLA_MS) for chat in chats.values()) >= 0.99
    for (ingress, service, _), chat in chats.items():
        # With no second path, these wait for a new one after the death and the revocation.
        allowed_s = 2 * REROUTE_S if (ingress, service) == ("van", "match") else CHAT_S / 100
        assert (1 - chat.within(SLA_MS)) * CHAT_S <= allowed_s
