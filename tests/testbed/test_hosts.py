import re
from pathlib import Path

import pytest

from overlane.config import load_config
from overlane.errors import InputError
from overlane.testbed.hosts import read_hosts, write_hosts
from tests.support import eventually, free_port, member, overlane

EXAMPLE = Path(__file__).parents[2] / "deploy/examples/hosts.yaml"
OTHER_KEY = "A" * 43 + "=\n"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_host_gets_its_config_and_the_one_key(tmp_path):
    written = write_hosts(EXAMPLE, tmp_path)
    configs = {n: load_config(place / "agent.yaml", {}, {}) for n, place in written.folders.items()}
    assert list(configs) == ["paris", "london", "virginia", "office"]
    assert len({config.secret("key") for config in configs.values()}) == 1
    assert [path.stat().st_mode & 0o777 for path in tmp_path.glob("*/key")] == [0o600] * 4
    virginia = configs["virginia"]
    assert (virginia.bind, virginia.advertise) == ("0.0.0.0:7700", "198.51.100.7:7700")
    assert (virginia.labels, virginia.drivers) == ({"region": "us"}, ("process",))
    assert set(virginia.join) == {c.advertise for c in configs.values()} - {
        virginia.advertise,
        None,
    }
    assert configs["office"].advertise is None and len(configs["office"].join) == 3
    assert configs["office"].drivers == ()


def test_a_plain_list_takes_names_ports_and_ipv6(tmp_path):
    (tmp_path / "hosts").write_text("# ours\na.example.net\n\nb 2001:db8::1\nc [2001:db8::2]:9 # x")
    found = {n: (c["bind"], c["advertise"]) for n, c in read_hosts(tmp_path / "hosts").items()}
    assert found == {
        "a.example.net": ("0.0.0.0:7600", "a.example.net:7600"),
        "b": ("[::]:7600", "[2001:db8::1]:7600"),
        "c": ("[::]:9", "[2001:db8::2]:9"),
    }


def test_a_key_is_kept_and_never_replaced(tmp_path):
    fleet = tmp_path / "fleet"
    assert write_hosts(EXAMPLE, fleet).new_key
    (tmp_path / "more.txt").write_text("tokyo 192.0.2.1")
    assert not write_hosts(tmp_path / "more.txt", fleet).new_key
    assert (fleet / "tokyo/key").read_text() == (fleet / "paris/key").read_text()

    before = contents(fleet)
    (tmp_path / "key").write_text(OTHER_KEY)
    with pytest.raises(InputError, match="hold different keys"):
        write_hosts(EXAMPLE, fleet, tmp_path / "key")
    assert contents(fleet) == before
    (fleet / "paris/key").write_text("damaged")
    with pytest.raises(InputError, match="paris/key: expected 32 bytes"):
        write_hosts(EXAMPLE, fleet)

    write_hosts(EXAMPLE, tmp_path / "new", tmp_path / "key")
    assert (tmp_path / "new/paris/key").read_text() == OTHER_KEY


def credentials(folder):
    """What each drop-in of a host's unit loads."""
    return {
        path.name: re.findall(r"(?m)^LoadCredential=(.+)", path.read_text())
        for path in folder.glob("overlane.service.d/*")
    }


def test_a_hosts_own_secret_files_become_credentials_of_its_unit(tmp_path):
    listed, fleet = tmp_path / "hosts.yaml", tmp_path / "fleet"
    listed.write_text(
        "[{address: a, operator_key_file: op.key}, {address: b, invite_file: /root/invite}, c]"
    )
    assert write_hosts(listed, fleet).keyless == ["b"]
    assert credentials(fleet / "a") == {"operator.conf": ["operator.key:/etc/overlane/op.key"]}
    assert credentials(fleet / "b") == {"locked.conf": ["overlane.invite:/root/invite"]}
    assert credentials(fleet / "c") == {}
    assert sorted(path.parent.name for path in fleet.glob("*/key")) == ["a", "c"]
    assert "key_file" not in (fleet / "b/agent.yaml").read_text()

    listed.write_text("[a, b, c]")
    write_hosts(listed, fleet)
    assert not list(fleet.glob("*/*.d/*"))


def test_the_hosts_of_a_locked_overlay_get_no_cluster_key(tmp_path):
    with pytest.raises(InputError, match="--key-file or --locked"):
        write_hosts(EXAMPLE, tmp_path, tmp_path / "key", locked=True)
    written = write_hosts(EXAMPLE, tmp_path, locked=True)
    assert not written.new_key and not list(tmp_path.glob("*/key"))
    assert written.keyless == ["paris", "london", "virginia", "office"]
    for folder in written.folders.values():
        assert credentials(folder) == {"locked.conf": ["overlane.invite"]}
        assert "key_file" not in (folder / "agent.yaml").read_text()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hosts: []", "hosts: .*at least 1"),
        ("host: [a]", "did you mean 'hosts'"),
        ("[a, {name: b}]", "host 2: address: expected where"),
        ("[a, 'b:http']", "host 2: address: expected host:port"),
        ("[0.0.0.0]", "not the wildcard"),
        ("[a, a]", "two hosts are named 'a'"),
        ("[a, {name: b, address: 'a:7600'}]", "'a' and 'b' are both at a:7600"),
        ("[{address: a, lables: {}}]", "host 1: .*did you mean 'labels'"),
        ("{defaults: {token: x}, hosts: [a]}", "holds no secrets; use token_file"),
        ("[{address: a, invite: x}]", "holds no secrets; use invite_file"),
        ("{defaults: {operator_key_file: k}, hosts: [a]}", "give it to one host"),
        ("[{address: a, operator_key_file: 7}]", "operator_key_file: expected a path on that"),
        ("[{address: a, invite_file: '%h/x'}]", "invite_file: expected a path on that"),
    ],
)
def test_a_bad_list_is_named_and_writes_nothing(tmp_path, text, cause):
    (tmp_path / "hosts.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        write_hosts(tmp_path / "hosts.yaml", tmp_path / "fleet")
    assert not (tmp_path / "fleet").exists()


async def test_agents_with_these_configs_find_each_other(tmp_path, overlay):
    (tmp_path / "hosts").write_text(f"a 127.0.0.1:{free_port()}\nb 127.0.0.1:{free_port()}")
    for name, place in write_hosts(tmp_path / "hosts", tmp_path / "fleet").folders.items():
        config = load_config(place / "agent.yaml", {}, {})
        address = {"bind": config.advertise, "advertise": config.advertise}
        await overlay.start(name, key=config.secret("key"), join=config.join, **address)
    found = await eventually(lambda: member(overlay["a"], "b"))
    assert found["status"] == "alive"


async def test_a_name_beyond_the_terminals_encoding_is_escaped(tmp_path):
    (tmp_path / "hosts.txt").write_text("zürich 203.0.113.4\n", encoding="utf-8")
    words = "testbed", "hosts", "hosts.txt", "fleet"
    done = await overlane(*words, cwd=tmp_path, env={"PYTHONIOENCODING": "ascii"})
    assert done.status == 0
    assert r"z\xfcrich" in done.out
