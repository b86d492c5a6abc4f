"""A catalog that is read in parts means what it would if it were read whole."""

import json

import pytest

from overlane.api import bodies
from overlane.api.catalog_body import parse_catalog
from overlane.errors import InputError, RefusedError
from overlane.files.validation import parse
from overlane.model.catalog import Catalog
from overlane.state import catalog


def service(name, **terms):
    return {"name": name, "run": {"command": ['ü],"}', "x"]}} | terms


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    "document",
    [
        {},
        {"services": None, "leases": []},
        {"leases": [{"between": ["a", "b"]}], "services": [service(f"s{i}") for i in range(50)]},
        {"services": [service("a"), service("b", idle_s=-1), {"run": {}}, 7]},
        {"services": [service("a", lane={"cpus": 1})]},
        {"services": [service("a"), service("a")]},
        {"services": 1234567},
        {"service": [service("a")]},
        [service("a")],
    ],
)
async def test_it_gives_the_same_catalog_or_error(monkeypatch, document, indent):
    monkeypatch.setattr(bodies, "MAX_PART_CHARACTERS", 200)
    reading = parse_catalog(json.dumps(document, indent=indent, ensure_ascii=bool(indent)).encode())
    try:
        whole = parse(Catalog, document, "the request")
    except InputError as error:
        with pytest.raises(InputError) as raised:
            await reading
        assert str(raised.value) == str(error)
    else:
        assert await reading == whole


async def test_json_that_is_cut_short_or_runs_on_is_refused():
    text = json.dumps({"services": [service("a"), service("b")], "leases": None}).encode()
    spoilt = [text + b"x", text.replace(b"}}, ", b"}} "), text.replace(b"}}]", b"}},]"), b"\xff"]
    for body in (*spoilt, b"[" * 100_000, *(text[:end] for end in range(len(text)))):
        with pytest.raises(InputError, match="expected JSON"):
            await parse_catalog(body)


@pytest.mark.parametrize(
    ("command", "why"),
    [(["a"] * 30_000, "at most 20000 values"), (["a" * 500_000], "over 400000 characters")],
)
async def test_a_part_that_would_take_long_to_check_is_refused(command, why):
    body = json.dumps({"services": [service("s", run={"command": command})]})
    with pytest.raises(InputError, match=why):
        await parse_catalog(body.encode())


@pytest.mark.parametrize("piece", [",", '["a",', "\\,", '{\\"'])
async def test_what_is_in_a_string_is_not_counted_as_values(piece):
    text = piece * 21_000 + "\\"
    body = json.dumps({"services": [service("s", run={"command": [text, text[:2]]})]})
    assert (await parse_catalog(body.encode())).services[0].run.command[0] == text
    with pytest.raises(InputError, match="at most 20000 values"):
        bodies.load_json(json.dumps([text, *[""] * 50_000]).encode())


async def test_the_last_of_a_repeated_key_counts():
    body = f'{{"services": [{json.dumps(service("s"))}], "services": null}}'
    assert await parse_catalog(body.encode()) == Catalog()


async def test_an_answer_sent_in_parts_is_whole(overlay, monkeypatch):
    a = await overlay.start("a")
    await a.api.request("POST", "/v1/catalog", {"services": [service(x) for x in "abc"]})
    whole = await a.api.get("/v1/services")
    monkeypatch.setattr(bodies, "ANSWER_PART_BYTES", 100)
    async with a.api.open("GET", "/v1/services") as response:
        assert await response.json() == whole
        assert response.content_length == len(await response.read()) > 300


async def test_more_items_than_the_catalog_holds_are_refused(monkeypatch):
    monkeypatch.setattr(catalog, "MAX_ENTRIES", 2)
    with pytest.raises(RefusedError, match="at most 2 names"):
        await parse_catalog(json.dumps({"services": [service(x) for x in "abc"]}).encode())
