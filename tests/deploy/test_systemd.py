import shutil
import subprocess
import sys
from pathlib import Path

import pytest

UNIT = Path(__file__).parents[2] / "deploy/systemd/overlane.service"
LINES = UNIT.read_text().splitlines()
# What `Path.home` meets under DynamicUser, on a host without systemd's NSS module.
NO_HOME = """
import asyncio, os, pwd
os.environ.pop("HOME", None)
pwd.getpwuid = {}.__getitem__
os.environ["DOCKER_HOST"] = "unix://" + os.path.abspath("none.sock")
import overlane.hosting.drivers.docker
from overlane.doctor.environment import check_drivers
print(asyncio.run(check_drivers(["docker"])))
"""


@pytest.mark.parametrize("drop_ins", [(), ("locked.conf", "operator.conf")], ids=["unit", "locked"])
def test_systemd_has_no_complaint(tool, tmp_path, drop_ins):
    (folder := tmp_path / f"{UNIT.name}.d").mkdir()
    for name in drop_ins:
        shutil.copy(UNIT.with_name(name), folder)
    installed = UNIT.read_text().replace("/opt/overlane/bin", str(Path(sys.executable).parent))
    (tmp_path / UNIT.name).write_text(installed)
    status, said = tool("systemd-analyze", "verify", tmp_path / UNIT.name)
    assert status == 0, said
    assert UNIT.name not in said  # an unknown key is only a warning


def test_its_exposure_is_at_most_2_of_10(tool):
    status, said = tool("systemd-analyze", "security", "--offline=true", "--threshold=20", UNIT)
    assert status == 0, said


def test_it_gives_a_home_that_can_be_written_and_does_not_hide_containers():
    assert {"StateDirectory=overlane", "Environment=HOME=/var/lib/overlane"} <= set(LINES)
    assert not [line for line in LINES if line.startswith(("ProtectProc", "ProcSubset"))]


def test_the_docker_driver_loads_for_a_user_with_no_home(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", NO_HOME], capture_output=True, text=True, cwd=tmp_path
    )
    assert "none.sock" in done.stdout, done.stderr
