"""From a list of real machines, the folder that each needs as /etc/overlane."""

import re
import secrets
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field

from overlane.config import SECRETS, Config
from overlane.errors import InputError
from overlane.files.documents import read_document
from overlane.files.text import read_text
from overlane.files.validation import parse
from overlane.model.base import Model
from overlane.testbed.output_files import SECRET_MODE, as_yaml, slugs, write_atomically
from overlane.testbed.systemd import CREDENTIALS, write_unit
from overlane_protocol.address import join_address, split_address
from overlane_protocol.keyring import KEY_BYTES, Key

PORT = 7600
SEEDS = 5  # several, so that a host can join while others are down
_ON_THE_HOST = {*CREDENTIALS, *(f"{name}_file" for name in SECRETS)}  # so not to be read from here
_PLAIN_PATH = re.compile(r"[\w./@+-]+")  # it goes into a unit, where other signs have meanings

Settings = dict[str, Any]


class HostList(Model):
    """The file that `overlane testbed hosts` reads."""

    defaults: Settings = Field(default_factory=dict)
    """Keys of the agent's config, for every host."""
    hosts: tuple[Any, ...] = Field(min_length=1)
    """Each is an address, or `address` with keys of the agent's config. It is null if hidden."""


class HostFolders(NamedTuple):
    """Where each host's files were written, and whether a cluster key was made for them."""

    folders: dict[str, Path]  # by node
    new_key: bool
    keyless: list[str]  # the nodes that rely on an invite or a certificate


def write_hosts(
    host_list: Path, folder: Path, key_file: Path | None = None, *, locked: bool = False
) -> HostFolders:
    """Checks everything before it writes anything. A key that the folder holds is kept."""
    if locked and key_file:
        raise InputError("Expected --key-file or --locked, not both: a lock ends the cluster key.")
    configs = read_hosts(host_list)
    keyless = [name for name, config in configs.items() if locked or "invite_file" in config]
    needs_key = len(keyless) < len(configs)
    existing = _existing_key(folder, key_file) if needs_key else None
    key = existing or Key(secrets.token_bytes(KEY_BYTES))
    folders = {name: folder / slug for name, slug in slugs(configs).items()}
    for name, host_folder in folders.items():
        config = configs[name]
        if name not in keyless:
            config = config | {"key_file": "key"}
            write_atomically(host_folder / "key", key.reveal() + "\n", SECRET_MODE)
        write_atomically(host_folder / "agent.yaml", as_yaml(config))
        write_unit(host_folder, config, locked=name in keyless)
    if not (folder / ".gitignore").exists():
        write_atomically(folder / ".gitignore", "/*/key\n")
    return HostFolders(folders, needs_key and existing is None, keyless)


def read_hosts(path: Path) -> dict[str, Settings]:
    """Each host's config, by its name."""
    listed = _read_list(path)
    if "operator_key_file" in listed.defaults:
        raise InputError(
            f"{path}: defaults: operator_key_file: any stolen host would then be an operator; "
            "give it to one host"
        )
    configs: dict[str, Settings] = {}
    owners: dict[str, str] = {}
    for number, entry in enumerate(listed.hosts, 1):
        config = _config(entry, listed.defaults, f"{path}: host {number}")
        name, address = config["name"], config.get("advertise")
        if name in configs:
            raise InputError(f"{path}: two hosts are named {name!r}")
        if address and owners.setdefault(address, name) != name:
            raise InputError(f"{path}: {owners[address]!r} and {name!r} are both at {address}")
        configs[name] = config
    for config in configs.values():
        others = [address for address in owners if address != config.get("advertise")]
        if not (owners or config.get("join")):
            raise InputError(f"{path}: one host at least needs an address, for the others to join")
        config.setdefault("join", others[:SEEDS])
    return configs


def _read_list(path: Path) -> HostList:
    if path.suffix.lower() in (".yaml", ".yml", ".json"):
        document = read_document(path)
        return parse(
            HostList, {"hosts": document} if isinstance(document, list) else document, path
        )
    hosts = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if len(words := line.partition("#")[0].split()) > 2:
            raise InputError(f"{path}: line {number}: expected ADDRESS, or NAME ADDRESS")
        if words:
            hosts.append(dict(zip(("address", "name"), reversed(words), strict=False)))
    if not hosts:
        raise InputError(f"{path}: it names no hosts")
    return HostList(hosts=tuple(hosts))


def _config(entry: object, defaults: Settings, where: str) -> Settings:
    own = dict(entry) if isinstance(entry, dict) else {"address": entry}
    hidden = own.get("address", "") is None and "name" in own
    address = own.pop("address", None)
    config: Settings = {}
    if isinstance(address, str):
        host, port = _split(address, where)
        bind = join_address("::" if ":" in host else "0.0.0.0", port)
        config = {"name": host, "bind": bind, "advertise": join_address(host, port)}
    elif not hidden:
        raise InputError(f"{where}: address: expected where the other hosts reach this one")
    config["data_dir"] = "/var/lib/overlane"
    for key, value in (*defaults.items(), *own.items()):
        held = config.get(key)
        config[key] = held | value if isinstance(held, dict) and isinstance(value, dict) else value
    for secret in (*SECRETS, "key_file"):
        if secret in config:
            instead = "--key-file" if secret.startswith("key") else f"{secret}_file"
            raise InputError(f"{where}: {secret}: a host list holds no secrets; use {instead}")
    for setting in CREDENTIALS:
        if config.get(setting) is None:
            config.pop(setting, None)
        elif not (isinstance(path := config[setting], str) and _PLAIN_PATH.fullmatch(path)):
            raise InputError(
                f"{where}: {setting}: expected a path on that host, of letters, digits and ./_@+-, "
                f"got {path!r}"
            )
    here = {k: v for k, v in config.items() if k not in _ON_THE_HOST}
    checked = parse(Config, here | {"key": Key(bytes(KEY_BYTES)).reveal()}, where)
    return config | {"name": checked.name}


def _split(address: str, where: str) -> tuple[str, int]:
    if address.count(":") != 1 and "]:" not in address:
        address = join_address(address.strip("[]"), PORT)
    try:
        return split_address(address)
    except ValueError as error:
        raise InputError(f"{where}: address: {error}") from None


def _existing_key(folder: Path, key_file: Path | None) -> Key | None:
    found: dict[bytes, Path] = {}
    for path in [*([key_file] if key_file else []), *sorted(folder.glob("*/key"))]:
        text = read_text(path)
        try:
            found.setdefault(Key.parse(text).secret, path)
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
    if len(found) > 1:
        first, second, *_ = found.values()
        raise InputError(
            f"{first} and {second} hold different keys, so nothing was written. "
            "Delete the key files that are out of date, or name a new folder."
        )
    return Key(next(iter(found))) if found else None
