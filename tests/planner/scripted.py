"""Hand-made plans, for tests of what whole agents do with them."""

import asyncio
import json
import sys
from copy import deepcopy

from overlane.planner.actions import action
from overlane.planner.launcher import NO_PROBLEMS


class Script:
    """Stands in for the worker. The next decision has `actions`, and each study has `studied`."""

    def __init__(self):
        self.actions, self.studied, self.verbs = [], [], []
        self.study_may_end = asyncio.Event()

    async def run(self, job, time_limit_s):
        self.verbs.append(job.verb)
        fields = {"thin": False, "history_s": 0, "today": None, "proposed": None}
        fields |= {"actions": [], "notes": [], "skipped": {}, "results": {}}
        if job.verb == "study":
            await self.study_may_end.wait()
            fields |= {"actions": deepcopy(self.studied), "notes": ["studied"]}
        else:
            fields["actions"], self.actions = deepcopy(self.actions), []
        return fields, NO_PROBLEMS


class Hook:
    """A real hook that records its calls. It fails for an action while `fail` names it."""

    def __init__(self, folder):
        self._calls, self._failing = folder / "calls", folder / "failing"
        self._calls.touch()
        self.fail("")
        code = (
            f"import sys; line = sys.stdin.read(); open('{self._calls}', 'a').write(line); "
            f"words = open('{self._failing}').read(); "
            "sys.exit('no credit' if words and words in line else 0)"
        )
        self.config = {"command": [sys.executable, "-Sc", code]}

    def fail(self, words):
        self._failing.write_text(words)

    @property
    def calls(self):
        return [json.loads(line) for line in self._calls.read_text().splitlines()]


def resize(a, b, from_mbps, to_mbps):
    sizes = {"from_mbps": from_mbps, "to_mbps": to_mbps}
    return action("resize-lease", "a test", "none", between=sorted((a, b)), **sizes)


def steer(ingress, *hosts, **fields):
    fields = {"service": "s", "paths": [[ingress, host] for host in hosts]} | fields
    return action("steer", "a test", "none", ingress=ingress, **fields)


def wake(node):
    return action("wake", "a test", "none", node=node)


def standby(node):
    return action("standby", "a test", "none", node=node)


async def apply(agent):
    """The actions of the latest plan, after it has been applied."""
    return (await agent.api.request("POST", "/v1/plan/apply"))["actions"]


async def carry_out(agent, script, *actions):
    """Under `apply: manual`."""
    script.actions = list(actions)
    await agent.api.request("POST", "/v1/plan")
    return await apply(agent)


def statuses(actions):
    return [(each["action"], each["status"]) for each in actions]


async def capacity(agent, a, b):
    return (await agent.api.get(f"/v1/leases/{a}/{b}"))["capacity_mbps"]


async def metric(agent, name):
    """The sum of its samples."""
    async with agent.api.open("GET", "/metrics") as response:
        lines = (await response.text()).splitlines()
    samples = (x for x in lines if x.startswith((f"overlane_{name} ", f"overlane_{name}{{")))
    return sum(float(line.split()[-1]) for line in samples)
