"""Seeded fuzzing of what comes from the network, sealed so that it gets past the cipher."""

import math
from contextlib import suppress
from itertools import count
from random import Random

import msgpack

from overlane_protocol.bundles import (
    PathCipher,
    pack_frame,
    read_bundle,
)
from overlane_protocol.envelope import Purpose, RejectedError, Sealer
from overlane_protocol.frames import (
    ChannelHeader,
    FrameReader,
    Hello,
    Intent,
    decode_header,
    decode_hello,
    encode_header,
    frame_header,
)
from overlane_protocol.messages import KINDS
from overlane_protocol.probes import LinkProbe, PathHeader, PathProbe
from overlane_protocol.reach import Exposure, Reach, Way, decode_reach
from overlane_protocol.recovery import DatagramCounts
from overlane_protocol.tunnel import TunnelQueue, TunnelReader
from overlane_protocol.udp_fragments import DatagramReassembler, Fragmenter, read_fragment_header
from tests.simulation.world import KEYRING, World

FIXED_LAYOUTS = PathHeader, PathProbe, LinkProbe, DatagramCounts
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    2**61,
    2**64 - 1,
    math.nan,
    math.inf,
    "",
    "n0",
    "n1",
    "x" * 300,
    b"",
]


def mangle(random, data):
    data = bytearray(data)
    for _ in range(random.randint(1, 4)):
        at = random.randrange(len(data) + 1)
        data[at : at + random.choice([0, 1, 1, 8, 999])] = random.randbytes(
            random.choice([0, 1, 1, 4])
        )
    return bytes(data)


def odd_value(random, depth=0):
    shape = random.randrange(8 if depth < 3 else 5)
    if shape < 5:
        return random.choice(ODD_VALUES)
    values = [odd_value(random, depth + 1) for _ in range(random.randrange(4))]
    return [values, dict(zip(["n0", "n1", "a"], values, strict=False)), msgpack.packb(values)][
        shape - 5
    ]


def fuzz_gossip(seed, rounds):
    """Replays real messages with bytes or fields changed, and keeps the victim running."""
    world = World(seed)
    random, bodies = world.random, []
    victim, peer = world.start("n0"), world.start("n1", router=world.router("cone"))
    seal = peer.gossip.sealer.seal
    peer.gossip.sealer.seal = lambda to, body, key: bodies.append(body) or seal(to, body, key)
    world.until(world.converged, 10)
    world.write(peer, "service/s", random.randbytes(2000))
    world.run(1)
    samples = [message for body in bodies for message in msgpack.unpackb(body)[1:]]
    sources = peer.gossip.replica.me.address, peer.address, "tcp<127.9.9.9:1"
    forger = Sealer(KEYRING, random.randbytes(8), Purpose.GOSSIP)
    for _ in range(rounds):
        message = list(random.choice(samples))
        if random.random() < 0.3:
            message = [random.choice(list(KINDS)), *(odd_value(random) for _ in range(3))]
        message[random.randrange(len(message))] = odd_value(random)
        body = random.choice(
            [msgpack.packb(["n1", message]), mangle(random, random.choice(bodies))]
        )
        data = forger.seal(victim.gossip.sealer.session, body)
        data = mangle(random, data) if random.random() < 0.1 else data
        victim.gossip.receive(data, random.choice(sources), world.now, world.wall_ms(victim))
        world.flush(victim)
        world.run(0.002)
    return victim.gossip.rejected


def fuzz_channels(seed, rounds):
    """Everything that is not a gossip message. Returns how many were rejected."""
    random, reassembler, rejected = Random(seed), DatagramReassembler(), 0
    frames = b"".join(frame_header(kind, 1, 0, 5) + b"hello" for kind in range(12))
    fragments = Fragmenter(True, bytes(8)).split(1, bytes(3000))
    cipher, bundle = (
        PathCipher(bytes(32), count()),
        b"".join(pack_frame(k, 1, 0, b"hi") for k in (6, 14)),
    )
    hello = msgpack.packb(Hello(Intent.CHECK, "a", 1, "127.0.0.1:1"))
    reach = msgpack.packb(Reach("127.0.0.1:1", Exposure.NAT, ("b",), {"b": Way.PUNCHED}))
    (tunnel := TunnelQueue()).put(bytes(range(40)), 0)
    records = tunnel.take(1, 0) * 3
    decoders = [
        (decode_hello, lambda: mangle(random, hello)),
        (decode_hello, lambda: msgpack.packb(odd_value(random))),
        (decode_reach, lambda: mangle(random, reach)),
        (decode_reach, lambda: msgpack.packb(odd_value(random))),
        (lambda data: list(TunnelReader().feed(data, 0)), lambda: mangle(random, records)),
        (decode_header, lambda: mangle(random, encode_header(ChannelHeader(("a", "b", "c"))))),
        (decode_header, lambda: msgpack.packb(odd_value(random))),
        (lambda data: list(FrameReader().feed(memoryview(data))), lambda: mangle(random, frames)),
        *((kind.unpack, lambda: mangle(random, bytes(48))) for kind in FIXED_LAYOUTS),
        (
            lambda data: cipher.open(True, data),
            lambda: mangle(random, cipher.seal(True, bundle)),
        ),
        (read_bundle, lambda: mangle(random, bundle)),
        (
            lambda data: reassembler.join(read_fragment_header(data), data),
            lambda: mangle(random, random.choice(fragments)[:24]),
        ),
    ]
    for _ in range(rounds):
        decode, make = random.choice(decoders)
        rejected += 1
        with suppress(RejectedError):
            decode(make())
            rejected -= 1
    return rejected
