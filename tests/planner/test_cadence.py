"""Unattended plans that come several times a second."""

import asyncio
import logging
import os

import psutil
import pytest

from overlane.planner import studies
from overlane.planner.actions import action
from overlane.planner.planner import until_next_period_s
from overlane.planner.plans import Plans
from tests.support import declare, eventually, open_lane

FAST = {"apply": "auto", "every_s": 0.1}


async def latest(agent, holds):
    await eventually(lambda: agent.api.get("/v1/status"), lambda status: status["plan"], 120)
    return await eventually(lambda: agent.api.get("/v1/plan"), holds, 120)


@pytest.mark.parametrize(
    ("wall_s", "every_s", "wait_s"),
    [(600.01, 300, 299.99), (599.99, 300, 300.01), (740, 300, 160), (7.1, 0.5, 0.4)],
)
def test_plans_fall_on_multiples_of_the_period(wall_s, every_s, wait_s):
    assert until_next_period_s(wall_s, every_s) == pytest.approx(wait_s)


async def test_one_worker_decides_until_it_crashes_and_ends_with_the_agent(
    overlay, echo, monkeypatch
):
    monkeypatch.setattr(studies, "REST", 1000)
    before = set(psutil.Process().children())

    def workers():
        return set(psutil.Process().children()) - before

    agent = await overlay.start("a", plan=FAST)
    await latest(agent, bool)
    (worker,) = workers()
    await declare(agent, "s", run={"endpoints": {"a": echo}})
    await open_lane(agent, "s")
    plan = await latest(agent, lambda plan: plan["serial"] > 5)
    assert workers() == {worker} and worker.nice() > os.nice(0)
    assert plan["results"]["placement"]["status"] == "optimal"
    assert (await agent.api.get("/v1/plan/problems"))["placement"]["kind"] == "placement"

    worker.kill()
    serial = (await agent.api.get("/v1/plan"))["serial"]
    plan = await latest(agent, lambda plan: plan["serial"] > serial + 2)
    assert plan["today"] and len(workers() - {worker}) == 1
    await agent.stop()
    assert not workers()


async def test_studies_run_beside_the_plans_and_their_actions_wait_for_a_second(
    overlay, script, echo, caplog, monkeypatch
):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(studies, "REST", 0)
    seen, adopt = {}, Plans.adopt

    def record(plans, packed):
        if adopted := adopt(plans, packed):
            seen[plans.latest["serial"]] = [x["status"] for x in plans.latest["actions"]]
        return adopted

    monkeypatch.setattr(Plans, "adopt", record)
    agent = await overlay.start("a", plan=FAST)
    await declare(agent, "s", run={"endpoints": {"a": echo}}, charge=1)
    script.studied = [action("set-reward", "a test", "none", service="s", factor=2)]
    plan = await latest(agent, lambda plan: plan["serial"] > 5)
    assert (script.verbs[0], script.verbs.count("plan"), script.verbs.count("study")) == (
        "plan",
        1,
        1,
    )
    assert plan["notes"] == []

    script.study_may_end.set()
    await eventually(lambda: asyncio.sleep(0, list(seen.values())), lambda x: ["done"] in x)
    assert list(filter(None, seen.values()))[:2] == [["proposed"], ["done"]]
    assert (await agent.api.get("/v1/plan"))["notes"] == ["studied"]
    assert caplog.text.count(" is ready") == 1


async def test_with_a_long_period_a_study_that_ends_gets_a_plan_of_its_own(
    overlay, script, monkeypatch
):
    monkeypatch.setattr(studies, "REST", 0)
    waits_s = iter([0.3, 3600])
    monkeypatch.setattr("overlane.planner.planner.until_next_period_s", lambda *_: next(waits_s))
    script.study_may_end.set()
    plan = await latest(await overlay.start("a", plan=FAST), lambda plan: plan["notes"])
    assert (plan["trigger"], script.verbs) == ("study", ["plan", "decide", "study", "decide"])


async def test_other_nodes_fetch_few_of_the_plans_unless_asked(overlay, script):
    await overlay.start_all({"a": {"plan": FAST}, "b": {"role": "edge"}})
    fetched, adopt = set(), Plans.adopt

    def record(plans, packed):
        if plans._view.name == "b":
            fetched.add(packed.plan)
        return adopt(plans, packed)

    await latest(overlay["b"], bool)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Plans, "adopt", record)
        first = await latest(overlay["a"], bool)
        last = await latest(overlay["a"], lambda plan: plan["serial"] > first["serial"] + 12)
    assert len(fetched) <= 2 + (last["time"] - first["time"]) / 5
    await latest(overlay["b"], lambda plan: plan["serial"] >= last["serial"])
