"""Remakes docs/web.png from real agents on the packet network, which needs root.

`python -m tests.web.screenshot [FILE]`. Pictures of a phone and of the dark theme go to a temporary
folder, to be looked at.
"""

import asyncio
import random
import sys
import tempfile
from itertools import combinations
from pathlib import Path
from urllib.parse import quote

from playwright.async_api import expect

from overlane.testbed.cities import city_latencies
from tests.packets.network import TOKEN, Network, until, why_unavailable
from tests.web.browser import chromium, watched_page

ROLES = {"lisbon": "edge", "sao-paulo": "edge", "tokyo": "edge", "london": "relay"}
NAT = {"sao-paulo": "cone", "tokyo": "symmetric"}
SETTINGS = {
    "capacity": {"cpu": 4, "memory_mib": 4096, "in_mbps": 200, "out_mbps": 200},
    "cost": {"per_hour": 0.4},
    "plan": {"time_limit_s": 10},
}
LANE = {"cpu": 0.1, "memory_mib": 48, "request_mbps": 1, "reply_mbps": 4}
SERVICES = {
    "game": {"hosts": ["stockholm"]},
    "video": {"hosts": ["singapore"], "max_rtt_ms": 300},
    "voice": {"hosts": ["frankfurt", "virginia"], "max_rtt_ms": 300, "protocol": "both"},
}
LEASES = {"lisbon/london": 120, "lisbon/singapore": 40, "sao-paulo/virginia": 100}
CUT = ("frankfurt", "virginia")
LANES_PER_SERVICE, ROOMS = 16, 4


class Cities(Network):
    def __init__(self, folder):
        rtt_ms = city_latencies(8).rtt_ms
        super().__init__(folder, {name: ROLES.get(name, "server") for name in rtt_ms}, NAT)
        for a, b in combinations(rtt_ms, 2):
            self.link(a, b, rtt_ms[a][b])

    def addresses_of(self, name):
        return {"join": [self.bare(seed, 7600) for seed in ("london", "virginia")]}

    def ask(self, method, path, body=None):
        status, answer = self.request("lisbon", method, path, body)
        assert status == 200, answer


def start(network):
    for name, role in network.roles.items():
        network.start_agent(name, **SETTINGS)
        if role == "server":
            network.serve(name)

    def is_known(members):
        hidden = {x["name"] for x in members or () if x["exposure"] != "open"}
        return hidden == NAT.keys() and sum(bool(x["api"]) for x in members) == len(network.roles)

    until(lambda: network.get("lisbon", "/v1/members"), is_known, 180)
    for ends, mbps in LEASES.items():
        lease = {"capacity_mbps": mbps, "cost_per_mbps_hour": 0.002, "step_mbps": 10}
        network.ask("PUT", f"/v1/leases/{ends}", lease)
    for name, terms in SERVICES.items():
        network.declare(name, lane=LANE, charge=0.01, max_blocking=0.01, **terms)
    network.wan.cut(*CUT)
    until(lambda: network.get("lisbon", "/v1/overview")["down"], lambda down: down == [[*CUT]])


def load(network):
    dice = random.Random(1)
    for service in [*SERVICES] * LANES_PER_SERVICE:
        place = dice.choice(["lisbon", "lisbon", "sao-paulo", "tokyo"])
        request = {"service": service, "ttl_s": 600}
        if service == "voice":
            request |= {"room": f"team-{dice.randint(1, ROOMS)}"}
        network.request(place, "POST", "/v1/lanes", request)  # a refusal is worth showing too
    network.ask("POST", "/v1/plan")


async def photograph(file):
    url, others = f"http://127.0.0.1:7601/#token={quote(TOKEN)}", Path(tempfile.mkdtemp())
    views = {file: {}, others / "phone.png": {"width": 390}}
    views[others / "dark.png"] = {"width": 1000, "color_scheme": "dark"}
    async with chromium() as browser:
        for path, options in views.items():
            async with watched_page(browser, url, **options) as page:
                await expect(page.locator("#connection")).to_have_text("Live")
                await expect(page.locator("#summary")).not_to_contain_text("over SLA")
                await expect(page.locator("#services .warn[title]")).to_have_count(0)
                events = await page.locator("section:has(#events)").bounding_box()
                clip = {"x": 0, "y": 0, "width": page.viewport_size["width"], "height": events["y"]}
                await page.screenshot(path=path, full_page=True, clip=None if options else clip)
                print(path)


def main(file="docs/web.png"):
    if why := why_unavailable():
        sys.exit(why)
    with tempfile.TemporaryDirectory() as folder, Cities(Path(folder)) as network:
        start(network)
        load(network)
        with network.wan.inside("lisbon"):
            asyncio.run(photograph(file))


if __name__ == "__main__":
    main(*sys.argv[1:])
