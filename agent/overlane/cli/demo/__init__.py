"""`overlane demo`: a tour of a local overlay. Every figure is measured, by an agent or a client."""

import asyncio
import os
import shlex
import sys
from pathlib import Path

from overlane.cli.demo import lanes, operations
from overlane.cli.demo.packets import compare_with_bare_links
from overlane.cli.demo.tour import Tour, say
from overlane.cli.process import run_until_signal
from overlane.files.latency import read_latency
from overlane.testbed.cities import city_latencies
from overlane.testbed.local import LocalOverlay
from overlane.testbed.network import EmulatedNetwork
from overlane.testbed.packet_network import PacketNetwork
from overlane.testbed.scratch import scratch_folder
from overlane.testbed.topology import choose_topology


def run_demo(latency: Path | None, nodes: int, *, once: bool, packets: bool) -> int:
    """Returns the exit status."""
    latencies = read_latency(latency) if latency else city_latencies(nodes)
    topology = choose_topology(latencies, nodes, client_may_relay=False)

    async def run(folder: Path) -> bool:
        network = PacketNetwork() if packets else EmulatedNetwork(folder)
        async with LocalOverlay(folder, network=network) as overlay:
            return await run_until_signal(_show(Tour(overlay, topology), once))

    for warning in latencies.warnings:
        print(f"Warning: {warning}")
    with scratch_folder("overlane-demo-") as folder:
        os.environ["TMPDIR"] = str(folder)  # a killed agent cannot remove its temporary files
        interrupted = asyncio.run(run(folder))
    print("\nEvery agent has stopped.")
    return 130 if interrupted and once else 0


async def _show(tour: Tour, once: bool) -> None:
    await lanes.start_agents(tour)
    await lanes.start_nearby(tour)
    await lanes.meet_in_a_room(tour)
    await lanes.kill_relay(tour, await lanes.take_detour(tour))
    await operations.resize_lease(tour)
    await operations.stop_bad_rollout(tour)
    await operations.lock_and_revoke(tour)
    if isinstance(network := tour.overlay.network, PacketNetwork):
        await compare_with_bare_links(tour, network)
    else:
        say("\nThese links were emulated. As root, --packets runs the tour on real packets,")
        say("and adds lanes beside the bare link, under loss and beside greedy downloads.")
    if not once:
        _print_ways_in(tour)
        await asyncio.Future()


def _print_ways_in(tour: Tour) -> None:
    command = shlex.quote(sys.argv[0]) if sys.argv[0].endswith("overlane") else "overlane"
    topology, token = tour.topology, tour.overlay.token
    far = topology.detour.host if topology.detour else topology.names[1]
    say("\nThe overlay stays up until Ctrl-C. Its web page:\n")
    say(f"  {tour.api.url}/#token={token}")
    say("\nIn another terminal, try:\n")
    say(f"  export OVERLANE_API={tour.api.url} OVERLANE_TOKEN={token}")
    shown = "members", "links", f"route {shlex.quote(far)}", "rooms", "plan show", "services"
    for words in (*shown, "rollback shop --wait", "operators list"):
        say(f"  {command} {words}")
    if prefix := shlex.join(tour.overlay.network.command_prefix(tour.client)):
        say(f"\nA lane's port is in the namespace of {tour.client}. As root, from that terminal:\n")
        say(f"  {prefix} bash")
    say(f"  {command} connect echo")
