"""The demo's steps that need real packets: lanes beside the bare link, under loss and in queues.

Each link leads to a new node that has no other, so a lane cannot gain by going round it.
"""

import asyncio
import statistics
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import NamedTuple

from overlane.cli.demo.tour import Json, Tour, say
from overlane.cli.options import segment
from overlane.cli.output import ms
from overlane.errors import OverlaneError
from overlane.testbed.echo import echo_stream
from overlane.testbed.local import until
from overlane.testbed.packet_network import Bottleneck, PacketNetwork
from overlane.testbed.traffic import (
    Echoes,
    Handler,
    Target,
    chatting,
    download_mbps,
    has_congestion_control,
    send_endlessly,
    serving,
)


class AccessLink(NamedTuple):
    """The only link of a new edge, and the round trip that a chat across it should keep."""

    edge: str
    rtt_ms: float
    loss: float  # each way
    bottleneck: Bottleneck
    aim_ms: float


LOSSY = AccessLink("lossy", 80, 0.01, Bottleneck(mbps=50, queue_ms=80), aim_ms=110)
NARROW = AccessLink("narrow", 50, 0, Bottleneck(mbps=40, queue_ms=80), aim_ms=80)
CHATS = 5  # more would need more CPU than a small machine has to spare
GREEDY = 4  # downloads, which keep the queue full between them
MAX_LATE = 0.01  # of packets; the figures are about the last few percent of echoes
WARM_S = 2.5  # for TCP to leave slow start, and a lane to measure the loss
GREEDY_WARM_S = 4.5  # for CUBIC to fill the queue, and a paced lane to find the link's rate
DRAIN_S = 0.5  # for the lanes' last bytes, which would end the next downloads' slow start early
MEASURE_S = 3.0  # longer would be steadier, but five of these run in turn
LOSSY_CHATS_S = 5.0  # so that the chats meet some 25 losses


async def compare_with_bare_links(tour: Tour, network: PacketNetwork) -> None:
    before = network.deliveries()
    async with AsyncExitStack() as servers:
        steps = _Comparisons(tour, network, (await tour.neighbours())[0], servers)
        lossy = await steps.chats_under_loss()
        await steps.download_under_loss(lossy)
        await steps.chats_beside_downloads()
    after = network.deliveries()
    if (late := (after.late - before.late) / (after.packets - before.packets)) > MAX_LATE:
        say(f"\nThis machine is busy: {late:.0%} of those packets waited for a CPU on the way.")
        say("That adds to every delay above, and most to the lanes', which cross two agents too.")


