import gc
import logging
import shutil
import subprocess

import pytest

from tests.containers.project import IMAGE, ROOT, Project, run
from tests.hosting.rig import rigged


@pytest.fixture
async def rig(tmp_path, caplog):
    async with rigged(tmp_path, ["docker"]) as rig:
        yield rig
    gc.collect()  # a task's lost exception is logged only then
    records = caplog.get_records("call") + caplog.records
    assert not [r.getMessage() for r in records if r.levelno >= logging.ERROR]


@pytest.fixture(scope="session")
def clone(tmp_path_factory):
    """A fresh copy of the project, with its image built."""
    if (
        not shutil.which("docker")
        or subprocess.run(["docker", "compose", "ls"], capture_output=True).returncode
    ):
        pytest.skip("there is no Docker engine with compose")
    folder = tmp_path_factory.mktemp("clone")
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    project = Project(folder, "docker/compose.yaml")
    project.run("make", "image")
    yield project
    run("docker", "rmi", IMAGE)
