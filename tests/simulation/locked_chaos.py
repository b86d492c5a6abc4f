"""The chaos run in a locked overlay, which is locked under loss, and also revokes and invites.

python -m tests.simulation.locked_chaos SEED      # replays one run
"""

import sys

from overlane_protocol.trust.certificates import MEMBER
from overlane_protocol.trust.operators import OPERATORS
from overlane_protocol.trust.signed_catalog import load_order
from tests.simulation import chaos
from tests.simulation.trust import Operator

TTL_S = 10 * 86_400  # clocks jump by a day


class LockedChaos(chaos.Chaos):
    def __init__(self, seed):
        super().__init__(seed)
        self.operator = Operator(self.world)
        self.signer = self.operator.key
        self.revoked = set()  # the nodes' public keys

    def begin(self):
        world = self.world
        world.until(world.converged, 120)
        self.operator.lock(self.agents["n0"].machine, within_s=120)
        return [*super().begin(), self.revoke]

    def revoke(self, agent):
        """It spares n0, so that one node is always there to admit others."""
        other = self.agents[self.random.choice(sorted(self.agents.keys() - {"n0"}))]
        if other is not agent:
            self.operator.revoke(agent.machine, other.name)
            self.revoked.add(other.machine.gossip.credentials.key.public)

    def boot(self, agent, former):
        """The file `identity` outlives the store. A node that was revoked gets a new invite."""
        if former is None:
            return
        credentials, old = agent.machine.gossip.credentials, former.machine.gossip
        credentials.key, credentials.claim = old.credentials.key, old.credentials.certificate
        identity = [old.replica.catalog[OPERATORS]]
        if credentials.key.public in self.revoked:
            credentials.key = self.operator.new_key()
            invite = self.operator.invite(agent.name, ttl_s=TTL_S)
            credentials.claim = invite.redeem(credentials.key.public)
        elif old.credentials.admitted:
            identity.append(credentials.claim)
        agent.machine.gossip.commit(sorted([*identity, *agent.disk.values()], key=load_order))

    async def recover(self):
        for agent in self.agents.values():
            if agent.machine.gossip.credentials.key.public in self.revoked:
                self.crash(agent)
        await super().recover()
        for agent in self.agents.values():
            gossip = agent.machine.gossip
            assert gossip.replica.catalog.keys() >= {MEMBER + name for name in self.agents}
            assert all(entry.proof for entry in gossip.replica.catalog.values())
            assert not self.revoked & {
                x.key for x in gossip.credentials.catalog.certificates.values()
            }


def run(seed):
    return chaos.run(seed, LockedChaos)


if __name__ == "__main__":
    print(run(int(sys.argv[1])))
