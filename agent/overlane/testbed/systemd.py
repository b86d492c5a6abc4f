"""A host's systemd unit, with the drop-ins that its part in a locked overlay needs."""

import re
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from overlane.errors import OverlaneError
from overlane.testbed.output_files import deploy_path, write_atomically

UNIT = "overlane.service"
CONFIG_DIR = PurePosixPath("/etc/overlane")
CREDENTIALS = {"invite_file": "locked.conf", "operator_key_file": "operator.conf"}  # by setting


def write_unit(folder: Path, config: Mapping[str, Any], *, locked: bool) -> None:
    """A drop-in that an earlier run wrote, and that the host no longer needs, is removed."""
    write_atomically(folder / UNIT, deploy_path(f"systemd/{UNIT}").read_text())
    for setting, name in CREDENTIALS.items():
        path = folder / f"{UNIT}.d" / name
        if setting in config or (locked and setting == "invite_file"):
            write_atomically(path, _drop_in(name, config.get(setting)))
        else:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise OverlaneError(f"Cannot remove {path}: {error.strerror}.") from None


def _drop_in(name: str, source: str | None) -> str:
    """The agent's user cannot read a file of root's, so systemd loads it from `source`."""
    text = deploy_path(f"systemd/{name}").read_text()
    if source is None:
        return text
    return re.sub(r"(?m)^(LoadCredential=[\w.-]+).*", rf"\1:{CONFIG_DIR / source}", text)
