"""Real requests and answers of every route fit the document, with no field that it lacks."""

import json
import re
from pathlib import Path

import aiohttp
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from jsonschema import Draft202012Validator

from overlane.errors import InputError
from overlane.testbed.echo import echo_service
from overlane_protocol.trust.signing import public_text
from tests.planner.scripted import steer
from tests.support import eventually, exchange

MANUAL = Path(__file__).parents[2] / "docs/reference/api.md"
PLAN = {"hour_s": 1, "time_limit_s": 2}  # so that there is a history at once
OTHER_OPERATOR = public_text(Ed25519PrivateKey.generate().public_key().public_bytes_raw())


def closed(schema):
    """An object that lists its fields may then have no others, unless it says so."""
    if isinstance(schema, list):
        return [closed(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    default = {"additionalProperties": False} if "properties" in schema else {}
    return default | {key: closed(value) for key, value in schema.items()}


class CheckedApi:
    def __init__(self, session, document):
        self._session, self._document = session, closed(document)
        self.unused = {(m.upper(), path) for path, each in document["paths"].items() for m in each}

    def check(self, value, content):
        schema = content["schema"] | {"components": self._document["components"]}
        Draft202012Validator(schema).validate(value)

    async def __call__(self, request, *names, body=None, error=None, **query):
        method, template = request.split()
        operation = self._document["paths"][template][method.lower()]
        assert query.keys() <= {x["name"] for x in operation["parameters"] if x["in"] == "query"}
        if body is not None:
            self.check(body, operation["requestBody"]["content"]["application/json"])
        path = re.sub(r"{\w+}", "{}", template).format(*names)
        async with self._session.request(method, path, json=body, params=query) as response:
            assert response.status == error or (error is None and response.ok), (
                await response.text()
            )
            described = operation["responses"]["default" if error else str(response.status)]
            [(media_type, content)] = described["content"].items()
            assert media_type in (response.content_type, "*/*")
            if media_type == "text/event-stream":
                event = await response.content.readuntil(b"\n\n")
                answer = json.loads(event.partition(b"data: ")[2])
            else:
                answer = await (response.json() if "json" in media_type else response.text())
        self.check(answer, content)
        if not error:
            assert answer, f"{request} gave nothing to check"
            self.unused.discard((method, template))
        return answer


async def use_lanes_and_the_catalog(api):
    service = echo_service("s", charge=1, max_rtt_ms=5000, lane={"reply_mbps": 1}, recovery="dual")
    service |= {"requires": {"site": "b"}, "protocol": "both", "instance": {"max_rooms": 2}}
    lease = {"between": ["op", "b"], "capacity_mbps": 500, "cost_per_mbps_hour": 1}
    await api("POST /v1/catalog", body={"services": [service], "leases": [lease]}, dry_run="")
    await api("PUT /v1/services/{name}", "s", body=service)
    await api("PUT /v1/leases/{a}/{b}", "op", "b", body=lease)
    lane = await api("POST /v1/lanes", body={"service": "s", "room": "r", "ttl_s": 600})
    assert await exchange(lane["address"], b"hello") == b"hello"
    await api("POST /v1/lanes", body={"service": "absent"}, error=404)
    await api(
        "PUT /v1/services/{name}", "nowhere", body=echo_service("nowhere", requires={"a": "b"})
    )
    assert (await api("POST /v1/lanes", body={"service": "nowhere"}, error=409))["reasons"]
    for path in ("lanes", "rooms", "services", "leases", "members", "links", "overview", "doctor"):
        await api(f"GET /v1/{path}")
    await api("GET /v1/routes/{node}", "b", max_rtt_ms=5000)
    await api("GET /v1/leases/{a}/{b}", "b", "op")
    await api("GET /v1/services/{name}", "s")
    await eventually(lambda: api("GET /v1/services/{name}/logs", "s"), lambda x: x["lines"])
    await api("GET /v1/services/{name}/logs/stream", "s", node="b", instance=1, lines=1)
    await api("GET /v1/events", follow="false")
    await api("GET /v1/discovery/prometheus")
    return lane["id"], service


async def use_the_plan(api, script_for):
    await eventually(lambda: api("GET /v1/plan/replay"), lambda x: x["demand"])
    plan = await api("POST /v1/plan")
    assert plan["results"] and plan["actions"]
    await api("GET /v1/plan/problems", id=plan["id"])
    await api("GET /v1/status")
    script_for([steer("op", "b")])
    await api("POST /v1/plan")
    await api("POST /v1/plan/apply", body={})
    await api("GET /v1/plan")
    await api("GET /v1/steering")
    await api("DELETE /v1/steering/{service}", "s")


async def use_keys_and_the_lock(api):
    await api("POST /v1/keys", body={"step": "install", "key": "A" * 43 + "="})
    await api("GET /v1/keys")
    await api("POST /v1/lock", body={})
    await api("GET /v1/lock")
    await api("POST /v1/invites", body={"name": "c", "role": "edge"})
    added = await api("POST /v1/operators", body={"key": OTHER_OPERATOR}, force="true")
    await api("DELETE /v1/operators/{fingerprint}", added["fingerprint"], force="true")
    await api("DELETE /v1/members/{name}", "c")


async def test_every_route_answers_as_the_document_says(overlay, request):
    def script_for(actions):
        request.getfixturevalue("script").actions = actions

    await overlay.start_all(
        {
            "op": {"operator_key_file": overlay.new_operator_key(), "plan": PLAN},
            "b": {"labels": {"site": "b"}, "plan": PLAN},
        }
    )
    await overlay.settled(strict=False)
    op, headers = overlay["op"], {"Authorization": f"Bearer {overlay.token}"}
    async with aiohttp.ClientSession(op.api.url, headers=headers) as session:
        api = CheckedApi(session, await op.api.get("/openapi.json"))
        for path in ("/", "/healthz", "/readyz", "/metrics", "/openapi.json"):
            await api(f"GET {path}")
        await api("GET /web/{name}", "main.js")
        id, service = await use_lanes_and_the_catalog(api)
        await use_the_plan(api, script_for)
        for method in ("GET", "PUT", "DELETE"):
            await api(f"{method} /v1/lanes/{{id}}", id)
        await api("PUT /v1/services/{name}", "s", body=service | {"run": {"command": ["false"]}})
        await api("POST /v1/services/{name}/rollback", "s", try_now="false")
        await api("DELETE /v1/services/{name}", "s")
        await api("DELETE /v1/leases/{a}/{b}", "b", "op")
        await api("POST /v1/members/{name}/drain", "op", body={"deadline_s": 1})
        await api("GET /readyz", error=503)
        await api("DELETE /v1/members/{name}/drain", "op")
        await use_keys_and_the_lock(api)
    assert not api.unused


async def test_the_document_names_each_operation_and_the_manual_each_path(overlay):
    document = await (await overlay.start("a")).api.get("/openapi.json")
    ids = [x["operationId"] for each in document["paths"].values() for x in each.values()]
    assert len(ids) == len(set(ids))
    for schema in document["components"]["schemas"].values():
        Draft202012Validator.check_schema(schema)
    manual = MANUAL.read_text().replace("…/logs", "/v1/services/{name}/logs")
    assert [path for path in document["paths"] if path not in manual] == ["/web/{name}"]


async def test_a_misspelt_or_wrong_query_changes_nothing(overlay):
    api, catalog = (await overlay.start("a")).api, {"services": [echo_service("s")]}
    for query, cause in (
        ({"dryrun": "true"}, "unknown key 'dryrun'; did you mean 'dry_run'"),
        ({"dry_run": "maybe"}, "dry_run: expected a boolean, got 'maybe'"),
    ):
        with pytest.raises(InputError, match=cause):
            await api.request("POST", "/v1/catalog", catalog, **query)
    await api.request("POST", "/v1/catalog", catalog, dry_run="")
    assert await api.get("/v1/services") == []
    await api.request("POST", "/v1/catalog", catalog, cache_buster=1)
    assert len(await api.get("/v1/services")) == 1
    assert await api.get("/v1/services/s/logs", since=1, nonce=2, n=3)  # release 1.0 ignored them
