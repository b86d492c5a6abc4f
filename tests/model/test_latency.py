import pytest

from overlane.model.latency import read_latency

FORMS = {
    "labelled.csv": ",n1,n0,n2\nn0,8,0,\nn1,0,12,30\nn2,-1,0,0\n",
    "bare.tsv": "0\t10\t0\n10\t0\t30\n0\t30\t0\n",
    "long.csv": "from,to,rtt_ms\nn0,n1,9\nn0,n1,10\nn0,n1,90\nn2,n1,30\n",
    "nested.json": '{"data": {"n0": {"n0": 3, "n1": 10}, "n1": {"n2": 30}}}',
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_links(tmp_path, name):
    (tmp_path / name).write_text(FORMS[name])
    expected = {"n0": {"n1": 10}, "n1": {"n0": 10, "n2": 30}, "n2": {"n1": 30}}
    assert read_latency(tmp_path / name).rtt_ms == expected
