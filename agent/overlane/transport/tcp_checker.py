"""Tries each way to connect to a neighbour, when gossip says that its link is due for a check."""

import asyncio
import errno
import secrets
from collections.abc import Mapping

from overlane.runtime.tasks import Tasks
from overlane.runtime.topic import Topic
from overlane.transport.dialler import Dialler
from overlane_protocol.events import CheckDue, Event
from overlane_protocol.link import LinkEstimator
from overlane_protocol.tcp_checks import Dialling, TcpChecks

HEAD_START_S = 0.15  # and three round trips, of each way over the next, as in RFC 8305
GIVE_UP_S = 2.0  # and six round trips, for each way: it allows for a lost SYN or two
_OWN_FAULTS = errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM


class TcpChecker:
    """Runs the checks that `TcpChecks` schedules, and gives it their results."""

    def __init__(
        self,
        checks: TcpChecks,
        links: Mapping[str, LinkEstimator],
        events: Topic[Event],
        dialler: Dialler,
        tasks: Tasks,
    ) -> None:
        self._checks = checks
        self._links = links
        self._dialler = dialler
        self._tasks = tasks
        events.subscribe(self._begin)

    def _begin(self, event: Event) -> None:
        if isinstance(event, CheckDue):
            self._tasks.spawn(self._check(event))

    async def _check(self, due: CheckDue) -> None:
        name = due.name
        rtt_s, token = self._dialler.rtt_s(name), secrets.randbits(62)
        working: list[Dialling] = []
        errors: list[int | None] = []

        async def attempt(way: Dialling) -> None:
            try:
                async with asyncio.timeout(GIVE_UP_S + 6 * rtt_s):
                    dialled = self._dialler.address_of(name) if way is Dialling.DIRECT else ""
                    with await self._dialler.connect_by(way, name) as sock:
                        await self._dialler.check_on(sock, name, token, dialled)
            except OSError as error:  # a time-out too
                errors.append(error.errno)
            else:
                working.append(way)
                self._checks.found(due, min(working))

        async with asyncio.TaskGroup() as attempts:
            for way in Dialling.DIRECT, Dialling.BACK, Dialling.SIMULTANEOUS:
                if not working:
                    task = attempts.create_task(attempt(way))
                    await asyncio.wait([task], timeout=HEAD_START_S + 3 * rtt_s)
        failed = None if set(errors) & set(_OWN_FAULTS) else Dialling.FAILED
        self._checks.finished(due, min(working, default=failed), self._links.get(name))
