"""Answers each line or datagram with its pid, its `$VERSION` and its `$ROOM`."""

import json
import os
import socketserver
import threading

ANSWER = json.dumps([os.getpid(), os.environ.get("VERSION"), os.environ.get("ROOM")]).encode()


class Lines(socketserver.StreamRequestHandler):
    def handle(self):
        for _ in self.rfile:
            self.wfile.write(ANSWER + b"\n")


class Datagrams(socketserver.DatagramRequestHandler):
    def handle(self):
        self.wfile.write(ANSWER)


address = "127.0.0.1", int(os.environ["PORT"])
print("serving", os.environ.get("ROOM"))
threading.Thread(target=socketserver.UDPServer(address, Datagrams).serve_forever).start()
socketserver.ThreadingTCPServer(address, Lines).serve_forever()
