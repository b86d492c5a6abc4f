"""Seeded fuzzing of what comes from the network, sealed so that it gets past the cipher."""

import math
from contextlib import suppress
from itertools import count
from random import Random

import msgpack

from overlane_protocol import codec
from overlane_protocol import messages as m
from overlane_protocol.bundles import (
    PathCipher,
    pack_frame,
    read_bundle,
)
from overlane_protocol.envelope import ANYONE, Purpose, RejectedError, Sealer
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
from overlane_protocol.trust.certificates import INVITE_PREFIX, Invite
from overlane_protocol.trust.signing import parse_operator_key, parse_public, to_text
from overlane_protocol.tunnel import TunnelQueue, TunnelReader
from overlane_protocol.udp_fragments import (
    DatagramReassembler,
    Fragmenter,
    read_fragment_header,
    unseal,
)
from tests.simulation.trust import Operator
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


def fuzz_trust(seed, rounds):
    """The same in a locked overlay: from a member, from a stranger, and signed by the operator."""
    world = World(seed)
    random, bodies, operator = world.random, [], Operator(world)
    victim, peer = world.form(2)
    seal = peer.gossip.sealer.seal
    peer.gossip.sealer.seal = lambda to, body, key: bodies.append(body) or seal(to, body, key)
    operator.lock(peer)
    operator.change(peer, operator.new_key())
    invite = operator.invite("new")
    newcomer = operator.start_invited(invite).gossip
    world.until(world.converged, 10)
    redeemed = m.Introduction(newcomer.replica.me, newcomer.credentials.claim, 0)
    samples = [message for body in bodies for message in msgpack.unpackb(body)[1:]]
    samples = [x for x in samples if x[0] in (6, 7, 8, 16, 18)]
    samples += [msgpack.unpackb(codec.encode(x)) for x in (redeemed, m.Refusal("no", True))] * 5
    keys = None, victim.gossip.keychain.overlay, KEYRING.primary
    for _ in range(rounds):
        message = altered(random, random.choice(samples))
        if random.random() < 0.1:
            key = random.choice(["member/x", "member/y", "lock/complete", "plan/node/n0"])
            payload = msgpack.packb(altered(random, list(invite.terms)))
            entry = operator.sign(key, random.choice([payload, mangle(random, payload), None]))
            proof = entry.proof + random.choice([b"", redeemed.certificate.proof[96:]])
            message = [8, *entry._replace(proof=proof)]
        body = msgpack.packb([random.choice(["n1", "new"]), message])
        data = seal(
            random.choice([victim.gossip.sealer.session, ANYONE]), body, random.choice(keys)
        )
        victim.gossip.receive(data, peer.address, world.now, world.wall_ms(victim))
        world.flush(victim)
        world.run(0.01)
    world.until(world.converged, 30)
    assert len(world.running()) == 3
    for _ in range(rounds // 10):
        data = msgpack.packb(altered(random, msgpack.unpackb(codec.pack(invite))))
        with suppress(ValueError):
            Invite.parse(to_text(INVITE_PREFIX, data))
        for parse in Invite.parse, parse_operator_key, parse_public:
            with suppress(ValueError):
                parse(mangle(random, invite.reveal().encode()).decode(errors="replace"))
    return victim.gossip.rejected


def altered(random, value):
    """With one change somewhere inside, also in bytes that hold msgpack themselves."""
    if isinstance(value, list) and value and random.random() < 0.95:
        at = random.randrange(len(value))
        return [*value[:at], altered(random, value[at]), *value[at + 1 :]]
    if isinstance(value, bytes) and random.random() < 0.8:
        with suppress(ValueError, TypeError, msgpack.UnpackException):
            return msgpack.packb(altered(random, msgpack.unpackb(value)))
        return mangle(random, value)
    return odd_value(random)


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
        (
            lambda data: unseal(cipher, read_fragment_header(data), data[19:]),
            lambda: mangle(random, Fragmenter(True, bytes(8)).split(1, b"hi", cipher=cipher)[0]),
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
