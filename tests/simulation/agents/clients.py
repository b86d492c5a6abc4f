"""A lane's client, on the machine of its ingress. It knows only what the API and servers say."""

import asyncio
import itertools
from contextlib import suppress

from overlane.errors import NotFoundError, RefusedError
from overlane.runtime.datagrams import ConnectedUdp
from overlane.runtime.sockets import connect, outgoing_socket
from tests.simulation.agents.servers import ID_BYTES

ANSWER_WITHIN_S = 1.5  # three of the longest round trips
CHAT_EVERY_S = 0.5


class Client:
    def __init__(self, agent, service, room=None):
        self.agent, self.service, self.room = agent, service, room
        self.lane = None  # as the API answered
        self.refusal = None
        self.server = None  # the one that answered its last probe
        self.chatting = None

    def __repr__(self):
        room = f" in room {self.room}" if self.room else ""
        return f"a lane of {self.service}{room} at {self.agent.name}"

    @property
    def held(self):
        """Its ingress's record of the lane, while that is open."""
        if self.lane and self.agent.up:
            return self.agent.lanes.ingress.lanes.get(self.lane.id)
        return None

    async def open(self):
        asked = {"service": self.service, "room": self.room, "ttl_s": 3600}
        try:
            self.lane = await self.agent.request("POST", "/v1/lanes", asked)
        except (RefusedError, NotFoundError) as error:
            self.refusal = f"{error} {getattr(error, 'reasons', '')}"

    async def close(self):
        with suppress(NotFoundError):
            await self.agent.request("DELETE", "/v1/lanes/{id}", id=self.lane.id)

    async def probe(self):
        self.server = None
        with suppress(OSError):  # a time-out too
            async with asyncio.timeout(ANSWER_WITHIN_S):
                id = await (self._ask_by_udp() if self.lane.protocol == "udp" else self._greet())
                self.server = self.agent.machine.network.started[id]

    async def chat(self):
        """Until it is cancelled or reset. What comes back must be what was sent, and in order."""
        if self.lane.protocol == "udp":
            flow = ConnectedUdp(self.lane.address, lambda data: None)
            try:
                while True:
                    flow.send(b"?")
                    await asyncio.sleep(CHAT_EVERY_S)
            finally:
                flow.close()
        with suppress(OSError), outgoing_socket(self.lane.address) as sock:
            await connect(sock, self.lane.address)
            await _read(sock, ID_BYTES)
            for number in itertools.count():
                sock.send(said := number.to_bytes(4))
                assert await _read(sock, 4) == said, f"{self} lost or repeated bytes"
                await asyncio.sleep(CHAT_EVERY_S)

    async def _ask_by_udp(self):
        answers = asyncio.Queue()
        flow = ConnectedUdp(self.lane.address, answers.put_nowait)
        try:
            flow.send(b"?")
            return await answers.get()
        finally:
            flow.close()

    async def _greet(self):
        with outgoing_socket(self.lane.address) as sock:
            await connect(sock, self.lane.address)
            return await _read(sock, ID_BYTES)


async def _read(sock, count):
    data = b""
    while len(data) < count:
        if not (more := await asyncio.get_running_loop().sock_recv(sock, count - len(data))):
            raise ConnectionResetError
        data += more
    return data
