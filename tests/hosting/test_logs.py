import pytest

from overlane.hosting import logs as limits
from overlane.hosting.logs import INSTANCE_BYTES, MAX_LINE_BYTES, NODE_BYTES, SERVICE_BYTES, Logs
from overlane.hosting.output import Output


@pytest.fixture
def logs():
    return Logs()


@pytest.fixture
def output(logs):
    return Output(logs.of("s", 1))


def texts(logs, count=10**7, service="s", **query):
    return [line.text for line in logs.tail(service, count, **query)]


async def test_lines_are_whole_however_they_arrive(logs, output):
    for byte in "één\r\n\ntwo\n".encode() + b"\xff end":
        await output.write(bytes([byte]))
    output.flush()
    assert texts(logs) == ["één", "", "two", "\ufffd end"]


async def test_a_large_write_keeps_every_line(logs, output):
    lines = ["x" * (number * 37 % 3000) * (number % 3 > 0) for number in range(200)]
    await output.write("\n".join([*lines, ""]).encode())
    assert texts(logs) == lines


async def test_a_reader_gets_the_last_lines_and_then_only_new_ones(logs, output):
    await output.write(b"1\n2\n3\n")
    assert texts(logs, 2) == ["2", "3"]
    assert texts(logs, 0) == []
    read_to = logs.tail("s", 1)[0].stamp_ns
    await output.write(b"4\n")
    assert texts(logs, after_ns=read_to) == ["4"]


def test_instances_lines_are_merged_in_order_or_selected(logs):
    for number, text in [(2, b"a"), (1, b"b"), (2, b"c")]:
        logs.of("s", number).add("instance", text)
    assert [(x.instance, x.text) for x in logs.tail("s", 9)] == [(2, "a"), (1, "b"), (2, "c")]
    assert texts(logs, instance=2) == ["a", "c"]
    assert texts(logs, instance=3) == []


async def test_storage_is_bounded_with_or_without_newlines(logs, output):
    for data in [b"x" * 60_000] * 20 + [b"line\n" * 10_000] * 20 + [b"y" * 60_000, b"last\n"]:
        await output.write(data)
    kept = texts(logs)
    assert INSTANCE_BYTES / 2 < sum(map(len, kept)) <= INSTANCE_BYTES
    assert kept[-2:] == ["y" * MAX_LINE_BYTES, "last"]


@pytest.mark.parametrize(("services", "limit"), [(1, SERVICE_BYTES), (10, NODE_BYTES)])
def test_hundreds_of_instances_share_a_limit_and_a_quiet_one_loses_nothing(logs, services, limit):
    logs.of("s0", 1).add("instance", b"quiet")
    for number in range(2, 300):
        logs.of(f"s{number % services}", number).add("instance", (b"x" * 999 + b"\n") * 90 + b"end")
    assert limit * 0.8 < sum(chunk.size for chunk in logs.chunks()) <= limit
    assert texts(logs, service="s0", instance=1) == ["quiet"]
    assert sum(chunk.lines.endswith(b"end") for chunk in logs.chunks()) == 298


def test_a_deleted_services_log_goes_and_its_stopping_server_does_not_bring_it_back(logs):
    (log := logs.of("s", 1)).add("instance", b"old")
    logs.keep_only({})
    log.add("agent", b"stopped")
    assert logs.chunks() == []


@pytest.mark.parametrize("wait_s", [600, 0])
def test_a_restored_log_waits_for_the_catalog_but_not_for_ever(logs, monkeypatch, wait_s):
    logs.of("s", 1).add("instance", b"old")
    monkeypatch.setattr(limits, "UNKNOWN_SERVICE_S", wait_s)
    (restored := Logs()).restore(*logs.chunks())
    restored.keep_only({})
    assert texts(restored) == (["old"] if wait_s else [])
    restored.keep_only({"s"})
    restored.keep_only({})
    assert texts(restored) == []


@pytest.mark.parametrize("size", [1, 7, 10**6])
async def test_a_secret_is_hidden_however_it_is_split(logs, output, size):
    output.hide(["hunter2", 'pa"ss', "-----BEGIN\r\n  MIIBOgIBAAJ\r\n}"])
    data = b'is hunter2.\n{"p": "pa\\"ss"}\n-----BEGIN\r\n  MIIBOgIBAAJ\r\n}\nhunter2'
    for start in range(0, len(data), size):
        await output.write(data[start : start + size])
    output.flush()
    expected = ["is (hidden).", '{"p": "(hidden)"}', "(hidden)", "  (hidden)", "}", "(hidden)"]
    assert texts(logs) == expected
    assert output.last_line == "(hidden)"


async def test_a_secret_is_hidden_where_an_endless_line_is_cut(logs, output):
    output.hide(["hunter2"])
    await output.write(b"x" * MAX_LINE_BYTES * 2 + b"hun")
    await output.write(b"ter2\n")
    assert texts(logs)[-1] == "xxxx(hidden)"
