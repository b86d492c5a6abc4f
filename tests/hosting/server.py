"""A server for tests: it answers each line or datagram with its VERSION, pid and what it got.

While the file named by GATE is missing it does not listen. While that named by SICK exists,
it answers HTTP with 500. With BROKEN naming a file that exists, it exits. The line "close" makes it
close its listener, and after SIGTERM it takes LINGER seconds to exit.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from pathlib import Path


def exists(variable):
    return variable in os.environ and Path(os.environ[variable]).exists()


def answer(data):
    return f"{os.environ.get('VERSION', '1')} {os.getpid()} ".encode() + data


def talk(connection):
    with contextlib.suppress(OSError), connection, connection.makefile("rb") as lines:
        for line in lines:
            if line.startswith(b"GET"):
                while lines.readline().strip():
                    pass
                connection.sendall(b"HTTP/1.0 %d X\r\n\r\n" % (500 if exists("SICK") else 200))
                return
            if line == b"close\n":
                listener.shutdown(socket.SHUT_RDWR)
            connection.sendall(answer(line))


def linger(*_):
    print("stopping")
    time.sleep(float(os.environ["LINGER"]))
    os._exit(0)


print("version", os.environ.get("VERSION", "1"))
if "LINGER" in os.environ:
    signal.signal(signal.SIGTERM, linger)
if exists("BROKEN"):
    sys.exit("the disk is on fire")
while "GATE" in os.environ and not exists("GATE"):
    time.sleep(0.01)
address = os.environ.get("BIND", "127.0.0.1"), int(os.environ["PORT"])
family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
if "UDP" in os.environ:
    udp = socket.socket(family, socket.SOCK_DGRAM)
    udp.bind(address)
    while True:
        data, peer = udp.recvfrom(65535)
        udp.sendto(answer(data), peer)
with socket.create_server(address, family=family) as listener, contextlib.suppress(OSError):
    while True:
        accepted, _ = listener.accept()
        print("accepted")
        threading.Thread(target=talk, args=[accepted], daemon=True).start()
threading.Event().wait()