class _Comparisons:
    """Runs the same clients and servers over a bare link and over lanes across that link."""

    def __init__(
        self, tour: Tour, network: PacketNetwork, host: str, servers: AsyncExitStack
    ) -> None:
        self._tour = tour
        self._network = network
        self._host = host
        self._servers = servers

    async def chats_under_loss(self) -> str:
        """Both ways at once, as thin flows do not hinder each other. Returns the new edge."""

        async def measure(targets: list[Target]) -> Echoes:
            async with chatting(targets, WARM_S) as echoes:
                await asyncio.sleep(LOSSY_CHATS_S)
            return echoes

        self._tour.begin("Chats on a lossy link")
        edge = await self._add_edge(LOSSY)
        say(f"   {CHATS} chats on the bare link and {CHATS} on lanes: a TCP echo every 20 ms each.")
        bare = await self._serve(edge, echo_stream)
        async with self._lanes("chat", bare, CHATS) as lanes:
            on_bare, on_lanes = await asyncio.gather(measure([bare] * CHATS), measure(lanes))
        _row("Bare link", _chats_text(on_bare, LOSSY))
        _row("Lanes", _chats_text(on_lanes, LOSSY))
        return edge

    async def download_under_loss(self, edge: str) -> None:
        async def measure(way: str, targets: list[Target]) -> None:
            _row(way, f"{await download_mbps(targets, WARM_S, MEASURE_S):.1f} Mb/s")

        self._tour.begin("A download on that link")
        await measure("Bare link", [bare := await self._serve(edge, send_endlessly)])
        if has_congestion_control("bbr"):
            tuned = await self._serve(edge, partial(send_endlessly, congestion="bbr"))
            await measure("Bare, BBR", [tuned])
        async with self._lanes("files", bare, 1) as lanes:
            await measure("Lane", lanes)

    async def chats_beside_downloads(self) -> None:
        async def measure(chats: list[Target], downloads: list[Target]) -> str:
            rate = asyncio.create_task(download_mbps(downloads, GREEDY_WARM_S, MEASURE_S))
            try:
                async with chatting(chats, GREEDY_WARM_S) as echoes:
                    mbps = await rate
            finally:
                rate.cancel()
            return f"{_chats_text(echoes, NARROW)}; downloads {mbps:.1f} Mb/s"

        self._tour.begin(f"Chats beside {GREEDY} greedy downloads on a narrow link")
        edge = await self._add_edge(NARROW)
        chat, files = await self._serve(edge, echo_stream), await self._serve(edge, send_endlessly)
        async with (
            self._lanes("voice", chat, CHATS, max_rtt_ms=NARROW.aim_ms) as chats,
            self._lanes("backup", files, GREEDY) as downloads,
        ):
            on_lanes = await measure(chats, downloads)
        # Last, as agents that have just seen a queue of cross traffic do not pace for a while.
        await asyncio.sleep(DRAIN_S)
        _row("Bare link", await measure([chat] * CHATS, [files] * GREEDY))
        _row("Lanes", on_lanes)

    async def _add_edge(self, link: AccessLink) -> str:
        edge, host = self._tour.unused_name(link.edge), self._host
        self._network.set_bottleneck(edge, host, link.bottleneck)
        self._network.set_links({}, {(edge, host): link.loss, (host, edge): link.loss})
        await self._tour.invite_edge(edge, {host: link.rtt_ms})

        async def measured() -> bool:
            try:
                route = f"/v1/routes/{segment(host)}"
                return bool(await self._tour.overlay[edge].api.get(route, max_rtt_ms=link.aim_ms))
            except OverlaneError:
                return False

        await until(measured, f"{edge} to measure its link")
        mbps, queue_ms = link.bottleneck
        shape = f"{link.rtt_ms:g} ms, {mbps:g} Mb/s, {queue_ms:g} ms of queue, {link.loss:.0%} loss"
        say(f"   A new node, {edge}, has one link, to {host}: {shape}.")
        return edge

    async def _serve(self, edge: str, handler: Handler) -> Target:
        """Starts a server at the host, and returns the bare way to it from the edge."""
        server = serving(self._network, self._host, self._network.ip(self._host), handler)
        return Target(self._network, edge, await self._servers.enter_async_context(server))

    @asynccontextmanager
    async def _lanes(
        self, name: str, bare: Target, count: int, **settings: object
    ) -> AsyncIterator[list[Target]]:
        """Lanes from and to the same places as the bare way, of a service that ends with them."""
        tour = self._tour
        run = {"endpoints": {self._host: bare.address}}
        await tour.declare({"name": name, "run": run, **settings})
        lanes: list[Json] = await asyncio.gather(
            *(tour.open_lane(name, bare.node) for _ in range(count))
        )
        yield [tour.target(lane) for lane in lanes]
        await tour.api.request("DELETE", f"/v1/services/{name}")


def _row(way: str, text: str) -> None:
    say(f"   {way + ':':<11}{text}")


def _chats_text(echoes: Echoes, link: AccessLink) -> str:
    share = f"{echoes.share_within(link.aim_ms):.1%} of {echoes.sent} echoes"
    median = f", median {ms(statistics.median(echoes.rtts_ms))}" if echoes.rtts_ms else ""
    return f"{share} within {link.aim_ms:g} ms{median}"
