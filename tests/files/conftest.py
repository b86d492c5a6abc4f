import random

import pytest

from overlane.files.demand import read_demand
from tests.files.problems import latency_of

SCRAPS = [
    *(character.encode() for character in ",;\t \n\r\"'#-.:{}[]&*!|>%?0e\\\0\xa0²٣"),
    *(b"nan", b"1e999", b"9" * 400, b"<<: ", b"&a ", b"*a", b"---\n", b"\xff\xfe", b"\\ud800"),
]


@pytest.fixture
def damaged():
    """Copies of a text, each with a few bytes cut, added or moved. The same on every run."""
    chance = random.Random(1)

    def damaged(text, count):
        for _ in range(count):
            data = bytearray(text.encode())
            for _ in range(chance.randint(1, 4)):
                at, other = chance.randint(0, len(data)), chance.randint(0, len(data))
                scrap = chance.choice([b"", data[other : other + 9], *chance.sample(SCRAPS, 3)])
                data[at : at + chance.choice([0, 1, 1, 5, 40])] = scrap
            yield bytes(data)

    return damaged


@pytest.fixture
def latency_from(tmp_path):
    """A problem's `latency`, from a text in the file `rtt.txt` and the keys that go with it."""

    def latency_from(text, name="rtt.txt", **keys):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return latency_of({"file": name, **keys}, tmp_path)

    return latency_from


@pytest.fixture
def demand_from(tmp_path):
    def demand_from(text, scenario="usual", sheet=None):
        (tmp_path / "demand").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_demand(tmp_path / "demand", scenario, sheet)

    return demand_from
