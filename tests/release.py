"""Earlier releases, taken from git, to run beside this one."""

import subprocess
from pathlib import Path

import pytest

RELEASE_1_0 = "e4e2280"


def python_path_of(commit, folder):
    """Unpacks a release, and returns the PYTHONPATH that runs it."""
    command = ["git", "-C", Path(__file__).parent.parent, "archive", commit, "agent", "protocol"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout lacks the commit {commit}")
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return f"{folder}/agent:{folder}/protocol"
