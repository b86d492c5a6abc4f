"""An operator for simulated overlays, who signs what `Locker` and `Authority` would."""

from overlane_protocol import codec
from overlane_protocol.messages import Entry
from overlane_protocol.serials import is_marker
from overlane_protocol.trust.certificates import (
    MEMBER,
    Certificate,
    Invite,
    sign_anew,
    sign_entry,
)
from overlane_protocol.trust.operators import Operators
from overlane_protocol.trust.signed_catalog import COMPLETE, load_order
from overlane_protocol.trust.signing import SigningKey


class Operator:
    def __init__(self, world):
        self.world = world
        self.key = self.new_key()
        self.operators = Operators.first(self.key, b"salt")
        self._stamp_ms = 0

    def new_key(self):
        return SigningKey(self.world.random.randbytes(32))

    def sign(self, key, payload, signer=None):
        self._stamp_ms = max(self._stamp_ms + 1, int(1.8e12 + self.world.now * 1000))
        entry = Entry(key, self._stamp_ms, "operator", payload)
        return sign_entry(entry, signer or self.key, self.operators.overlay)

    def commit(self, machine, *entries):
        assert machine.gossip.commit(entries) == []
        self.world.flush(machine)

    def begin_lock(self, at, roles=None, machines=None):
        """Returns what is on the disk of the operator's agent, which has sent none of it yet."""
        entries = [self.operators.entry]
        for machine in machines or self.world.running():
            key = machine.gossip.credentials.key = self.new_key()
            role = (roles or {}).get(machine.name, "server")
            certificate = Certificate(key.public, role, role == "server")
            entries.append(self.sign(MEMBER + machine.name, codec.pack(certificate)))
        entries.sort(key=lambda entry: (load_order(entry), entry.key != MEMBER + at.name))
        live = [x for x in at.gossip.replica.catalog.values() if x.payload and not is_marker(x)]
        return entries + [sign_anew(x, self.key, self.operators.overlay) for x in live]

    def lock(self, at, roles=None, within_s=30):
        self.commit(at, *self.begin_lock(at, roles))
        self.complete(at, within_s)

    def complete(self, at, within_s=30):
        self.world.until(self.all_locked, within_s)
        self.commit(at, self.sign(COMPLETE, b""))
        self.world.until(self.all_locked, within_s)

    def all_locked(self):
        keychains = [machine.gossip.keychain for machine in self.world.running()]
        return self.world.converged() and not any(x.takes_cluster_key for x in keychains)

    def invite(self, name, role="server", ttl_s=3600, signer=None):
        key, expires_ms = self.new_key(), int(1.8e12 + (self.world.now + ttl_s) * 1000)
        terms = codec.pack(Certificate(key.public, role, role == "server", expires_ms))
        grant = self.sign(MEMBER + name, terms, signer)
        return Invite(self.operators.entry.payload, grant, key.secret, ())

    def revoke(self, at, name):
        self.commit(at, self.sign(MEMBER + name, None))

    def change(self, at, key, signer=None):
        self.operators = self.operators.changed(key.public, signer or self.key)
        self.commit(at, self.operators.entry)

    def start_invited(self, invite, **options):
        key = self.new_key()
        stored = [invite.operators.entry]
        return self.start(invite.name, key, invite.redeem(key.public), stored, **options)

    def restart(self, machine, **options):
        """With its whole disk."""
        machine.running, credentials = False, machine.gossip.credentials
        stored = machine.gossip.replica.catalog.values()
        return self.start(machine.name, credentials.key, credentials.certificate, stored, **options)

    def start(self, name, key, claim, stored, keyring=None, **options):
        machine = self.world.start(name, keyring=keyring, **options)
        machine.gossip.credentials.key, machine.gossip.credentials.claim = key, claim
        machine.gossip.commit(sorted(stored, key=load_order))
        return machine
