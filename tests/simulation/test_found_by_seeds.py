"""Faults that a seed once found, as scripts. Any change of the agent changes what a seed does."""

from tests.simulation.agents.scenario import play
from tests.simulation.agents.servers import GOOD


def test_a_rollout_goes_on_when_its_only_host_is_back_in_service():
    def script(run, n0, n1):
        run.until(lambda: any(server.listening for server in n0.machine.servers), 5)
        run.drain(n0, "n0", 30)
        run.wait(1)
        run.revise(n0, "web", GOOD)
        run.wait(3)
        run.undrain(n0)
        run.until(lambda: n1.mesh.catalog.versions["web"].outcome == "passed", 10)

    play(script, ("server", "edge"))
