"""The chaos run in a locked overlay, which is locked under loss, and also revokes and invites.

python -m tests.simulation.locked_chaos SEED      # replays one run, and prints its log
"""

from overlane.config import IDENTITY_FILE
from overlane.errors import OverlaneError, RefusedError
from overlane_protocol.trust.certificates import MEMBER, signer_of
from overlane_protocol.trust.signing import OPERATOR_PREFIX, to_text
from tests.simulation import chaos
from tests.simulation.agents.scenario import LOOK_EVERY_S, RECOVER_WITHIN_S

TTL_S = 10 * 86_400  # clocks jump by a day
LOCK_WITHIN_S = 240


class LockedChaos(chaos.Chaos):
    """Every agent has the operator's key. It spares n0, so that one node can always invite."""

    def __init__(self, overlay):
        super().__init__(overlay)
        self.key_file = overlay.folder / "operator.key"
        self.key_file.write_text(to_text(OPERATOR_PREFIX, self.random.randbytes(32)))
        self.revoked = set()  # the nodes' public keys
        self.invariants.may_end = _was_expelled

    def settings(self):
        return {"operator_key_file": self.key_file}

    def begin(self):
        first, deadline = self.overlay.agents["n0"], self.overlay.now + LOCK_WITHIN_S
        while True:
            try:
                answer = self.finish(first, first.request("POST", "/v1/lock"), LOCK_WITHIN_S)
            except RefusedError as error:  # it says to repeat it
                assert self.overlay.now < deadline, f"it cannot be locked: {error.reasons}"
            else:
                break
        self.revoked |= {self._key_of(name) for name in answer.absent}
        return [*super().begin(), self.revoke]

    def revoke(self, agent):
        name = self.random.choice(sorted(self.overlay.agents.keys() - {"n0"}))

        async def revoke():
            certificate = agent.mesh.gossip.credentials.certificate_of(name)
            if certificate and name != agent.name:
                self.revoked.add(certificate.key)
                self.invariants.disturbed_at = self.overlay.now
                await agent.request("DELETE", "/v1/members/{name}", name=name)

        self.operate(agent, revoke, f"revoke {name}")

    def restart(self, agent, **options):
        """A node that was revoked, or whose invite was refused, gets a new one if it can."""
        first = self.overlay.agents["n0"]
        if self._is_out(agent) and first.up:
            asked = {"name": agent.name, "role": agent.settings["role"], "ttl_s": TTL_S}
            options["invite"] = self.finish(
                first, first.request("POST", "/v1/invites", asked)
            ).invite
            # Its revocation may be stamped in the future, and be lost from every other store. It
            # then takes each new invite for an older one, until its data folder is emptied.
            if _was_expelled(agent) and agent.mesh is None and "invite" in agent.settings:
                (agent.folder / IDENTITY_FILE).unlink(missing_ok=True)
                options["keep_store"] = False
        super().restart(agent, **options)

    def restart_all(self):
        """A revocation may still be on its way, and then it ends that node once more."""
        agents, deadline = self.overlay.agents, self.overlay.now + 2 * RECOVER_WITHIN_S
        while not self.overlay.converged() or any(map(self._is_out, agents.values())):
            assert self.overlay.now < deadline, "it did not converge"
            for agent in list(agents.values()):
                if agent.up and self._is_out(agent):
                    agent.crash(silent=False)
                if not agent.running:
                    self.restart(agent)
            self.wait(LOOK_EVERY_S)

    def lasting_entries(self):
        """What a node has signed itself goes with its key."""
        return [x for x in super().lasting_entries() if signer_of(x) not in self.revoked]

    def recover(self):
        super().recover()
        for agent in self.overlay.agents.values():
            gossip = agent.mesh.gossip
            assert gossip.replica.catalog.keys() >= {MEMBER + name for name in self.overlay.agents}
            assert all(entry.proof for entry in gossip.replica.catalog.values())
            certified = {x.key for x in gossip.credentials.catalog.certificates.values()}
            assert not self.revoked & certified, "a revoked key is certified"

    def _key_of(self, name):
        runs = (x for x in reversed(self.overlay.runs) if x.name == name and x.mesh)
        key = next(runs).mesh.gossip.credentials.key
        return key and key.public

    def _is_out(self, agent):
        return _was_expelled(agent) or self._key_of(agent.name) in self.revoked


def _was_expelled(agent):
    return agent.main.done() and isinstance(agent.main.exception(), OverlaneError)


if __name__ == "__main__":
    chaos.replay(LockedChaos)
