"""The files in `secrets_dir`: which of them a service may use, and reading them for a start."""

import asyncio
import os
import stat
from collections.abc import Container, Mapping
from contextlib import suppress
from pathlib import Path

from overlane.config import Config, docker_config_file
from overlane.errors import OverlaneError
from overlane.model.run import is_secret_name
from overlane.policy.selection import NO_SECRETS_DIR, NO_SUCH_SECRET

MAX_SECRET_BYTES = 64 * 1024  # Linux refuses a variable of twice this
MAX_LISTED = 256  # their names are gossiped; those that the catalog names come first
MIN_SEARCHED_CHARS = 16  # a shorter token could be part of another secret by chance
NOT_A_FILE = "it is not a regular file"
AGENTS_OWN = "the file holds the agent's own credentials or data"


class SecretFiles:
    """Reads `secrets_dir` for the drivers, and lists it for the node's profile."""

    def __init__(self, config: Config) -> None:
        self.folder = config.secrets_dir
        self._config = config
        self._verdicts: dict[str, tuple[object, str]] = {}  # with the state of the file, by name

    async def read(self, files: Mapping[str, str]) -> dict[str, str]:
        """Each variable's value, or else OverlaneError."""
        values = {}
        for variable, name in files.items():
            try:
                values[variable] = await asyncio.to_thread(self._read, name)
            except ValueError as fault:
                raise OverlaneError(f"it lacks the secret {name}: {fault}") from None
        return values

    def _names(self) -> list[str]:
        with suppress(OSError):
            if self.folder:
                return sorted(filter(is_secret_name, (x.name for x in self.folder.iterdir())))
        return []

    def inspect(self, first: Container[str] = ()) -> dict[str, str]:
        """Why each file cannot be used, or "". It blocks, and reads only those that changed."""
        chosen = sorted(self._names(), key=lambda name: name not in first)[:MAX_LISTED]
        self._verdicts = {name: self._verdict(name) for name in chosen}
        return {name: fault for name, (_, fault) in self._verdicts.items()}

    def _verdict(self, name: str) -> tuple[object, str]:
        state = None
        with suppress(OSError):
            found = Path(self.folder or "", name).stat()
            state = found.st_dev, found.st_ino, found.st_size, found.st_ctime_ns
        if state and (known := self._verdicts.get(name)) and known[0] == state:
            return known
        try:
            self._read(name)
        except ValueError as fault:
            return state, str(fault)
        return state, ""

    def _read(self, name: str) -> str:
        """Raises ValueError, whose text quotes nothing of the file."""
        if self.folder is None:
            raise ValueError(NO_SECRETS_DIR)
        try:
            try:
                data = self._read_bytes(self.folder, name)
            except FileNotFoundError:  # Kubernetes swaps a link, and removes what it led to
                data = self._read_bytes(self.folder, name)
            text = data.decode("utf-8-sig").rstrip("\r\n")
        except FileNotFoundError:
            raise ValueError(NO_SUCH_SECRET) from None
        except OSError as error:
            raise ValueError(f"the file cannot be read: {error.strerror}") from None
        except UnicodeDecodeError:
            raise ValueError("the file is not UTF-8 text; store it in base64") from None
        if "\0" in text:
            raise ValueError("the file holds a NUL, which no variable can; store it in base64")
        if not text:  # many servers take an empty password for none
            raise ValueError("the file is empty")
        if any(own in text for own in self._own_values()):
            raise ValueError(AGENTS_OWN)
        return text

    def _read_bytes(self, folder: Path, name: str) -> bytes:
        path = Path(os.path.realpath(folder / name, strict=True))
        if not path.is_relative_to(os.path.realpath(folder)):
            raise ValueError("the file is a link that leads out of secrets_dir")
        if not stat.S_ISREG(path.stat().st_mode):
            raise ValueError(NOT_A_FILE)
        if self._is_own(path):
            raise ValueError(AGENTS_OWN)
        flags = os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW  # should it have been replaced since
        with os.fdopen(os.open(path, flags), "rb") as file:
            data = file.read(MAX_SECRET_BYTES + 1) or b""
        if len(data) > MAX_SECRET_BYTES:
            raise ValueError(f"the file is over {MAX_SECRET_BYTES // 1024} KiB")
        return data

    def _is_own(self, path: Path) -> bool:
        """Compose and systemd put the agent's key in the one folder with all other secrets."""
        config = self._config
        files = [config.key_file, config.invite_file, config.token_file, config.operator_key_file]
        files += config.api_tls.key_file if config.api_tls else None, docker_config_file()
        for own, given in [*((file, path) for file in files), (config.data_dir, path.parent)]:
            with suppress(OSError):
                if own and given.samefile(own):
                    return True
        return False

    def _own_values(self) -> list[str]:
        """Those that are in the config's own file, which may lie in the folder too."""
        config = self._config
        given = (x.get_secret_value() for x in (config.key, config.invite, config.token) if x)
        return [value for value in given if len(value) >= MIN_SEARCHED_CHARS]
