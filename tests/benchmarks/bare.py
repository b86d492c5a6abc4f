"""A UDP forwarder with no event loop and no cipher: what it costs just to wake a process."""

import socket
import sys


def forward(port, onward_port):
    onward, client = ("127.0.0.1", onward_port), None
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", port))
        with socket.create_server(("127.0.0.1", port)):  # tells the benchmark that it is up
            while True:
                data, source = sock.recvfrom(2048)
                if source != onward:
                    client = source
                sock.sendto(data, client if source == onward else onward)


if __name__ == "__main__":
    forward(*map(int, sys.argv[1:]))
