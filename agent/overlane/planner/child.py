"""Solving in a child process, which can be killed and takes no time from the event loop."""

import asyncio
import json
import sys
from contextlib import suppress
from typing import Any

from overlane.errors import OverlaneError

GRACE_S = 30.0  # for loading OR-Tools at the lowest priority


async def solve_in_child(problem: dict[str, Any], time_limit_s: float) -> dict[str, Any]:
    job = json.dumps({"problem": problem, "time_limit_s": time_limit_s}).encode()
    pipe = asyncio.subprocess.PIPE
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-m", "overlane.solvers.child", stdin=pipe, stdout=pipe, stderr=pipe
    )
    try:
        output, errors = await asyncio.wait_for(child.communicate(job), time_limit_s + GRACE_S)
    except TimeoutError:
        raise OverlaneError("The solver overran its time and was killed.") from None
    finally:
        with suppress(ProcessLookupError):
            child.kill()
        await child.wait()
    if child.returncode:
        last_words = errors.decode(errors="replace").strip().rpartition("\n")[2]
        raise OverlaneError(f"The solver ended with status {child.returncode}: {last_words}")
    result: dict[str, Any] = json.loads(output)
    return result
