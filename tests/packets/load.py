"""The clients and the server of the packet tests. Each runs as a process inside one host.

    python load.py FUNCTION '{"argument": ...}'

A TCP client's first byte says what it wants: an echo, a download, an upload, a checked download or
the server's identity.
"""

import asyncio
import json
import os
import random
import select
import socket
import struct
import sys
import threading
import time
from collections import Counter
from contextlib import suppress

CHAT_BYTES, CHAT_EVERY_S = 160, 0.02
BLOCK = bytes(256 * 1024)
CHECKED_BYTES = 16 * 1024
STAMP = struct.Struct("!Id")


def _split(address):
    host, _, port = address.rpartition(":")
    return host, int(port)


def _connect(address, wants, congestion=None):
    sock = socket.create_connection(_split(address))
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if congestion:
        _use(sock, congestion)
    sock.sendall(wants)
    return sock


def _use(sock, congestion):
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())


def _in_thread(work, *arguments):
    def quietly():
        with suppress(OSError):
            work(*arguments)

    thread = threading.Thread(target=quietly, daemon=True)
    thread.start()
    return thread


def _until_told():
    """Yields until standard input closes."""
    while not select.select([sys.stdin], [], [], 0)[0]:
        yield


def serve(port=None, congestion=None):
    port = port or int(os.environ["PORT"])
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    udp.bind(("", port))

    def echo_datagrams():
        while True:
            udp.sendto(*udp.recvfrom(65_535))

    def answer(sock):
        with sock:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # Or 2,000 stalled downloads take all the memory that the kernel allows TCP.
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, len(BLOCK))
            if congestion:
                _use(sock, congestion)
            wants, total, told_at = sock.recv(1), 0, 0
            if wants == b"f":
                sock.sendall(bytes(int.from_bytes(sock.recv(4, socket.MSG_WAITALL))))
                return
            if wants == b"i":
                sock.sendall(json.dumps([os.getpid(), os.environ.get("VERSION")]).encode() + b"\n")
            sequence = random.Random(0)
            while wants == b"c":
                sock.sendall(sequence.randbytes(CHECKED_BYTES))
            while wants == b"d":
                sock.sendall(BLOCK)
            while data := sock.recv(len(BLOCK)):
                total += len(data)
                if wants == b"e":
                    sock.sendall(data)
                elif time.monotonic() - told_at > 0.05:
                    told_at = time.monotonic()
                    sock.sendall(total.to_bytes(8))

    _in_thread(echo_datagrams)
    listener = socket.create_server(("", port), backlog=4096)
    print(flush=True)
    while True:
        _in_thread(answer, listener.accept()[0])


def transfer(addresses, seconds, warm_s=0, upload=False, congestion=None):
    """The Mb/s of each download or upload, after the warm-up."""
    totals = [0] * len(addresses)

    def send(sock):
        while True:
            sock.sendall(BLOCK)

    def run(number, address):
        sock, scratch = _connect(address, b"u" if upload else b"d", congestion), bytearray(BLOCK)
        if upload:
            _in_thread(send, sock)
            while told := sock.recv(8, socket.MSG_WAITALL):
                totals[number] = int.from_bytes(told)
        while count := sock.recv_into(scratch):
            totals[number] += count

    for each in enumerate(addresses):
        _in_thread(run, *each)
    time.sleep(warm_s)
    before, began_at = totals.copy(), time.monotonic()
    time.sleep(seconds)
    elapsed_s = time.monotonic() - began_at
    return [(b - a) * 8 / elapsed_s / 1e6 for a, b in zip(before, totals, strict=True)]


def fetch(address, size):
    """The seconds that a new connection takes to download so many bytes."""
    began_at = time.monotonic()
    with _connect(address, b"f" + size.to_bytes(4)) as sock, sock.makefile("rb") as file:
        assert len(file.read()) == size
    return time.monotonic() - began_at


