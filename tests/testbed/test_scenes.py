from itertools import pairwise

import pytest

from overlane.errors import InputError
from overlane.model.latency import Latency
from overlane.testbed.scenes import choose_scenes


def linked(*walks, loss=None):
    rtt_ms = {}
    for walk in walks:
        for a, b in pairwise(walk):
            rtt_ms.setdefault(a, {})[b] = rtt_ms.setdefault(b, {})[a] = 20.0
    return Latency(rtt_ms, loss or {})


@pytest.mark.parametrize("walks", [["abcdef"], ["cba", "cdef"], ["xy", "acb", "dce", "cf"]])
def test_the_demo_gets_all_its_places_from_a_sparse_file(walks):
    scenes = choose_scenes(linked(*walks), 6)
    assert sorted(scenes.names) == list("abcdef")
    assert len(scenes.rtt_ms[scenes.client]) == 1
    assert scenes.detour.host not in (scenes.client, *scenes.rtt_ms[scenes.client])


def test_a_file_whose_only_link_is_cut_is_refused():
    with pytest.raises(InputError, match="no link between two places"):
        choose_scenes(linked("ab", loss={("b", "a"): 1}), 6)
