"""Looking up host names, so that a name server that hangs holds up nothing else."""

import asyncio
import ipaddress
import socket
import threading
from concurrent.futures import Future
from contextlib import suppress

from overlane_protocol.address import join_address, split_address

# The system's resolver tells no TTL. A shorter pause follows a change sooner, for more queries.
LOOK_UP_EVERY_S = 2.0

_running: dict[tuple[str, int], Future[list[str]]] = {}  # by host and family


async def resolve(address: str, family: int = socket.AF_UNSPEC) -> list[str]:
    """The addresses of `host:port`, or OSError.

    A lookup cannot be cancelled, so it gets a thread outside the loop's small pool, and callers
    that want the same name meanwhile share it.
    """
    host, port = split_address(address)
    with suppress(ValueError):
        return [join_address(str(ipaddress.ip_address(host)), port)]
    lookup = _running.get((host, family))
    if lookup is None:
        lookup = Future()
        lookup.set_running_or_notify_cancel()  # so that one caller cannot cancel it for the rest
        _running[host, family] = lookup
        threading.Thread(target=_look_up, args=(host, family, lookup), daemon=True).start()
    return [join_address(found, port) for found in await asyncio.wrap_future(lookup)]


def _look_up(host: str, family: int, lookup: Future[list[str]]) -> None:
    try:
        try:
            found = socket.getaddrinfo(host, None, family, socket.SOCK_STREAM)
        finally:
            del _running[host, family]
    except OSError as error:
        lookup.set_exception(error)
    except ValueError:
        lookup.set_exception(socket.gaierror(socket.EAI_NONAME, "not a host name"))
    else:
        lookup.set_result(list(dict.fromkeys(str(info[4][0]) for info in found)))
