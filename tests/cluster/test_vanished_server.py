import asyncio
import os
import socket
from contextlib import closing

import psutil

from overlane_protocol.address import split_address
from tests.support import connect, declare, open_lane


async def test_a_connection_to_a_server_is_kept_alive_so_that_its_loss_is_noticed(overlay, echo):
    agent = await overlay.start("a")
    await declare(agent, "s", run={"endpoints": {"a": echo}})
    reader, writer = await connect((await open_lane(agent, "s"))["address"])
    with closing(writer):
        writer.write(b"x")
        assert await asyncio.wait_for(reader.read(1), 20) == b"x"
        ours = psutil.Process().net_connections("tcp")
        (fd,) = (x.fd for x in ours if x.raddr == split_address(echo) and x.status == "ESTABLISHED")
        with socket.socket(fileno=os.dup(fd)) as sock:
            assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
