import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture
def tool():
    """Runs a checker from this environment or the system, and skips the test if there is none."""

    def run(name, *words):
        path = shutil.which(name, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
        if path is None:
            pytest.skip(f"{name} is not installed")
        done = subprocess.run([path, *map(str, words)], capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr

    return run
