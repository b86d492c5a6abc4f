"""The deployment guide's upgrade from release 1.0: a node at a time, under load, then a lock."""

import json
import shutil
import sys
from collections import Counter

import pytest

from tests.packets.network import LOAD, Network, until
from tests.release import RELEASE_1_0, python_path_of

NODES = "paris", "relay", "oslo"  # the two ends are quicker through the middle one
LISTEN = 9000


class Fleet(Network):
    """Three servers, with clients at each that a load balancer withholds while it is drained."""

    def __init__(self, folder):
        super().__init__(folder, dict.fromkeys(NODES, "server"))
        self.link("paris", "relay", 10, mbps=20)
        self.link("relay", "oslo", 10, mbps=20)
        self.link("paris", "oslo", 200, mbps=20)
        self.releases = dict.fromkeys(NODES, python_path_of(RELEASE_1_0, folder / "1.0"))
        self.outcomes, self._clients = Counter(), {}

    def operate(self, name, *words):
        done = self.overlane(name, *words, release=self.releases.get(name))
        assert done.returncode == 0, done
        return done.stdout

    def send_clients(self, name):
        until(lambda: self.get(name, "/readyz"))
        self._clients[name] = self.run(name, "requests", address=f"127.0.0.1:{LISTEN}")
        self.until_busy(name)

    def until_busy(self, name):
        before = self.metric(name, "lanes_opened_total")
        until(lambda: self.metric(name, "lanes_opened_total") > before + 10)

    def withhold_clients(self, name):
        self.outcomes.update(self._clients.pop(name).result())

    def restart(self, name, **settings):
        self.withhold_clients(name)
        self.operate(name, "drain", name)
        self.agents[name].terminate()
        assert self.agents[name].wait(30) == 0
        if self.releases.pop(name, None):
            shutil.copytree(self.folder / name, self.folder / f"{name}.backup")
        self.start_agent(name, drivers=["process"], **settings)
        for at in NODES:
            self.until_member(at, name, lambda found: found["api"], status="alive", draining=True)
        self.operate(name, "undrain", name)
        self.send_clients(name)


@pytest.mark.parametrize("order", [NODES, ("relay", "oslo", "paris")], ids=lambda order: order[0])
def test_an_upgrade_and_a_lock_fail_no_request_and_cut_no_relayed_stream(tmp_path, order):
    with Fleet(tmp_path) as fleet:
        fleet.start(fleet.releases, drivers=["process"])
        run = {"command": [sys.executable, str(LOAD), "serve", "{}"]}
        web = {"name": "web", "run": run, "listen": LISTEN, "min_instances": 2}
        lease = {"between": ["oslo", "relay"], "capacity_mbps": 100}
        (catalog := tmp_path / "catalog.json").write_text(
            json.dumps({"services": [web], "leases": [lease]})
        )
        fleet.operate("paris", "apply", catalog)
        for name in NODES:
            fleet.declare(name, hosts=[name])
            fleet.send_clients(name)

        operator = fleet.new_operator_key("paris")
        for name in order:
            ingress, host = (other for other in NODES if other != name)
            lane = fleet.lane(ingress, host)
            download = fleet.run(ingress, "checked_download", address=lane["address"])
            assert (name in lane["path"]) == (name == "relay")
            refused = fleet.overlane(order[0], "lock") if name != order[0] else None
            assert not refused or "it runs an older release" in refused.stderr
            fleet.restart(name, **(operator if name == order[0] else {}))
            assert sum(download.result())
            fleet.request(ingress, "DELETE", f"/v1/lanes/{lane['id']}")

        lane = fleet.lane("paris", "oslo")
        download = fleet.run("paris", "checked_download", address=lane["address"])
        fleet.operate(order[0], "lock")
        for name in NODES:
            fleet.until_busy(name)
        fleet.restart("relay", key=None, **(operator if order[0] == "relay" else {}))
        assert sum(download.result())

        for name in NODES:
            fleet.withhold_clients(name)
            assert {x["name"] for x in fleet.get(name, "/v1/services")} == {"web", *NODES}
            assert fleet.get(name, "/v1/leases")[0]["capacity_mbps"] == 100
        assert fleet.request("oslo", "DELETE", "/v1/services/web")[0] == 403
        assert list(fleet.outcomes) == ["echoed"], fleet.outcomes
        assert not fleet.deaths()
        log = fleet.log("relay")
        assert "node oslo was drained" in log and "node oslo was returned to service" in log
        assert "valid signature" not in log
