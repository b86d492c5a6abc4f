"""Creating and deleting names, with partitions, lost folders, backups and clocks a day off.

    python -m tests.simulation.deletions SEED      # replays one run

What must hold at the end is worked out from the log of writes, and never from serials or markers.
"""

import sys
from unittest.mock import patch

from overlane_protocol import entries
from overlane_protocol.entries import Entries
from overlane_protocol.messages import Entry
from overlane_protocol.serials import is_marker
from tests.simulation.world import World

DAY_MS = 86_400_000
KEPT_DELETIONS = 2  # so that nearly every deletion is dropped
FAULTS_FOR_S = 25


class EntriesOfRelease1(Entries):
    """The rule of release 1.0: the last write wins, and everything is kept."""

    def stamp(self, key, payload, clock_ms):
        held = self.held.get(key)
        return Entry(key, max(clock_ms, held.stamp_ms + 1 if held else 0), self._name, payload)

    def receive(self, entry, now):
        self.put(entry)

    def put(self, entry):
        held = self.held.get(entry.key)
        if news := held is None or held.version < entry.version:
            self._store(entry)
        return news


def live(disk):
    return {key: x for key, x in disk.items() if x.payload is not None and not is_marker(x)}


class Overlay:
    """Machines whose disks outlive them. The names in `old` run release 1.0."""

    def __init__(self, seed, names, old=()):
        self.world = World(seed, span_ms=40)
        self.world.on_change = self._follow
        self.old = set(old)
        self.machines = {}
        for name in names:
            self.start(name, {})
        self.world.until(self.world.converged, 30)

    def disk(self, name):
        return dict(self.machines[name].gossip.replica.catalog)

    def start(self, name, disk):
        if name in self.machines:
            self.machines[name].running = False
        machine = self.machines[name] = self.world.start(name)
        if name in self.old:
            machine.gossip.replica.entries.__class__ = EntriesOfRelease1
        machine.gossip.commit(disk.values())
        for each in self.machines.values():
            each.seeds = [other.address for other in self.machines.values()]

    def write(self, name, key, payload):
        return self.world.write(self.machines[name], key, payload)

    def settle(self):
        self.world.loss = 0
        self.world.cuts.clear()
        self.world.until(self.world.converged, 60)

    def _follow(self, machine, item):
        replica = machine.gossip.replica
        replica.entries.keep_deletions = not self.old.isdisjoint(replica.others)


def run(seed):
    """`n0` keeps its folder, so what it saw must be remembered. Others lose or restore theirs."""
    with patch.object(entries, "KEPT_DELETIONS", KEPT_DELETIONS):
        names = ["n0", "n1", "n2", "n3"]
        overlay = Overlay(seed, names, old=["n3"] * (seed % 3 == 0))
        world, random = overlay.world, overlay.world.random
        world.loss, world.duplication = random.uniform(0, 0.2), random.uniform(0, 0.2)
        backups = {name: [{}] for name in names}
        writes, replaced, at_risk = [], set(), set()
        end = world.now + FAULTS_FOR_S
        while world.now < end:
            name, luck = random.choice(names), random.random()
            disk = overlay.disk(name)
            if luck < 0.8:
                held = sorted(live(disk))
                key = random.choice(held) if held and luck < 0.5 else f"s/{random.randrange(60)}"
                payload = None if key in held and luck < 0.35 else random.randbytes(8)
                writes.append(overlay.write(name, key, payload))
                if name == "n0" and key in held:
                    replaced.add(disk[key])
            elif luck < 0.85:
                backups[name].append(disk)
            elif luck < 0.9:
                if name != "n0" and random.random() < 0.7:
                    at_risk |= set(disk.values())
                    disk = random.choice(backups[name])
                overlay.start(name, disk)
            elif luck < 0.93:
                overlay.machines[name].clock_error_ms = random.choice([0, -1, 1]) * DAY_MS
            elif luck < 0.97:
                world.cut({name}, set(names) - {name})
            else:
                world.cuts.clear()
            world.run(random.expovariate(10))
        at_risk -= {entry for name in names for entry in overlay.disk(name).values()}
        overlay.settle()

        final = live(overlay.disk("n0"))
        assert not replaced & set(final.values()), "something deleted or replaced came back"
        for key in {entry.key for entry in writes}:
            last = max((x for x in writes if x.key == key), key=lambda entry: entry.version)
            if last.payload is not None and last not in at_risk:
                assert final.get(key) == last, "a write was lost"

        # Every name is deleted, and then every other node goes back to a backup.
        # A write that `n0` never saw may rightly survive, so the backups are rid of those.
        for name in names:
            backups[name].append(overlay.disk(name))
        known = set(final.values()) | replaced
        for key in final:
            overlay.write("n0", key, None)
        for name in names[1:]:
            backup = backups[name][-1] if name == "n1" else random.choice(backups[name])
            overlay.start(name, {k: x for k, x in backup.items() if x in known or is_marker(x)})
        overlay.settle()
        assert not live(overlay.disk("n0")), "something deleted came back"
        if not overlay.old:
            deletions = [x for x in overlay.disk("n0").values() if x.payload is None]
            assert len(deletions) == KEPT_DELETIONS


if __name__ == "__main__":
    run(int(sys.argv[1]))
