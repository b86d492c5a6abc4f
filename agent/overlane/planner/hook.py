"""Calling the operator's hook, which buys bandwidth and starts and stops machines."""

import asyncio
import json
import os
import signal
import tempfile
from contextlib import suppress

import aiohttp

from overlane.config import HookConfig, environ_without_settings
from overlane.errors import OverlaneError
from overlane.planner.actions import Action


async def call_hook(hook: HookConfig, action: Action) -> None:
    """Runs the operator's command or posts to the URL. Raises OverlaneError unless it succeeds."""
    body = json.dumps({k: v for k, v in action.items() if k not in ("status", "error")}).encode()
    try:
        async with asyncio.timeout(hook.timeout_s):
            if hook.url:
                await _post_hook(hook.url, body, action["key"])
            else:
                await _run_hook(hook.command, body, action["key"])
    except TimeoutError:
        raise OverlaneError(f"the hook did not finish in {hook.timeout_s:g} s") from None
    except (OSError, ValueError, aiohttp.ClientError) as error:
        # Not the error's own text, which may quote a URL with a secret in it.
        why = getattr(error, "strerror", None) or type(error).__name__
        raise OverlaneError(f"the hook could not be called: {why}") from None


async def _post_hook(url: str, body: bytes, key: str) -> None:
    headers = {"Content-Type": "application/json", "Idempotency-Key": key}
    request = aiohttp.request("POST", url, data=body, headers=headers, allow_redirects=False)
    async with request as response:
        if not 200 <= response.status < 300:
            raise OverlaneError(f"the hook answered with status {response.status}")


async def _run_hook(command: tuple[str, ...], body: bytes, key: str) -> None:
    # A file and not a pipe, which something that the hook leaves running would hold open.
    with tempfile.TemporaryFile() as output:
        process = await asyncio.create_subprocess_exec(
            *command,
            stdin=asyncio.subprocess.PIPE,
            stdout=output,
            stderr=output,
            env=environ_without_settings() | {"IDEMPOTENCY_KEY": key},
            process_group=0,
        )
        try:
            await process.communicate(body + b"\n")
        except asyncio.CancelledError:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
            raise
        if process.returncode:
            output.seek(max(0, output.seek(0, os.SEEK_END) - 300))
            last_line = output.read().decode(errors="replace").strip().rpartition("\n")[2]
            message = f"the hook ended with status {process.returncode}: {last_line}"
            raise OverlaneError(message.strip(": "))
