import pytest

from overlane.errors import InputError
from overlane.testbed.scenes import choose_scenes
from tests.testbed.latencies import linked


@pytest.mark.parametrize("walks", [["abcdef"], ["cba", "cdef"], ["xy", "acb", "dce", "cf"]])
def test_the_demo_gets_all_its_places_from_a_sparse_file(walks):
    scenes = choose_scenes(linked(*walks), 6)
    assert sorted(scenes.names) == list("abcdef")
    assert len(scenes.rtt_ms[scenes.client]) == 1
    assert scenes.detour.host not in (scenes.client, *scenes.rtt_ms[scenes.client])


def test_a_file_whose_only_link_is_cut_is_refused():
    with pytest.raises(InputError, match="no link between two places"):
        choose_scenes(linked("ab", loss={("b", "a"): 1}), 6)
