"""Other people's programs, to measure against and to measure with."""

import asyncio
import shutil
from contextlib import asynccontextmanager, suppress

from overlane.testbed.local import until
from tests.support import connect

HAPROXY_DEFAULTS = (
    "global\n maxconn 2000\n"
    "defaults\n mode tcp\n timeout connect 5s\n timeout client 60s\n timeout server 60s\n"
)
SELF_SIGNED = (
    *("openssl", "req", "-x509", "-subj", "/CN=host", "-newkey", "ec"),
    *("-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "-"),
)


def lacking(board, *tools):
    missing = [tool for tool in tools if shutil.which(tool) is None]
    if missing:
        board.note(f"skipped: install {', '.join(missing)}")
    return bool(missing)


@asynccontextmanager
async def running(*command, port=None, stdout=asyncio.subprocess.DEVNULL):
    async def listening():
        with suppress(OSError):
            (await connect(f"127.0.0.1:{port}"))[1].close()
            return True

    process = await asyncio.create_subprocess_exec(
        *map(str, command), stdout=stdout, stderr=asyncio.subprocess.DEVNULL, start_new_session=True
    )
    try:
        if port:
            await until(listening, command[0], 10)
        yield process
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def output(*command):
    process = await asyncio.create_subprocess_exec(
        *map(str, command), stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.DEVNULL
    )
    text, _ = await process.communicate()
    assert process.returncode == 0, (command, text)
    return text.decode()
