"""Repairs what the push has lost, by comparing digests with a neighbour."""

from overlane_protocol.backlog import Backlog
from overlane_protocol.digest import Digest
from overlane_protocol.messages import BucketFingerprints, BucketHashes, Entry, Peer
from overlane_protocol.send_queue import SendQueue

REPAIR_EVERY_S = 0.25  # while a change spreads, every ping's summary differs


class AntiEntropy:
    """Takes each step of the exchange: summary, hashes, fingerprints and then the items."""

    def __init__(self, digest: Digest, backlog: Backlog, send_queue: SendQueue) -> None:
        self._digest = digest
        self._backlog = backlog
        self._send_queue = send_queue
        self._repair_at = 0.0

    def begin(self, peer: Peer) -> None:
        self._send_queue.send(peer, BucketHashes(self._digest.hashes()))

    def compare_summary(self, peer: Peer, summary: int, now: float) -> None:
        if summary != self._digest.summary and now >= self._repair_at:
            self._repair_at = now + REPAIR_EVERY_S
            self.begin(peer)

    def compare_hashes(self, peer: Peer, theirs: BucketHashes) -> None:
        for bucket in self._digest.unequal_buckets(theirs.hashes):
            mine = self._digest.fingerprints(bucket)
            self._send_queue.send(peer, BucketFingerprints(bucket, mine, True))

    def compare_fingerprints(self, peer: Peer, theirs: BucketFingerprints, now: float) -> None:
        bucket = theirs.bucket
        lacking, has_more = self._digest.compare(bucket, theirs.fingerprints)
        self._backlog.repair(peer, bucket, [x for x in lacking if isinstance(x, Entry)], now)
        if urgent := [item for item in lacking if not isinstance(item, Entry)]:
            self._send_queue.send(peer, *urgent)
        if has_more and theirs.wants_reply:
            mine = BucketFingerprints(bucket, self._digest.fingerprints(bucket), False)
            self._send_queue.send(peer, mine)
