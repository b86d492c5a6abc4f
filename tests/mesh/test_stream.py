"""Two ends of a stream on real sockets, joined by channels that can be cut at any frame."""

import asyncio
import socket
from random import Random

import pytest

from overlane.mesh.stream import Stream
from overlane_protocol.frames import Frame, Kind


class OneWay:
    """Stands in for a channel: its frames wait until the test delivers or drops them."""

    congested = False

    def __init__(self):
        self.riders, self.frames = {}, []

    def send(self, kind, id=0, offset=0, body=b""):
        self.frames.append(Frame(kind, id, offset, body))


async def end():
    ours, theirs = socket.socketpair()
    ours.setblocking(False)
    return Stream(1, ours, lambda _: None), *await asyncio.open_connection(sock=theirs)


@pytest.mark.parametrize("seed", range(25))
async def test_every_byte_arrives_once_and_in_order_however_often_it_moves(seed):
    random = Random(seed)
    (ingress, *client), (host, *server) = await end(), await end()
    request, reply = (random.randbytes(random.choice([0, 10, 700_000])) for _ in range(2))

    async def talk(reader, writer, data, *, answers):
        heard = await reader.read() if answers else None
        writer.write(data)
        writer.write_eof()
        return await reader.read() if heard is None else heard

    talking = asyncio.gather(
        talk(*client, request, answers=False), talk(*server, reply, answers=True)
    )
    while not (ingress.closed and host.closed):
        onward, back = OneWay(), OneWay()
        ingress.open(onward, "reservation")
        for _ in range(random.randrange(12)):
            await asyncio.sleep(0)
            if onward.frames:
                frame = onward.frames.pop(0)
                if host.closed:
                    back.send(Kind.RESET, 1)
                elif frame.kind == Kind.OPEN:
                    host.attach(back, frame.offset)
                else:
                    host.frame(frame)
            if back.frames and not ingress.closed:
                ingress.frame(back.frames.pop(0))
        if ingress.closed:
            host.reset()  # as it would on giving up: it has everything, and lacks only a last word
    assert await talking == [reply, request]
    for _, writer in (client, server):
        writer.close()
