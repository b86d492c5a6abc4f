import re
import signal

import psutil

from overlane.files.latency import Latency
from overlane.testbed.topology import choose_topology
from tests.support import spawn_overlane


def working_in(folder):
    everyone = psutil.process_iter(["cwd"])
    return [process for process in everyone if (process.info["cwd"] or "").startswith(str(folder))]


async def test_the_demo_shows_every_step_and_leaves_nothing_when_interrupted(tmp_path):
    demo = await spawn_overlane("demo", env={"TMPDIR": str(tmp_path)})
    out = (await demo.stdout.readuntil(b"export OVERLANE_API")).decode()
    started = working_in(tmp_path)
    demo.send_signal(signal.SIGINT)
    await demo.communicate()
    assert demo.returncode == 0
    assert len(started) >= 7  # five agents and two instances
    assert working_in(tmp_path) == []
    assert "Absent" not in out
    host = re.search(r"`final` has 2 lanes, in one instance on (\S+)\.\n", out)[1]
    assert (
        len(
            re.findall(
                rf"^   \S+ > (?:\S+ > )*{host}: [\d.]+ ms",
                out.split("\n3. ")[1].split("\n4. ")[0],
                re.M,
            )
        )
        == 2
    )
    direct, relayed = (
        float(re.search(rf"{w}:.*: ([\d.]+) ms", out)[1]) for w in ("Direct", "Relayed")
    )
    assert relayed < 190 <= direct
    assert "The same connection answers" in out and "was rerouted" in out
    before, after = map(int, re.findall(r"lanes refused \((\d+)%\)", out))
    assert "resize-lease" in out and before > 30 and after < before / 3
    assert re.search(r"http://127.0.0.1:\d+/#token=\w+", out)


def test_a_detour_is_found_only_where_the_latencies_have_one():
    def topology(ab_ms):
        rtt = {"a": {"b": ab_ms, "c": 20}, "b": {"a": ab_ms, "c": 20}, "c": {"a": 20, "b": 20}}
        return choose_topology(Latency(rtt), 6, client_may_relay=False)

    assert topology(30).detour is None
    assert 40 < topology(200).detour.max_rtt_ms < 200
    assert not topology(200).detour.dispensable
