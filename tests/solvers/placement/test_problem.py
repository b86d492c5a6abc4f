import re
from collections import Counter

import pytest

from overlane.errors import InputError
from overlane.model.catalog import Service
from overlane.solvers import generate, solve
from overlane.solvers.placement.problem import PlacedService
from tests.solvers.placement.cases import METHODS, paths_of, problem, reasons

LATENCY = {"lima": {"quito": 30, "oslo": 200}, "quito": {"oslo": 150}}


def small(**changes):
    clients = {"ana": {"at": "lima", "wants": ["voice"]}}
    parts = {"servers": {"quito": {}}, "services": {"voice": {}}, "clients": clients}
    return problem(**{"latency": LATENCY} | parts | changes)


def client(**keys):
    return {"ana": {"at": "lima", "wants": ["voice"]} | keys}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (small(clients=client(wants=["vioce"])), "not in services; did you mean 'voice'?"),
        (small(clients=client(at="Lima")), "not in latency; did you mean 'lima'?"),
        (small(servers={"kito": {}}), "server 'kito' is at 'kito', which is not in latency"),
        (small(clients=client(wants=["voice", "voice"])), "wants 'voice' twice"),
        (small(clients=client(now={"voice": "kuito"})), "not in servers; did you mean 'quito'?"),
        (small(clients=client(now={"chat": "quito"})), "'chat', which is not in its wants"),
        (small() | {"servers": [{"name": "oslo"}] * 2}, "server 'oslo' is defined 2 times"),
        (small() | {"services": [{"name": "voice"}] * 2}, "service 'voice' is defined 2 times"),
        (small() | {"clients": [{"name": "lima"}] * 2}, "client 'lima' is defined 2 times"),
        (small(nearest=0), "nearest: expected"),
        (small(alpha=1.5), "alpha: expected"),
    ],
)
def test_a_wrong_problem_is_refused_with_its_cause(content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        solve(content)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("empty", ["servers", "clients", "servers services clients"])
def test_empty_lists_are_solved(method, empty):
    result = solve(small(**{key: {} for key in empty.split()}), method)
    assert (result.status, result.objective, result.lanes) == ("optimal", 0, [])


@pytest.mark.parametrize("method", METHODS)
def test_a_client_may_share_a_servers_name_and_place(method):
    content = problem({"a": {}}, {"a": {}}, {"s": {"max_rtt_ms": 1}}, {"a": {"wants": ["s"]}})
    result = solve(content, method)
    assert [(lane.path, lane.rtt_ms) for lane in result.lanes] == [(["a", "a"], 0)]
    assert (result.status, result.instances) == ("optimal", {"a": ["s"]})


def test_a_service_may_be_pasted_from_a_catalog():
    pasted = {"protocol": "udp", "idle_s": 5, "listen": 9000, "charge": 1, "min_instances": 2}
    assert solve(small(services={"voice": pasted})).instances == {"quito": ["voice"]}
    assert Service.model_fields.keys() - PlacedService.model_fields.keys() == {"run"}


def test_a_link_that_loses_everything_is_no_link(tmp_path):
    path = tmp_path / "rtt.csv"
    path.write_text("from,to,rtt_ms,loss\nquito,lima,30,1\nlima,oslo,9,0.5\noslo,quito,9,0\n")
    content = small(latency=str(path), servers={"quito": {}, "oslo": {"role": "relay"}})
    assert paths_of(solve(content)) == {"ana": ["oslo", "quito"]}


FAR = {"servers": {"oslo": {}, "quito": {"role": "relay"}}}
TWO = client() | {"bo": {"at": "lima", "wants": ["voice"]}}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"servers": {"quito": {"role": "edge"}}}, "no node has the role of server"),
        ({"services": {"voice": {"requires": {"gpu": True}}}}, "quito lacks the label gpu=true"),
        (FAR | {"services": {"voice": {"max_rtt_ms": 99}}}, "the best rtt is 180 ms, to oslo"),
        (
            FAR | {"services": {"voice": {"max_rtt_ms": 190}}, "routing": False},
            "200 ms, to oslo, and the SLA allows 190 ms (routing is off)",
        ),
        ({"latency": {"lima": {}, "quito": {}}}, "no path leads"),
        (
            {"servers": {"quito": {"cpu": 1}}, "services": {"voice": {"instance": {"cpu": 2}}}},
            "quito has not enough cpu (needs 2, 1 free)",
        ),
        (
            {"clients": client(in_mbps=1), "services": {"voice": {"lane": {"reply_mbps": 2}}}},
            "the client's own link has not enough in_mbps (needs 2, 1 free)",
        ),
        (
            {
                "servers": {"quito": {"cpu": 1}, "oslo": {"cpu": 1}},
                "services": {"voice": {"lane": {"cpu": 1}, "max_instances": 1}},
                "clients": TWO,
            },
            "may start no instance, as max_instances is 1",
        ),
        (
            {
                "servers": {"quito": {}, "oslo": {"role": "relay"}},
                "clients": client(now={"voice": "oslo"}),
                "max_moves": 0,
            },
            "it cannot stay on oslo, and max_moves (0) is used up",
        ),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_a_refusal_names_its_cause(changes, reason, method):
    [given] = reasons(small(**changes), method)
    assert reason in given


