"""The `process` driver's processes. A command is a behaviour, and a revision to tell it by."""

import asyncio
import socket
from contextlib import suppress

from overlane.hosting.drivers.backend import Backend
from overlane.hosting.ports import NOTHING_LISTENS
from overlane.runtime.acceptor import Acceptor
from overlane.runtime.datagrams import DatagramPort
from overlane.runtime.sockets import address_of, bind

START_S = 0.01, 0.6  # the least and the most that a server takes to listen
STOP_S = 0.01, 0.3
GOOD = "serves"
FAILING = ("exits", "hangs", "crashes")  # the last after it has served for CRASH_AFTER_S
CRASH_AFTER_S = 0.7
ID_BYTES = 8


class Server(Backend):
    """Answers each datagram with its id. It begins a connection with that too, and then echoes."""

    def __init__(self, launch, **unused):
        super().__init__(launch)
        self.service, self.room = launch.service.name, launch.room
        self.behaviour, self.revision = launch.service.run.command
        self._loop = asyncio.get_running_loop()
        self.machine = self._loop.machine
        self.id = self.machine.random.randbytes(ID_BYTES)
        self.listening = False
        self._ended = asyncio.Event()
        self._sockets = []

    def __repr__(self):
        return f"{self.service} {self.revision} ({self.behaviour}) at {self.machine.name}"

    async def start(self):
        self.addresses = [f"{self.machine.host}:{next(self.machine.free_ports)}"]
        self.machine.servers.append(self)
        self.machine.network.started[self.id] = self
        if self.behaviour != "hangs":
            begin = self.exit if self.behaviour == "exits" else self._listen
            self._loop.call_later(self.machine.random.uniform(*START_S), begin)

    async def stop(self, grace_s):
        if self in self.machine.servers:
            await asyncio.sleep(min(grace_s, self.machine.random.uniform(*STOP_S)))
        self.exit()

    async def why_not_listening(self):
        return None if self.listening else f"{NOTHING_LISTENS} {self.address}"

    async def exited(self):
        await self._ended.wait()
        return "it exited with status 1"

    async def _execute(self, command, output):
        raise AssertionError("no simulated service has a health command")

    def exit(self):
        self.listening = False
        self._ended.set()
        for sock in self._sockets:
            self._loop.remove_reader(sock.fileno())
            sock.close()
        if self in self.machine.servers:
            self.machine.servers.remove(self)

    def _listen(self):
        if self._ended.is_set():
            return
        tcp = bind(self.addresses[0], socket.SOCK_STREAM)
        udp = bind(address_of(tcp), socket.SOCK_DGRAM)
        self._sockets, self.listening = [tcp, udp], True
        Acceptor(tcp, self._accepted)
        port = DatagramPort(udp, lambda data, source: port.reply(source, self.id))
        if self.behaviour == "crashes":
            self._loop.call_later(CRASH_AFTER_S, self.exit)

    def _accepted(self, sock, peer):
        self._sockets.append(sock)
        self._loop.add_reader(sock.fileno(), self._echo, sock)
        with suppress(OSError):
            sock.send(self.id)

    def _echo(self, sock):
        with suppress(OSError):
            if data := sock.recv(4096):
                sock.send(data)
                return
        self._loop.remove_reader(sock.fileno())
        sock.close()
