"""Two ends of a stream on real sockets, joined by channels that can be cut at any frame."""

import asyncio
import math
import socket
from random import Random

import pytest

from overlane.transport.rate_limiter import RateLimiter
from overlane.transport.stream import Stream
from overlane_protocol.budget import BufferBudget
from overlane_protocol.bundles import (
    read_bundle,
)
from overlane_protocol.frames import Frame, Kind


class OneWay:
    """Stands in for a channel: its frames wait until the test delivers or drops them."""

    congested = closed = False
    established = True

    def __init__(self):
        self.receivers, self.frames = {}, []

    def send(self, kind, id=0, offset=0, body=b""):
        self.frames.append(Frame(kind, id, offset, body))

    def close(self):
        self.closed = True
        for receiver in list(self.receivers.values()):
            receiver.channel_closed("cut")


class Surroundings:
    """A stream's lane and its owner."""

    resume_s, reserved_mbps, ping_at, path_untested = 600, 1e6, math.inf, False

    def __init__(self, at_ingress, legacy):
        self.at_ingress, self.legacy, self.copying = at_ingress, legacy, not legacy
        self.outbound, self.inbound, self.datagrams = RateLimiter(), RateLimiter(), []

    def copy(self, frame, now=0):
        self.datagrams += read_bundle(frame)

    signal = copy
    stream_closed = stream_detached = stream_stalled = lambda self, **_: None


async def end(budget, lane):
    ours, theirs = socket.socketpair()
    ours.setblocking(False)
    return Stream(1, ours, lane, lane, budget), *await asyncio.open_connection(sock=theirs)


async def talk(reader, writer, data, *, answers):
    heard = await reader.read() if answers else None
    writer.write(data)
    writer.write_eof()
    return await reader.read() if heard is None else heard


def deliver_onward(host, at_ingress, back):
    """As the host's TCP port would."""
    frame = at_ingress.frames.pop(0)
    if frame.kind in (Kind.OPEN, Kind.MOVE):
        if host.closed:
            back.send(Kind.RESET, 1)
        elif frame.offset > host.generation or not (
            frame.offset or host.generation or host.channel
        ):
            (host.resume if frame.kind == Kind.OPEN else host.switch_channel)(back, frame.offset)
    elif back.receivers:
        host.frame(frame, back)


@pytest.mark.parametrize("seed", range(60))
async def test_every_byte_arrives_once_and_in_order_however_often_it_moves(seed):
    random, legacy = Random(seed), seed % 4 == 0
    budget = BufferBudget(random.choice([1, 1 << 20, 1 << 26]))
    lanes = Surroundings(True, legacy), Surroundings(False, legacy)
    (ingress, *client), (host, *server) = [await end(budget, lane) for lane in lanes]
    request, reply = (random.randbytes(random.choice([0, 10, 300_000])) for _ in range(2))
    talking = asyncio.gather(
        talk(*client, request, answers=False), talk(*server, reply, answers=True)
    )
    channels = []
    while not (ingress.closed and host.closed):
        await asyncio.sleep(0)
        luck = random.random()
        if ingress.closed:
            host.reset()  # as it would on giving up: it has everything, and lacks only a last word
        elif ingress.channel is None or luck < 0.01:
            channels.append((OneWay(), OneWay()))
            ingress.open(channels[-1][0], b"reservation")
        elif luck < 0.06 and ingress.confirmed and not legacy:
            channels.append((OneWay(), OneWay()))
            ingress.move(channels[-1][0])
        elif luck < 0.08:
            for way in channels.pop(random.randrange(len(channels))):
                way.close()
        elif luck < 0.1:
            random.choice([ingress, host]).review()
        for at_ingress, back in random.sample(channels, (len(channels) + 1) // 2):
            if at_ingress.frames:
                deliver_onward(host, at_ingress, back)
            if back.frames and (frame := back.frames.pop(0)) and at_ingress.receivers:
                ingress.frame(frame, at_ingress)
        for lane, far_end in zip(lanes, (host, ingress), strict=True):
            if lane.datagrams and not far_end.closed:
                far_end.frame(random.choice(lane.datagrams), None)
    assert await talking == [reply, request]
    assert budget.used_bytes == 0
    for _, writer in (client, server):
        writer.close()
