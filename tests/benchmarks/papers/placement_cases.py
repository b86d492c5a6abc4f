"""Problems of the placement paper's generator, and what the paper measures of an answer."""

from functools import cache
from unittest.mock import patch

from overlane.solvers import generate
from overlane.solvers.runner import load
from tests.benchmarks.scoreboard import public_data

PLANETLAB, SEATTLE = "latency/planetlab.tsv", "latency/seattle-seconds.tsv"


@cache
def latency_of(name):
    source = {"file": str(public_data(name)), "unit": "s" if name == SEATTLE else "ms"}
    return load({"kind": "placement", "latency": source})[1].latency


def instance(seed, network=None, **options):
    """On the generator's own latencies, unless `network` is at hand. Each file is read once."""
    if network and (path := public_data(network)):
        with patch("overlane.solvers.placement.generator.read_latency") as read:
            read.return_value = latency_of(network)
            content = generate("placement", seed, latency=path, **options)
        content["latency"] = latency_of(network)
    else:
        content = generate("placement", seed, **options)
    return load(content)[1]


def changed(problem, **keys):
    return problem.model_copy(update=keys)


def served(result):
    return len(result.lanes)


def used(result):
    return len({name for lane in result.lanes for name in lane.path[1:]})
