import base64
import json
import os

import pytest

from overlane.hosting.drivers import docker_credentials
from overlane.hosting.drivers.docker_credentials import HUB_KEY, find_login


def basic(user, password="pa:ss"):
    return {"auth": base64.b64encode(f"{user}:{password}".encode()).decode()}


def configure(folder, monkeypatch, config, **helpers):
    """Gives this process a Docker config, and credential helpers that run these scripts."""
    monkeypatch.setenv("DOCKER_CONFIG", str(folder))
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    (folder / "config.json").write_text(config if isinstance(config, str) else json.dumps(config))
    for name, script in helpers.items():
        (path := folder / f"docker-credential-{name}").write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)


def answering(user, secret="$1 $(cat)"):
    return f'''printf '{{"Username": "%s", "Secret": "%s"}}' '{user}' "{secret}"'''


@pytest.mark.parametrize(
    ("image", "user", "server"),
    [
        ("redis:7", "hub", HUB_KEY),
        ("team/app", "hub", HUB_KEY),
        ("index.docker.io/team/app", "hub", HUB_KEY),
        ("r.example:5000/app@sha256:00", "port", "r.example:5000"),
        ("r.example/team/app", "url", "r.example"),
        ("localhost/app", "local", "localhost"),
        ("other.example/app", None, None),
    ],
)
async def test_a_registry_gets_its_own_login_and_no_other(
    tmp_path, monkeypatch, image, user, server
):
    users = {
        HUB_KEY: "hub",
        "r.example:5000": "port",
        "https://r.example/v2/": "url",
        "localhost": "local",
    }
    configure(tmp_path, monkeypatch, {"auths": {key: basic(name) for key, name in users.items()}})
    expected = user and {"username": user, "password": "pa:ss", "serveraddress": server}
    assert (await find_login(image)).auth == expected


async def test_the_config_is_in_the_home_folder_by_default(tmp_path, monkeypatch):
    (tmp_path / ".docker").mkdir()
    configure(tmp_path / ".docker", monkeypatch, {"auths": {"r.example": {"identitytoken": "t"}}})
    monkeypatch.delenv("DOCKER_CONFIG")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert (await find_login("r.example/a")).auth["identitytoken"] == "t"


async def test_a_registrys_helper_comes_before_the_store_and_that_before_auths(
    tmp_path, monkeypatch
):
    config = {
        "auths": {HUB_KEY: basic("file")},
        "credsStore": "all",
        "credHelpers": {"r.example": "one"},
    }
    configure(tmp_path, monkeypatch, config, all=answering("store"), one=answering("<token>"))
    own, other = (await find_login("r.example/a")).auth, (await find_login("a")).auth
    assert own == {"identitytoken": "get r.example", "serveraddress": "r.example"}
    assert (other["username"], other["password"]) == ("store", f"get {HUB_KEY}")


@pytest.mark.parametrize(
    ("config", "script", "words"),
    [
        ({}, "", "run `docker login r.example`"),
        ('{"auths": hunter2', "", "config.json gave nothing valid"),
        ({"auths": {"r.example": {"auth": "hunter2"}}}, "", "config.json gave nothing valid"),
        ([], "", "config.json gave nothing valid"),
        ({"credsStore": "absent"}, "", "docker-credential-absent: No such file"),
        (
            {"credsStore": "h"},
            "echo credentials not found in native keychain; exit 1",
            "no login for",
        ),
        ({"credsStore": "h"}, "echo hunter2; exit 3", "exited with status 3"),
        ({"credsStore": "h"}, "echo hunter2", "docker-credential-h gave nothing valid"),
        ({"credsStore": "h"}, "exec sleep 60", "did not answer"),
    ],
)
async def test_without_a_login_a_denied_pull_says_why(tmp_path, monkeypatch, config, script, words):
    configure(tmp_path, monkeypatch, config, h=script)
    if "sleep" in script:
        monkeypatch.setattr(docker_credentials, "HELPER_TIMEOUT_S", 0.05)
    login = await find_login("r.example/a")
    assert login.auth is None
    assert words in (why := login.explain("cannot pull r.example/a: unauthorized"))
    assert "hunter2" not in why
