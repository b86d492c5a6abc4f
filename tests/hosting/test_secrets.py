import os

import pytest

from overlane.config import Config, load_config
from overlane.doctor.environment import check_secrets_dir
from overlane.errors import InputError, OverlaneError, RefusedError
from overlane.files.validation import parse
from overlane.hosting.secret_files import MAX_LISTED, SecretFiles
from overlane.model.run import Run
from tests.hosting.rig import ask, server, soon

KEY = "A" * 43 + "="


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "secrets").mkdir()
    return tmp_path / "secrets"


@pytest.fixture
def files(folder):
    return SecretFiles(Config(key=KEY, secrets_dir=folder))


@pytest.mark.parametrize(
    "name", ["../key", "/etc/passwd", "a/../../b", "a/b", "..", ".", "", "..data", "a\0", "x" * 256]
)
def test_a_catalog_names_nothing_but_a_file_of_the_folder(name):
    with pytest.raises(InputError, match=r"secrets\.A: expected the name of a file"):
        parse(Run, {"command": ["x"], "secrets": {"A": name}}, "the test")


@pytest.mark.parametrize(
    ("run", "error"),
    [
        ({"command": ["x"], "env": {"A": "1"}, "secrets": {"A": "a"}}, "A is in env too"),
        ({"command": ["x"], "secrets": {"PORT": "a"}}, "PORT is set by the agent"),
        ({"endpoints": {"a": "b:1"}, "secrets": {"A": "a"}}, "only a health command"),
        ({"endpoints": {"a": "b:1"}, "stop_s": 1}, "stop_s: endpoints already run"),
    ],
)
def test_a_key_that_could_have_no_effect_is_refused(run, error):
    with pytest.raises(InputError, match=error):
        parse(Run, run, "the test")


def test_the_folder_is_relative_to_the_config_unless_a_variable_names_it(tmp_path):
    (path := tmp_path / "agent.yaml").write_text(f"{{key: '{KEY}', secrets_dir: mine}}")
    assert load_config(path, {}, {}).secrets_dir == tmp_path / "mine"
    assert str(load_config(path, {"OVERLANE_SECRETS_DIR": "/run/s"}, {}).secrets_dir) == "/run/s"


@pytest.mark.parametrize(
    ("content", "value"), [("a\n", "a"), ("\ufeffa\r\n", "a"), (" é ", " é "), ("a\nb\n\n", "a\nb")]
)
async def test_a_value_is_the_file_without_its_last_line_ends(folder, files, content, value):
    (folder / "s").write_bytes(content.encode())
    assert await files.read({"A": "s"}) == {"A": value}


async def test_the_links_of_a_kubernetes_volume_are_followed(folder, files):
    (folder / "s").symlink_to("..data/s")
    for version, fault in (("1", ""), ("", "the file is empty"), ("2", "")):
        (folder / f"..v{version}").mkdir()
        (folder / f"..v{version}" / "s").write_text(version)
        (folder / "..new").symlink_to(f"..v{version}")
        (folder / "..new").rename(folder / "..data")
        assert files.inspect() == {"s": fault}
    assert await files.read({"A": "s"}) == {"A": "2"}


def link_outside(path):
    (outside := path.parent.with_name("secrets-too")).write_text("hunter2")
    path.symlink_to(outside)


@pytest.mark.parametrize(
    ("make", "fault"),
    [
        (link_outside, "leads out of secrets_dir"),
        (lambda path: path.symlink_to("nowhere"), "no such file"),
        (lambda path: path.symlink_to(path), "Too many levels of symbolic links"),
        (os.mkfifo, "not a regular file"),
        (os.mkdir, "not a regular file"),
        (lambda path: path.write_text("hunter2" * 10_000), "over 64 KiB"),
        (lambda path: path.write_bytes(b"hunter2\0"), "holds a NUL"),
        (lambda path: path.write_bytes(b"hunter2\xff"), "not UTF-8"),
        (lambda path: path.write_text("\n"), "is empty"),
        (lambda path: path.write_text(f"name: hunter2\nkey: {KEY}"), "the agent's own"),
    ],
)
async def test_a_file_that_is_no_secret_is_refused_with_the_cause(folder, files, make, fault):
    make(folder / "s")
    with pytest.raises(OverlaneError, match=f"lacks the secret s: .*{fault}") as error:
        await files.read({"A": "s"})
    assert "hunter2" not in str(error.value)
    assert fault in files.inspect()["s"]


def test_the_agents_own_files_are_no_secrets_for_services(folder, monkeypatch):
    monkeypatch.setenv("DOCKER_CONFIG", str(folder))
    (folder / "config.json").write_text("{}")
    for name, text in {"key": KEY, "token": "t", "client": "c", "db": "d"}.items():
        (folder / name).write_text(text)
    (folder / "alias").hardlink_to(folder / "key")
    own = {"key_file": "key", "token_file": "token", "client_token_file": "client"}
    config = Config(secrets_dir=folder, **{key: folder / name for key, name in own.items()})
    for data_dir, usable in ((folder.parent, {"client", "db"}), (folder, set())):
        files = SecretFiles(config.model_copy(update={"data_dir": data_dir}))
        assert {name for name, why in files.inspect().items() if not why} == usable


def test_of_too_many_files_those_that_services_name_are_listed(folder, files):
    for number in range(MAX_LISTED + 1):
        (folder / f"{number:04}").write_text("x")
    listed = files.inspect({last := f"{MAX_LISTED:04}"})
    assert (len(listed), listed[last]) == (MAX_LISTED, "")


async def test_the_doctor_names_a_missing_folder_and_a_useless_file(folder):
    (folder / "blank").touch()
    for path, words in ((folder, "blank cannot be used"), (folder / "no", "is no folder")):
        (finding,) = await check_secrets_dir(Config(key=KEY, secrets_dir=path))
        assert (finding.level, words in finding.message) == ("warning", True)


async def test_a_process_and_its_check_get_the_value_that_each_start_reads(rig):
    rig.secrets_dir.mkdir()
    (rig.secrets_dir / "s").write_text("one{port}\n")
    health = {"command": ["sh", "-c", 'test -n "$VERSION"']}
    instance = await rig.start(server() | {"secrets": {"VERSION": "s"}, "health": health})
    value, pid = await ask(instance.address)
    assert value == "one{port}"
    (rig.secrets_dir / "s").write_text("two")
    os.kill(pid, 9)
    await soon(lambda: rig.printed.count("version (hidden)") == 2 and instance.address)
    assert (await ask(instance.address))[0] == "two"


async def test_a_cause_quotes_no_secret(rig, echo):
    rig.secrets_dir.mkdir()
    (rig.secrets_dir / "s").write_text("hunter2")
    command = ["sh", "-c", 'printf "bad password $A"; exit 1']
    for run in (
        {"command": command},
        {"endpoints": {"here": echo}, "health": {"command": command}},
    ):
        with pytest.raises(RefusedError, match=r"bad password \(hidden\)$"):
            await rig.start(run | {"secrets": {"A": "s"}})
    assert "hunter2" not in str(rig.instances.logs.chunks())
