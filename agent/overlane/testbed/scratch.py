"""A temporary folder that is removed even if its owner is killed, as it may hold keys."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

STOP_WAIT_S = 20.0  # for agents, which stop when their owner dies and write until they have


@contextmanager
def scratch_folder(prefix: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix=prefix) as folder:
        command = sys.executable, "-m", __name__, folder
        with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as remover:
            try:
                yield Path(folder)
            finally:
                remover.kill()


def _remove_when_orphaned(folder: Path) -> None:
    def in_use() -> bool:
        cwds = (process.info["cwd"] for process in psutil.process_iter(["cwd"]))
        return any(cwd and Path(cwd).is_relative_to(folder) for cwd in cwds)

    sys.stdin.read()  # ends when the owner dies
    deadline = time.monotonic() + STOP_WAIT_S
    while in_use() and time.monotonic() < deadline:
        time.sleep(0.1)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _remove_when_orphaned(Path(sys.argv[1]).resolve())
