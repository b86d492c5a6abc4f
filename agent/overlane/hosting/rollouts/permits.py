"""Permits to be a canary, which hold a rollout to its `canary`."""

from collections.abc import Mapping

from overlane.errors import OverlaneError
from overlane.hosting.permits import ANSWER_WITHIN_S, IssuedPermits, arbiter_of
from overlane.hosting.rollouts.survey import RolloutSurvey, knows_canaries
from overlane.mesh.view import View
from overlane.model.versions import Versions
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.instances import CanaryRequest


class CanaryPermits:
    """Asks a service's arbiter, and answers for the services whose arbiter this node is."""

    def __init__(
        self, view: View, survey: RolloutSurvey, versions: Mapping[str, Versions], rpc: Rpc
    ) -> None:
        self._view = view
        self._survey = survey
        self._versions = versions
        self._rpc = rpc
        self._issued = IssuedPermits(view)
        rpc.serve(calls.PERMIT_CANARY, self._permit)

    async def request(self, versions: Versions, canaries: int) -> bool | None:
        """Whether this node may have so many canaries. None if the arbiter does not answer."""
        service = versions.declared
        able = [node.name for node in self._view.present() if knows_canaries(node)]
        arbiter = arbiter_of(service.name, able or [self._view.name])
        request = CanaryRequest(service.name, versions.stamp_ms, canaries, service.rollout.canary)
        try:
            return await self._rpc.call(
                arbiter, calls.PERMIT_CANARY, request, timeout_s=ANSWER_WITHIN_S
            )
        except OverlaneError:
            return None

    def _permit(self, node: str, request: CanaryRequest) -> bool:
        versions, rollout = self._versions.get(request.service), (request.service, request.stamp_ms)
        hosts = self._survey.hosts(versions).values() if versions else ()
        counts = self._issued.counts(rollout, {host.name: host.canaries for host in hosts})
        counts[node] = request.canaries
        if counts.total() > request.limit:
            return False
        self._issued.issue(rollout, node, request.canaries)
        return True
