"""Checks a config before its agent starts, and changes nothing."""

import asyncio
import fcntl
import os
import stat
from contextlib import suppress
from pathlib import Path

from overlane.config import SECRETS, Config
from overlane.doctor.environment import (
    NETWORK_TIMEOUT_S,
    check_drivers,
    check_free_ports,
    check_secrets_dir,
    check_seeds,
)
from overlane.doctor.finding import Check, Finding, Report
from overlane.files.documents import read_document
from overlane.runtime.names import resolve
from overlane.state.identity import Identity


async def preflight(config: Config, path: Path) -> Report:
    identity = Identity(config)
    config = identity.config
    findings = [
        *check_free_ports(config),
        *await _check_advertised(config.advertise),
        *_check_data_folder(config.data_dir),
        *_check_secrets(identity, path),
        *await check_seeds(config.join, config.bind, None),
        *await check_drivers(config.drivers),
        *await check_secrets_dir(config),
    ]
    return Report.of(config.name, findings)


async def _check_advertised(address: str | None) -> list[Finding]:
    check = Check("reachability")
    if address:
        try:
            await asyncio.wait_for(resolve(address), NETWORK_TIMEOUT_S)
        except OSError:
            message = f"The advertised address {address} does not resolve."
            check.add("failure", message, "Correct `advertise`, or give an IP address.")
    return check.findings


def _check_data_folder(folder: Path) -> list[Finding]:
    check = Check("data")
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not (os.access(existing, os.W_OK | os.X_OK) and existing.is_dir()):
        message = f"Cannot use the data folder {folder}: {existing} is no folder to write in."
        check.add("failure", message, "Change `data_dir`, or give it to the agent's user.")
    elif _is_locked(folder):
        advice = "Give each agent its own `data_dir`; to check a running one, leave out --config."
        check.add("failure", f"An agent is using the data folder {folder}.", advice)
    return check.or_ok(f"The data folder {folder} can be written.")


def _is_locked(folder: Path) -> bool:
    with suppress(OSError), (folder / "lock").open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _check_secrets(identity: Identity, path: Path) -> list[Finding]:
    check, config = Check("keys"), identity.config
    files = [getattr(config, f"{name}_file") for name in (*SECRETS, "operator_key")]
    files += [config.data_dir / "token", identity.path]
    if (read_document(path) or {}).keys() & set(SECRETS):
        files.append(path)
    for file in filter(None, files):
        with suppress(OSError):
            if (mode := stat.S_IMODE(file.stat().st_mode)) & 0o027:
                message = f"{file} holds a secret, and its mode {mode:o} lets other users in."
                check.add("warning", message, f"chmod 600 {file}")
    key, claim = config.cluster_key(), identity.claim
    if claim is None and key is None:
        check.add("failure", "There is no cluster key, invite or certificate.", "Give one.")
    elif claim and claim.payload is None:
        check.add("failure", "This node has been revoked.", "Give it a new invite.")
    valid = "This node has a certificate or an invite"
    valid = f"The cluster key is valid (id {key.id.hex()})" if key and not claim else valid
    return check.or_ok(f"{valid}, and secrets' files are private.")
