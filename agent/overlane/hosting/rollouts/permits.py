"""Permits to be a canary. Gossip is too slow to count hosts that start at the same moment."""

import time
from collections import Counter
from collections.abc import Mapping
from functools import partial

from overlane.errors import OverlaneError
from overlane.hosting.replicas import PERMIT_TTL_S
from overlane.hosting.rollouts.survey import RolloutSurvey, knows_canaries
from overlane.mesh.view import View
from overlane.model.versions import Versions
from overlane.policy.selection import rendezvous_rank
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.instances import CanaryRequest

ANSWER_WITHIN_S = 2.0  # a lane may be waiting for the instance


class CanaryPermits:
    """Asks a service's arbiter, and answers for the services whose arbiter this node is."""

    def __init__(
        self, view: View, survey: RolloutSurvey, versions: Mapping[str, Versions], rpc: Rpc
    ) -> None:
        self._view = view
        self._survey = survey
        self._versions = versions
        self._rpc = rpc
        self._issued: dict[tuple[str, CanaryRequest], float] = {}  # to a node, and until when
        rpc.serve(calls.PERMIT_CANARY, self._permit)

    async def request(self, versions: Versions, canaries: int) -> bool | None:
        """Whether this node may have so many canaries. None if the arbiter does not answer."""
        service = versions.declared
        able = (node.name for node in self._view.present() if knows_canaries(node))
        arbiter = min(able, key=partial(rendezvous_rank, service.name), default=self._view.name)
        request = CanaryRequest(service.name, versions.stamp_ms, canaries, service.rollout.canary)
        try:
            return await self._rpc.call(
                arbiter, calls.PERMIT_CANARY, request, timeout_s=ANSWER_WITHIN_S
            )
        except OverlaneError:
            return None

    def _permit(self, node: str, request: CanaryRequest) -> bool:
        now, view = time.monotonic(), self._view
        self._issued = {key: until for key, until in self._issued.items() if until > now}
        versions = self._versions.get(request.service)
        hosts = self._survey.hosts(versions).values() if versions else ()
        counts = Counter({host.name: host.canaries for host in hosts})
        for holder, permit in self._issued:
            same_write = (permit.service, permit.stamp_ms) == (request.service, request.stamp_ms)
            if same_write and view.is_present(holder) and holder not in view.out_of_service:
                counts[holder] = max(counts[holder], permit.canaries)
        counts[node] = request.canaries
        if counts.total() > request.limit:
            return False
        self._issued[node, request] = now + PERMIT_TTL_S
        return True
