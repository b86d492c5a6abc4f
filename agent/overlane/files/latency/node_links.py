"""One node's links in a latency file, for an agent, whose own process must stay small.

The libraries for workbooks and topologies import numpy, and hold the interpreter for seconds. So
this module reads such a file as a child process, and prints the links as JSON.
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from overlane.errors import InputError
from overlane.files.latency.files import needs_numpy, read_latency

TIMEOUT_S = 120.0  # a reader that hangs must not keep the agent from stopping for good


class NodeLinks(NamedTuple):
    """By peer, the round trip and the loss each way."""

    rtt_ms: dict[str, float]
    loss_out: dict[str, float]
    loss_in: dict[str, float]
    warnings: list[str]


def read_links(path: Path, name: str) -> NodeLinks:
    """Blocks until the file is read."""
    if not needs_numpy(path):
        return _links(path, name)
    command = [sys.executable, "-P", "-m", __name__, str(path), name]
    try:
        child = subprocess.run(command, capture_output=True, timeout=TIMEOUT_S, check=True)
    except (OSError, subprocess.SubprocessError) as error:
        raise InputError(f"{path}: cannot read it: {error}") from None
    answer = json.loads(child.stdout)
    if isinstance(answer, str):
        raise InputError(answer)
    return NodeLinks(*answer)


def _links(path: Path, name: str) -> NodeLinks:
    latency = read_latency(path)
    warnings = list(latency.warnings)
    if name not in latency.rtt_ms:
        hint = latency.hint(name, latency.rtt_ms)
        warnings.append(f"{path} does not name {name!r}, so it has no links{hint}")
    return NodeLinks(
        dict(latency.rtt_ms.get(name, {})),
        {b: loss for (a, b), loss in latency.loss.items() if a == name},
        {a: loss for (a, b), loss in latency.loss.items() if b == name},
        warnings,
    )


def main(path: str, name: str) -> None:
    try:
        print(json.dumps(_links(Path(path), name)))
    except InputError as error:
        print(json.dumps(str(error)))


if __name__ == "__main__":
    main(*sys.argv[1:])
