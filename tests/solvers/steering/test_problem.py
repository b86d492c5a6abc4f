import pytest

from overlane.errors import InputError
from overlane.solvers.runner import load
from tests.solvers.steering.cases import WEB, demand, problem


def leases(*each):
    return {"leases": [{"between": list(ends), **keys} for ends, keys in each]}


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"nodes": [{"name": "e"}] * 2}, "node 'e' is defined 2 times"),
        ({"services": [WEB] * 2}, "service 'web' is defined 2 times"),
        ({"demands": [demand(service="wbe")]}, "demands[0] names an unknown service 'wbe'"),
        ({"demands": [demand(ingress="x")]}, "demands[0] names an unknown node 'x'"),
        ({"demands": [demand("ea", "ex")]}, "demands[0].paths[1] names an unknown node 'x'"),
        ({"demands": [demand("ea", "ae")]}, "demands[0].paths[1] must start at its ingress 'e'"),
        ({"demands": [demand("ea", "")]}, "demands[0].paths[1] must start at its ingress 'e'"),
        ({"demands": [demand("eae")]}, "paths[0] names the node 'e' more than once"),
        ({"demands": [demand("ea", "e", "ea")]}, "demands[0].paths[2] repeats paths[0]"),
        (leases(("ex", {})), "leases[0] names an unknown node 'x'"),
        (leases(("ee", {})), "leases[0] names the node 'e' more than once"),
        (leases(("ea", {}), ("ae", {})), "the lease between 'a' and 'e' is defined twice"),
        (leases(("ea", {"min_mbps": 5, "max_mbps": 2})), "min_mbps of 5, above its max_mbps of 2"),
        ({"replicas": [{"of": ["x"], "at_least": 1}]}, "replicas[0] names an unknown node 'x'"),
        ({"replicas": [{"of": ["a", "a"], "at_least": 1}]}, "names the node 'a' more than once"),
    ],
)
def test_bad_input_names_its_cause(changes, error):
    with pytest.raises(InputError) as raised:
        load(problem({"a": {}}) | changes)
    assert error in str(raised.value)
