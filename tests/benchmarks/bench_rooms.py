import asyncio
import time
from collections import Counter
from contextlib import suppress
from random import Random
from statistics import median

from overlane.errors import OverlaneError
from overlane.testbed.cities import city_latencies
from tests.benchmarks.scoreboard import scratch_overlay
from tests.servers.matches import EDGE, player, start, who
from tests.support import eventually, open_lane

RTT_MS = 80
ROOMS, FAULTS = 1000, 12
FAILURES = OverlaneError, OSError, TimeoutError


async def bench_join(board):
    """Every pair is 80 ms apart, so time counts round trips. Medians of 30 lanes, all warm."""
    nodes = {"in": EDGE, "other": EDGE} | {f"s{number}": {} for number in range(5)}
    async with scratch_overlay() as overlay:
        await start(overlay, nodes, {a: {b: RTT_MS for b in nodes if a < b} for a in nodes})
        entry = overlay["in"]

        async def open_ms(**fields):
            started = time.perf_counter()
            await open_lane(entry, "s", ttl_s=600, **fields)
            return (time.perf_counter() - started) * 1000

        async def join_ms(room, opener):
            await open_lane(overlay[opener], "s", room=room, near=[opener], ttl_s=600)
            return await open_ms(room=room)

        for number in range(30):  # starts the instances, and dials the channels
            await join_ms(f"warm-{number}", f"s{number % 5}")
            await open_ms(room=f"warm-new-{number}")
        plain_ms = median([await open_ms() for _ in range(30)])
        board.figure("a plain lane", plain_ms, "ms")
        kinds = {
            "opening a room": lambda number: open_ms(room=f"new-{number}"),
            "joining one that another ingress opened": lambda n: join_ms(f"old-{n}", f"s{n % 5}"),
            "joining one that this ingress is in": lambda number: open_ms(room=f"new-{number}"),
        }
        for name, timed in kinds.items():
            board.figure(name, took_ms := median([await timed(n) for n in range(30)]), "ms")
            trips = round((took_ms - plain_ms) / RTT_MS)  # what is left over is the agents' work
            board.figure("  beyond a plain lane", trips, "round trips", at_most=1)


class Players:
    """Three to a room, each at its own ingress. One whose ingress has died comes back to it."""

    def __init__(self, overlay, random):
        self.overlay, self.random = overlay, random
        self.ingresses = {f"r{n}": random.sample(list(overlay.agents), 3) for n in range(ROOMS)}
        self.lanes = {}  # by room and ingress
        self.counts, self.failures = Counter(), Counter()
        self._at_once = asyncio.Semaphore(24)

    async def join(self, places):
        async def join_one(room, name):
            async with self._at_once:
                fields = {"room": room, "near": self.ingresses[room], "ttl_s": 3600}
                try:
                    self.lanes[room, name] = await open_lane(self.overlay[name], "s", **fields)
                except FAILURES as error:
                    why = next(iter(getattr(error, "reasons", {}).values()), type(error).__name__)
                    self.failures[why] += 1
                else:
                    self.counts["joins"] += 1

        await asyncio.gather(*(join_one(*place) for place in places))

    async def join_the_refused(self):
        """For up to a minute, as a host that the checks have exhausted needs time to recover."""
        for _ in range(20):
            if self.missing():
                await asyncio.sleep(3)
                await self.join(self.missing())

    def missing(self):
        places = ((room, name) for room, names in self.ingresses.items() for name in names)
        return [x for x in places if x not in self.lanes and self.overlay[x[1]].running]

    def lose(self, ingress):
        self.lanes = {place: lane for place, lane in self.lanes.items() if place[1] != ingress}

    async def is_whole(self, room):
        """Asks on one connection before and after the others. None if any gets no answer."""
        lanes = [
            self.lanes[x] for name in self.ingresses[room] if (x := (room, name)) in self.lanes
        ]
        with suppress(*FAILURES):
            if len(lanes) > 1:
                async with asyncio.timeout(5), player(lanes[0]["address"]) as ask:
                    answers = [
                        await ask(),
                        *await asyncio.gather(*map(who, lanes[1:])),
                        await ask(),
                    ]
                return len(set(answers)) == 1 if all(answers) else None
        return None

    async def check_all(self):
        async def check(room):
            async with self._at_once:
                whole = await self.is_whole(room)
                return await self.is_whole(room) if whole is None else whole

        return Counter(await asyncio.gather(*map(check, self.ingresses)))

    async def watch(self):
        while True:
            room = self.random.choice(list(self.ingresses))
            self.counts[await self.is_whole(room)] += 1
            await asyncio.sleep(0.1)


async def bench_chaos(board):
    """1,000 rooms of three on 16 agents, through kills and restarts, with real servers."""
    random, cities = Random(1), city_latencies(16)
    async with scratch_overlay() as overlay:
        nodes = {name: {} for name in cities.rtt_ms}
        await start(overlay, nodes, cities.rtt_ms, instance={"max_rooms": 100})
        players = Players(overlay, random)
        places = players.missing()
        await players.join(places[: len(places) // 2])  # the others open during the faults
        watchers = [asyncio.create_task(players.watch()) for _ in range(8)]
        listed_twice, moved = set(), 0
        for _ in range(FAULTS):
            hosts = Counter(x["node"] for x in await overlay[min(nodes)].api.get("/v1/rooms"))
            victim = random.choices(list(nodes), [20 + hosts[name] for name in nodes])[0]
            moved += hosts[victim]
            await (overlay[victim].kill() if random.random() < 0.75 else overlay[victim].stop())
            players.lose(victim)
            joining = asyncio.create_task(players.join(players.missing()[:100]))
            await asyncio.sleep(random.choice([0, 1, 8]))  # it is back before, or after, its death
            await overlay[victim].start()
            await players.join([place for place in players.missing() if place[1] == victim])
            await joining
            listed = Counter(x["room"] for x in await overlay[victim].api.get("/v1/rooms"))
            listed_twice |= {room for room, count in listed.items() if count > 1}
        await players.join(players.missing())
        for watcher in watchers:
            watcher.cancel()
        await players.join_the_refused()
        counts = players.counts
        board.note(f"{FAULTS} faults took the hosts of {moved} rooms")
        board.note(f"{counts['joins']} joins; those that failed: {dict(players.failures)}")
        board.note(f"{counts[True]} checks found a room whole, and {counts[None]} had no answer")
        board.figure("checks that found a room split", counts[False], at_most=0)
        board.figure("rooms that two hosts listed", len(listed_twice), at_most=0)
        await eventually(
            lambda: overlay[victim].api.get("/v1/rooms"),
            lambda rooms: sum(room["lanes"] for room in rooms) == 3 * ROOMS,
            within_s=120,
        )
        at_end = await players.check_all()
        board.figure("rooms that are whole at the end", at_end[True], at_least=ROOMS)
