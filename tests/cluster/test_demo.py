import signal

from overlane.files.latency import Latency
from overlane.testbed.topology import choose_topology
from tests.demo import assert_common_steps, assert_usable_as_printed, running_demo


async def test_the_demo_shows_every_step_and_leaves_nothing_when_interrupted(tmp_path):
    async with running_demo(tmp_path) as demo:
        await demo.read_until("connect echo\n")
        assert_common_steps(demo)
        await assert_usable_as_printed(demo)
        assert len(demo.descendants()) >= 7  # five agents and two instances
        assert await demo.end(signal.SIGINT) == 0


async def test_a_killed_demo_leaves_nothing(tmp_path):
    async with running_demo(tmp_path, "--nodes", 2) as demo:
        await demo.read_until("on a socket")
        assert len(demo.descendants()) >= 3 and list(demo.folder.glob("*/operator.key"))
        assert await demo.end(signal.SIGKILL) == -signal.SIGKILL


def test_a_detour_is_found_only_where_the_latencies_have_one():
    def topology(ab_ms):
        rtt = {"a": {"b": ab_ms, "c": 20}, "b": {"a": ab_ms, "c": 20}, "c": {"a": 20, "b": 20}}
        return choose_topology(Latency(rtt), 6, client_may_relay=False)

    assert topology(30).detour is None
    assert 40 < topology(200).detour.max_rtt_ms < 200
    assert not topology(200).detour.dispensable
