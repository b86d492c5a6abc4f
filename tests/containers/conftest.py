import gc
import logging
import os
import shutil
import subprocess
from contextlib import ExitStack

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


def base_that_can_plan(folder, stack):
    """The base image. If it lacks the C++ runtime that OR-Tools needs, it gets this machine's."""
    base = os.environ.get("PYTHON_IMAGE", "")
    load = "--entrypoint=python", base, "-c", "import ctypes; ctypes.CDLL('libstdc++.so.6')"
    if (
        not base
        or not subprocess.run(["docker", "run", "--rm", *load], capture_output=True).returncode
    ):
        return base
    library = run("/sbin/ldconfig", "-p").partition("libstdc++.so.6 ")[2].split("=> ")[1].split()[0]
    shutil.copy(library, folder)
    (folder / "Dockerfile").write_text(f"FROM {base}\nCOPY libstdc++.so.6 /usr/lib/\n")
    run("docker", "build", "--tag", f"{IMAGE}-base", folder)
    stack.callback(run, "docker", "rmi", f"{IMAGE}-base")
    print(f"\n{base} lacks libstdc++, so the image is built with {library}")
    return f"{IMAGE}-base"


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
    with ExitStack() as stack:
        base = base_that_can_plan(tmp_path_factory.mktemp("base"), stack)
        project = Project(folder, "docker/compose.yaml", base)
        project.run("make", "image")
        stack.callback(run, "docker", "rmi", IMAGE)
        yield project
