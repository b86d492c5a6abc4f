"""Checks this node's place in a locked overlay."""

from pathlib import Path

from overlane.config import read_operator_key
from overlane.doctor.finding import Check, Finding
from overlane_protocol.gossip import Gossip
from overlane_protocol.trust.signing import fingerprint


def check_lock(gossip: Gossip, operator_key_file: Path | None) -> list[Finding]:
    check, credentials = Check("keys"), gossip.credentials
    if why := gossip.lock.why_not_in:
        check.add("failure", why, "Start this agent with `--invite`.")
    elif not credentials.admitted:
        advice = "One of the members that the invite names must be up, or else one in `join`."
        check.add("failure", "No member has yet taken this node's invite.", advice)
    elif credentials.catalog and not credentials.catalog.complete:
        check.add("warning", "The lock was begun and not finished.", "Repeat `overlane lock`.")
    if credentials.catalog and credentials.catalog.forked:
        message = "Members trust different operators' keys: both sides of a partition changed them."
        advice = "Compare `overlane operators list` on both, and repeat one's changes at the other."
        check.add("failure", message, advice)
    if credentials.catalog and operator_key_file:
        try:
            key = read_operator_key(operator_key_file).public
        except ValueError as error:
            check.add("warning", f"The operator's key cannot be read: {error}", "Put it back.")
        else:
            if key not in credentials.catalog.operators.keys:
                message = f"The overlay does not trust the operator's key {fingerprint(key)}."
                check.add("warning", message, "`overlane operators add` makes it trusted.")
    own = fingerprint(credentials.key.public) if credentials.key else ""
    return check.or_ok(f"The overlay is locked, and this node's key {own} is certified.")
