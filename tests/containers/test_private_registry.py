"""Pulling from a real registry that wants a password, with what `docker login` stored."""

import json
import subprocess
import tarfile

import pytest

from overlane.errors import OverlaneError
from overlane.hosting.drivers.docker_engine import DockerEngine
from overlane.hosting.ports import is_listed
from tests.containers.test_docker_driver import docker, engine
from tests.hosting.test_docker_credentials import answering, basic, configure
from tests.servers.test_failed_starts import need
from tests.support import eventually, free_port

__all__ = ["engine"]

USER, PASSWORD = "ann", "open:sesame"
HTPASSWD = "ann:$2y$04$.YCKoSl26X.0l4JSeBgoke1hyqA0Ja564FmUVldxIDrHMlXZIFdaK"


@pytest.fixture
async def registry(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    (tmp_path / "users").write_text(HTPASSWD)
    config = {
        "version": "0.1",
        "http": {"addr": address},
        "storage": {"inmemory": {}},
        "auth": {"htpasswd": {"realm": "test", "path": f"{tmp_path}/users"}},
    }
    (tmp_path / "registry.yaml").write_text(json.dumps(config))
    command = [need("docker-registry"), "serve", tmp_path / "registry.yaml"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            await eventually(lambda: is_listed("tcp", address))
            yield address
        finally:
            server.kill()


async def test_a_private_image_is_pulled_only_with_the_nodes_login(
    rig, registry, tmp_path, monkeypatch
):
    image, pulls = f"{registry}/team/app:1", DockerEngine("here", "test", rig.tasks)
    with tarfile.open(tmp_path / "image.tar", "w") as archive:
        archive.add(tmp_path / "users", "file")
    configure(tmp_path, monkeypatch, {})
    docker("login", "-u", USER, "-p", PASSWORD, registry)
    docker("import", tmp_path / "image.tar", image)
    docker("push", image)
    docker("rmi", image)

    await pulls.pull(image)
    docker("rmi", image)  # which fails unless it is there
    configure(tmp_path, monkeypatch, {"credHelpers": {registry: "h"}}, h=answering(USER, PASSWORD))
    await pulls.pull(image)
    docker("rmi", image)

    for config, words in (
        ({}, f"run `docker login {registry}`"),
        ({"auths": {registry: basic(USER, "wrong")}}, "the login was from .*config.json"),
    ):
        configure(tmp_path, monkeypatch, config)
        with pytest.raises(OverlaneError, match=words):
            await pulls.pull(image)
