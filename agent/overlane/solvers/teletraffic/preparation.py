"""Every method's first step: the network in canonical order, and the time left to search."""

import time

from overlane.solvers.kind import SolverRun
from overlane.solvers.teletraffic.canonical import canonical_order
from overlane.solvers.teletraffic.deadline import Deadline
from overlane.solvers.teletraffic.network import Network
from overlane.solvers.teletraffic.problem import Traffic

# The checker sums each link's likely occupancies, which grow with its load's standard deviation.
_CHECK_S_PER_CIRCUIT = 2e-6


def prepare(
    problem: Traffic, run: SolverRun, max_blocking: float | None = None
) -> tuple[Network, SolverRun]:
    """The run that it returns leaves time to build the result and to check it."""
    deadline, started_s = Deadline(run.remaining_s), time.thread_time()
    network = Network(*canonical_order(problem.links, problem.streams), max_blocking, deadline)
    # Both go through every link of every route, as this just did.
    finish_s = 3 * (time.thread_time() - started_s) + _CHECK_S_PER_CIRCUIT * network.load_std.sum()
    deadline.bring_forward(finish_s)
    return network, run.leaving(finish_s)
