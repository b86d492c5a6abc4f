import asyncio

from overlane.hosting.ports import free_port
from tests.hosting.rig import soon


async def listen(port, host="127.0.0.1"):
    return await asyncio.start_server(lambda _, w: w.close(), host, port)


async def test_a_failed_connection_has_the_endpoint_checked_at_once(rig):
    port = free_port()
    run = {"endpoints": {"here": f"127.0.0.1:{port}"}, "health": {"every_s": 3600}}
    async with await listen(port):
        instance = await rig.start(run)
    instance.connection_failed()
    await soon(lambda: instance.address is None)
