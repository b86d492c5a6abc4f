import json
from pathlib import Path

import numpy as np

from overlane.files.documents import read_document
from overlane.replay.file import load
from overlane.replay.generator import generate
from tests.support import overlane

EXAMPLE = Path(__file__).parents[2] / "deploy/examples/replay.yaml"


def test_the_example_is_the_generators():
    assert read_document(EXAMPLE) == generate() != generate(seed=1)
    scenario, warnings = load(EXAMPLE)
    assert (scenario.duration_s, warnings) == (4 * 86_400, [])
    assert sum(trace.arrivals.sum() for trace in scenario.traces) <= 100_000


def test_demand_has_days_a_weekend_and_one_spike():
    def counts(**options):
        demand = generate(days=7, noise=0, erlangs=1000, **options)["demand"]
        return [np.array(each["arrivals"]) for each in demand]

    first, second = counts(spike=1, apart_h=3)
    assert list(second[6:]) == list(first[:-6])
    evenings = first.reshape(7, 48)[:, 40] * 300 / 1800
    assert list(evenings.round(-1)) == [1000, 1000, 1000, 1170, 1170, 1000, 1000]
    assert [x for x in (counts(spike=3)[0] / first).round(1) if x != 1] == [3, 3]


async def test_the_command_writes_a_replay_that_loads(tmp_path):
    file = tmp_path / "day.json"
    done = await overlane("generate", "replay", "--days", 1, "--seed", 3, "-o", file)
    assert done.status == 0 and json.loads(file.read_text()) == generate(3, days=1)
    assert load(file)[0].warm_up_s == 12 * 3600
    typo = await overlane("generate", "repaly")
    assert typo.status == 2 and "did you mean 'replay'" in typo.err