def checked_download(address):
    """Downloads until told, and fails at a wrong or missing byte. Returns each second's Mb."""
    sequence, mbits, began_at = random.Random(0), Counter(), time.monotonic()
    with _connect(address, b"c") as sock, sock.makefile("rb") as file:
        for _ in _until_told():
            assert file.read(CHECKED_BYTES) == sequence.randbytes(CHECKED_BYTES)
            mbits[second := int(time.monotonic() - began_at)] += CHECKED_BYTES * 8 / 1e6
    return [mbits[each] for each in range(second)]


def requests(address, every_s=0.05):
    """Until told, has 20 kB echoed on one new connection after another. Returns their outcomes."""
    outcomes = Counter()
    for _ in _until_told():
        data = random.randbytes(20_000)
        try:
            with _connect(address, b"e") as sock, sock.makefile("rb") as file:
                sock.settimeout(30)
                sock.sendall(data)
                outcomes["echoed" if file.read(len(data)) == data else "wrong"] += 1
        except OSError as error:
            outcomes[type(error).__name__] += 1
        time.sleep(every_s)
    return outcomes


def pause(address, clients, read_s):
    """Clients that read as fast as they can and then stop. Prints a line once all have."""
    socks = [_connect(address, b"d") for _ in range(clients)]

    async def read(sock):
        sock.setblocking(False)
        with suppress(TimeoutError):
            async with asyncio.timeout(read_s):
                while await asyncio.get_running_loop().sock_recv(sock, len(BLOCK)):
                    await asyncio.sleep(0)
                raise ConnectionError("the download ended")

    async def read_all():
        await asyncio.gather(*map(read, socks))

    asyncio.run(read_all())
    print(flush=True)
    sys.stdin.read()


def chat(addresses, seconds, warm_s=0, udp=False, size=CHAT_BYTES, every_s=CHAT_EVERY_S, wait_s=2):
    """Of the messages after the warm-up: how many, their round trips, and how many came twice."""
    first, last = round(warm_s / every_s), round((warm_s + seconds) / every_s)
    rtts_ms, sent_s, twice, errors = [], [], [], []

    async def talk(number, address):
        loop, seen = asyncio.get_running_loop(), set()
        if udp:
            sock = socket.socket(type=socket.SOCK_DGRAM)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
            sock.connect(_split(address))
        else:
            sock = await asyncio.to_thread(_connect, address, b"e")
        sock.setblocking(False)

        async def listen():
            data = b""
            while len(seen) < last:
                if not (more := await loop.sock_recv(sock, 65_535)):
                    raise ConnectionError("end of file")
                data += more
                while len(data) >= size:
                    (sequence, sent_at), data = STAMP.unpack_from(data), data[size:]
                    assert udp or sequence == len(seen), "out of order"
                    if sequence in seen:
                        twice.append(sequence)
                    elif sequence >= first:
                        rtts_ms.append((time.monotonic() - sent_at) * 1000)
                        sent_s.append(sequence * every_s)
                    seen.add(sequence)

        listening = asyncio.create_task(listen())
        began_at = loop.time() + every_s * number / len(addresses)
        try:
            for sequence in range(last):
                await asyncio.sleep(began_at + sequence * every_s - loop.time())
                await loop.sock_sendall(sock, STAMP.pack(sequence, time.monotonic()).ljust(size))
                if listening.done():
                    break
            with suppress(TimeoutError):
                await asyncio.wait_for(listening, wait_s)
        except OSError as error:
            errors.append({"error": type(error).__name__, "at": time.monotonic()})

    async def talk_all():
        await asyncio.gather(*(talk(*each) for each in enumerate(addresses)))

    asyncio.run(talk_all())
    sent = (last - first) * len(addresses)
    return {
        "sent": sent,
        "rtts_ms": rtts_ms,
        "sent_s": sent_s,
        "twice": len(twice),
        "errors": errors,
    }


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))), flush=True)
