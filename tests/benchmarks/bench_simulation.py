import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from overlane_protocol.trust.signed_catalog import COMPLETE
from tests.protocol.fuzzing import fuzz_channels, fuzz_gossip, fuzz_trust
from tests.simulation import chaos
from tests.simulation.locked_chaos import LockedChaos
from tests.simulation.trust import Operator
from tests.simulation.world import World

SEEDS = int(os.environ.get("CHAOS_SEEDS") or 100)  # each takes about 3 s of a core


def _coverage(kind, seed):
    """None if the seed breaks an invariant."""
    try:
        return chaos.run(seed, kind).coverage
    except AssertionError:
        return None


def bench_chaos(board):
    """Whole agents under loss, cuts, slow links, crashes, drains, rollouts and clock jumps."""
    _run_seeds(board, chaos.Chaos, SEEDS)


def bench_locked_chaos(board):
    """The same in a locked overlay, with revocations and invites."""
    _run_seeds(board, LockedChaos, SEEDS)


def _run_seeds(board, kind, count):
    with ProcessPoolExecutor() as pool:
        covered = list(pool.map(partial(_coverage, kind), range(count)))
    failed = [seed for seed, each in enumerate(covered) if each is None]
    board.figure("seeds", count)
    for what in "lanes", "rooms", "moves", "rollouts":
        board.figure(what, sum(each[what] for each in covered if each))
    board.figure("seeds that break an invariant", len(failed), at_most=0)
    for seed in failed:
        board.note(f"replay: python -m {kind.__module__} {seed}")


def bench_loss(board):
    """16 nodes for 10 simulated minutes, at 20% loss and round trips of up to 280 ms."""
    world = World(0, jitter_ms=5)
    world.form(16)
    world.loss = 0.2
    world.run(600)
    board.figure("false deaths", len(world.deaths), at_most=0)


def bench_large(board):
    """500 simulated nodes with round trips of up to 280 ms, from a minute after the last joined."""
    world = World(0)
    for number in range(500):
        world.start(f"node-{number}")
        world.run(0.02)
    world.until(lambda: all(len(m.gossip.replica.others) == 499 for m in world.running()), 60)
    world.run(60)
    world.sent_bytes.clear()
    world.run(60)  # a whole turn of the rotating sample
    rates = [sent / 60 / 1000 for sent in world.sent_bytes.values()]
    board.figure("idle traffic, mean", sum(rates) / len(rates), "kB/s")
    board.figure("idle traffic, most", max(rates), "kB/s", at_most=20)
    for loss in (0, 0.05):
        world.loss = loss
        key = world.write(world["node-7"], f"service/{loss}", b"x").key
        took_s = world.until(
            lambda k=key: all(k in m.gossip.replica.catalog for m in world.running()), 60
        )
        board.figure(f"a change reaches all at {loss:.0%} loss", took_s, "s", at_most=3)
    board.figure("false deaths", len(world.deaths), at_most=0)


def bench_fuzz(board):
    """A longer run of the fuzzers; a crash ends the benchmark."""
    rejected = sum(
        fuzz_gossip(seed, 5000).total() + fuzz_channels(seed, 20_000) for seed in range(20)
    )
    board.figure("inputs rejected of 500,000, with no crash", rejected)
    rejected = sum(fuzz_trust(seed, 5000).total() for seed in range(20))
    board.figure("locked: inputs rejected of 100,000, with no crash", rejected)


def bench_locked_large(board):
    """200 simulated nodes are locked, and one is revoked at 5% loss."""
    world = World(0)
    for number in range(200):
        world.start(f"node-{number}")
        world.run(0.02)
    world.until(lambda: all(len(m.gossip.replica.others) == 199 for m in world.running()), 60)
    operator, first = Operator(world), world["node-0"]
    world.run(10)
    operator.commit(first, *operator.begin_lock(first))
    keychains = [machine.gossip.keychain for machine in world.running()]
    took_s = world.until(lambda: not any(x.takes_cluster_key for x in keychains), 60)
    board.figure("until none takes the cluster key", took_s, "s")
    operator.commit(first, operator.sign(COMPLETE, b""))
    world.run(60)
    world.sent_bytes.clear()
    world.run(60)
    board.figure("idle traffic, most", max(world.sent_bytes.values()) / 60_000, "kB/s", at_most=20)
    world.loss = 0.05
    operator.revoke(first, "node-7")
    took_s = world.until(
        lambda: not any("node-7" in m.gossip.replica.others for m in world.running()), 60
    )
    board.figure("a revocation reaches all", took_s, "s", at_most=2)
    board.figure("false deaths", len(world.deaths), at_most=0)
