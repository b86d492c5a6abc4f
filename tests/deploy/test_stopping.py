"""Whatever runs the agent must wait for its slowest stop before it kills it."""

import re

import yaml

from overlane.hosting.drivers.backend import LAST_OUTPUT_S
from overlane.hosting.drivers.docker_engine import REQUEST_TIMEOUT_S
from overlane.hosting.drivers.process_group import REAP_WAIT_S
from overlane.hosting.drivers.process_tree import KILL_WAIT_S
from overlane.model.run import STOP_S
from overlane.node.agent import LEAVE_S
from overlane.transport import rpc
from tests.deploy.test_kubernetes import POD
from tests.deploy.test_kubernetes_locked import OPERATOR_POD
from tests.deploy.test_provisioning import ROOT
from tests.deploy.test_systemd import UNIT

# Lanes are released, the overlay is left, and then all instances stop at once.
SLOWEST_INSTANCE_S = STOP_S + max(KILL_WAIT_S + REAP_WAIT_S + LAST_OUTPUT_S, REQUEST_TIMEOUT_S)
SLOWEST_STOP_S = rpc.TIMEOUT_S + LEAVE_S + SLOWEST_INSTANCE_S


def test_every_grace_period_outlasts_the_slowest_stop():
    compose = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
    guide = (ROOT / "docs/guides/deploy.md").read_text()
    graces_s = {
        "systemd": re.search(r"TimeoutStopSec=(\d+)", UNIT.read_text())[1],
        "kubernetes": POD["terminationGracePeriodSeconds"],
        "its operator": OPERATOR_POD["terminationGracePeriodSeconds"],
        "compose": compose["x-agent"]["stop_grace_period"].removesuffix("s"),
        "docker run": re.search(r"--stop-timeout (\d+)", guide)[1],
    }
    assert not [name for name, grace_s in graces_s.items() if int(grace_s) <= SLOWEST_STOP_S]
