"""The store's tests again, on the SQLite of the oldest systems that are supported."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent.parent
# Python may have been built for a later SQLite, and name functions that the store never calls.
RUN = """
import os, sys
sys.setdlopenflags(os.RTLD_LAZY)
import sqlite3, pytest
assert sqlite3.sqlite_version_info <= (3, 34, 1), sqlite3.sqlite_version
sys.exit(pytest.main(sys.argv[1:]))
"""


@pytest.mark.skipif(
    not os.environ.get("OLD_SQLITE"), reason="OLD_SQLITE names no libsqlite3.so.0 of 3.26 to 3.34"
)
def test_the_store_works_on_an_old_sqlite(tmp_path):
    files = TESTS / "state" / "test_store.py", TESTS / "formats" / "test_store.py"
    run = subprocess.run(
        [sys.executable, "-c", RUN, "-q", f"--basetemp={tmp_path}", *files],
        env=os.environ | {"LD_PRELOAD": os.environ["OLD_SQLITE"]},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