def test_only_the_optimising_methods_refuse_what_is_unprofitable():
    assert "not worth the servers" in reasons(small(alpha=0.3))[0]
    assert solve(small(alpha=0.3), "gsp").objective == pytest.approx(0.3 - 0.7)


def test_a_valid_current_lane_is_kept_even_at_a_loss():
    result = solve(small(alpha=0.3, clients=client(now={"voice": "quito"})))
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.3 - 0.7))


def test_the_generator_repeats_itself_and_follows_its_options(tmp_path):
    assert generate("placement", 1) == generate("placement", 1) != generate("placement", 2)
    path = tmp_path / "rtt.csv"
    path.write_text("from,to,rtt_ms\nlima,quito,30\n")
    content = generate("placement", servers=3, relays=2, requests=7, priorities=3, latency=path)
    assert [server.get("role") for server in content["servers"]] == [None] * 3 + ["relay"] * 2
    assert {service["priority"] for service in content["services"]} == {1, 2, 3}
    assert {client["at"] for client in content["clients"]} == {"lima", "quito"}
    assert len(solve(content, "gsp").lanes) == 7


def test_a_cluster_is_a_place_that_holds_its_servers_alone():
    content = generate("placement", clusters=3, relays=2, requests=600)
    crowds = Counter(node["at"] for node in (*content["servers"], *content["clients"]))
    assert sorted(crowds.values()) == [1] * 602 + [10] * 3
    assert [crowds[server["at"]] for server in content["servers"]] == [10] * 30 + [1] * 2
    assert all(len(content["latency"][client["at"]]) == 5 for client in content["clients"])
    uneven = generate("placement", clusters=3, servers=7)["servers"]
    assert sorted(Counter(server["at"] for server in uneven).values()) == [2, 2, 3]
    with pytest.raises(InputError, match="2 servers cannot fill 3 clusters"):
        generate("placement", clusters=3, servers=2)


def test_clusters_leave_a_latency_files_other_places_to_the_clients(tmp_path):
    path = tmp_path / "rtt.csv"
    path.write_text("from,to,rtt_ms\nlima,quito,30\nlima,oslo,200\n")
    content = generate("placement", clusters=2, latency=path)
    sites, others = ({node["at"] for node in content[key]} for key in ("servers", "clients"))
    assert (len(sites), len(others), len(sites | others)) == (2, 1, 3)
    with pytest.raises(InputError, match=r"has 3 places, but .* need at least 4"):
        generate("placement", clusters=3, latency=path)
