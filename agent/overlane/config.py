"""An agent's settings: flags override `OVERLANE_*` variables, which override the file."""

import os
import socket
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    IPvAnyAddress,
    SecretStr,
    field_validator,
    model_validator,
)

from overlane.errors import InputError
from overlane.files.documents import parse_document, read_document
from overlane.files.text import read_text
from overlane.files.validation import parse
from overlane.model.base import (
    Address,
    FilePath,
    Labels,
    Model,
    Name,
    Positive,
    Share,
    Whole,
    fits_a_url,
)
from overlane.model.records import Cost
from overlane.model.resources import Capacity, Role
from overlane.model.run import DriverName
from overlane.policy.selection import NEAREST
from overlane_protocol.address import is_wildcard, split_address
from overlane_protocol.keyring import Key
from overlane_protocol.trust.certificates import Invite
from overlane_protocol.trust.signing import SigningKey, parse_operator_key

PREFIX = "OVERLANE_"
SECRETS = ("key", "invite", "token", "client_token")
IDENTITY_FILE = "identity"  # in the data folder

NO_KEY = (
    "key: a cluster key is required; `overlane keygen` prints one. A locked overlay needs an "
    "`invite` instead"
)

T = TypeVar("T")


def _as_list(value: object) -> object:
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _without_scheme(value: object) -> object:
    """Commands read OVERLANE_API too, and for them it may be a URL."""
    return value.split("://")[-1].rstrip("/") if isinstance(value, str) else value


class LogConfig(Model):
    """How much the agent logs, and in what format."""

    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"
    """`auto` is text on a terminal, and JSON elsewhere."""


class TlsConfig(Model):
    """The certificate and the private key with which the API serves HTTPS."""

    cert_file: FilePath
    key_file: FilePath


class HookConfig(Model):
    """The operator's command or URL that is called for a plan's actions."""

    command: tuple[str, ...] = ()
    """Gets the action as JSON on standard input, and must exit with 0."""
    url: Annotated[str, Field(pattern=r"^https?://[^/\s]")] | None = None
    """Gets the action in a POST, and must answer 2xx."""
    timeout_s: Positive = 30

    @model_validator(mode="after")
    def _command_or_url(self) -> Self:
        if bool(self.command) == bool(self.url):
            raise ValueError("expected either `command` or `url`")
        return self


class PlanConfig(Model):
    """How often and within what limits this node plans, and whether it applies its plans."""

    every_s: Positive = 300
    apply: Literal["manual", "auto"] = "manual"
    eligible: bool = True
    """Whether this node may be elected planner."""
    time_limit_s: Positive = 30
    """For all kinds together."""
    memory_mib: Positive = 2048
    """A solver that takes more is killed."""
    max_moves: Whole = 50
    """Of lanes, in one plan."""
    min_gain: Share = 0.1
    """The least share of a lease, or of the servers in use, that is worth giving up."""
    max_blocking: Annotated[Share, Field(ge=1e-9)] = 0.01
    """For services with neither a `charge` nor a limit of their own."""
    hour_s: Annotated[float, Field(ge=1)] = 3600
    """The length of an hour, for history and costs. Shorten it on all nodes to speed up a day."""
    forget_s: Positive = 3600
    """A member dead for so long no longer counts toward a majority."""
    hook: HookConfig | None = None
    """Called for each action that costs or saves money."""


class Config(Model):
    """All the settings of one agent."""

    name: Annotated[Name, AfterValidator(fits_a_url)] = Field(default_factory=socket.gethostname)
    role: Role = "server"
    bind: Address = "0.0.0.0:7600"
    """UDP and TCP, between agents."""
    advertise: Address | None = None
    """Where other agents reach `bind`. Left out, it is learned from them."""
    api: Annotated[Address, BeforeValidator(_without_scheme)] = "127.0.0.1:7601"
    api_advertise: Address | None = None
    """Where Prometheus reaches `api`, if a port is mapped or its certificate holds a name."""
    api_tls: TlsConfig | None = None
    """Serves the API over HTTPS."""
    dns: Address | None = None
    listen_host: IPvAnyAddress | None = None
    """Where services' `listen` ports and remote clients' lanes open; by default, as `bind`."""
    join: Annotated[tuple[Address, ...], BeforeValidator(_as_list)] = ()
    key: SecretStr | None = None
    key_file: FilePath | None = None
    invite: SecretStr | None = None
    """In a locked overlay, in place of `key` and `join`. It is used once."""
    invite_file: FilePath | None = None
    operator_key_file: FilePath | None = None
    """With it, this agent's API signs services, invites and revocations."""
    token: SecretStr | None = None
    token_file: FilePath | None = None
    client_token: SecretStr | None = None
    """May only use lanes and discovery."""
    client_token_file: FilePath | None = None
    data_dir: FilePath = Field(Path("data"), validate_default=True)
    secrets_dir: FilePath | None = None
    """The folder with the files that services name in `run.secrets`."""
    labels: Labels = Field(default_factory=dict)
    capacity: Capacity = Field(default_factory=Capacity)
    cost: Cost = Field(default_factory=Cost)
    drivers: Annotated[tuple[DriverName, ...], BeforeValidator(_as_list)] = ()
    nearest: Annotated[Whole, Field(ge=1)] = NEAREST
    """How many of its nearest servers this ingress considers for a lane."""
    buffer_mib: Annotated[Whole, Field(ge=1)] | None = None
    """Memory for all streams' buffers; by default an eighth of the node's, from 8 to 60."""
    plan: PlanConfig = Field(default_factory=PlanConfig)
    emulate: FilePath | None = None
    """A latency file whose delays and losses this agent imposes on its links."""
    log: LogConfig = Field(default_factory=LogConfig)

    @field_validator("advertise", "api_advertise")
    @classmethod
    def _reachable(cls, address: str | None) -> str | None:
        if address and (is_wildcard(split_address(address)[0]) or address.endswith(":0")):
            raise ValueError(
                f"expected an address that peers can reach, not the wildcard {address}"
            )
        return address

    @field_validator(*SECRETS, mode="before")
    @classmethod
    def _as_text(cls, secret: object) -> object:
        return str(secret).lower() if isinstance(secret, int) else secret  # `true` is an int too

    @model_validator(mode="after")
    def _check_secrets(self) -> Self:
        for name in SECRETS:
            if getattr(self, name) is not None and getattr(self, f"{name}_file"):
                raise ValueError(f"expected {name} or {name}_file, not both")
            if self.secret(name) == "":
                raise ValueError(f"{name}: expected a secret, got nothing")
        if self.secret("token") and self.secret("token") == self.secret("client_token"):
            raise ValueError("client_token: expected another secret than token")
        key, invite = self.cluster_key(), self.read_invite()
        if not (key or invite or self._has_identity):
            raise ValueError(NO_KEY)
        # Once the node has locked, the key may be kept elsewhere between uses.
        if (path := self.operator_key_file) and (os.path.lexists(path) or not self._has_identity):
            read_operator_key(path)
        return self

    @property
    def _has_identity(self) -> bool:
        return os.path.lexists(self.data_dir / IDENTITY_FILE)

    def secret(self, name: str) -> str | None:
        given: SecretStr | None = getattr(self, name)
        path: Path | None = getattr(self, f"{name}_file")
        if path is None:
            return None if given is None else given.get_secret_value()
        if name in ("key", "invite") and self._has_identity:  # it may have served its purpose
            return (read_text(path).strip() or None) if os.path.lexists(path) else None
        return read_text(path).strip()

    def cluster_key(self) -> Key | None:
        return self._parsed("key", Key.parse)

    def read_invite(self) -> Invite | None:
        return self._parsed("invite", Invite.parse)

    def _parsed(self, name: str, parse: Callable[[str], T]) -> T | None:
        text = self.secret(name)
        try:
            return None if text is None else parse(text)
        except ValueError as error:
            where = f"{name}_file" if getattr(self, f"{name}_file") else name
            raise ValueError(f"{where}: {error}") from None


def read_operator_key(path: Path) -> SigningKey:
    text = read_text(path)
    try:
        return parse_operator_key(text)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def environ_without_settings() -> dict[str, str]:
    """For a child process, which must not see the agent's key and tokens."""
    return {name: value for name, value in os.environ.items() if not name.startswith(PREFIX)}


def docker_config_file() -> Path:
    """Where the `docker` command keeps this user's logins."""
    folder = os.environ.get("DOCKER_CONFIG") or os.path.expanduser("~/.docker")  # noqa: PTH111
    return Path(folder, "config.json")


def load_config(path: Path | None, environ: Mapping[str, str], flags: Mapping[str, Any]) -> Config:
    settings = (read_document(path) or {}) if path else {}
    if not isinstance(settings, dict):
        raise InputError(f"{path}: expected keys and values")
    for layer in (_from_environment(environ), flags):
        for key, value in layer.items():
            other_form = key.removesuffix("_file") if key.endswith("_file") else f"{key}_file"
            settings.pop(other_form, None)
            if key.endswith(("_file", "_dir")) or key == "emulate":
                # It is not relative to the file. The model expands `~`, or says why it cannot.
                value = value if str(value).startswith("~") else Path(value).absolute()
            held = settings.get(key)
            both_maps = isinstance(held, dict) and isinstance(value, dict)
            settings[key] = {**(held or {}), **value} if both_maps else value
    return parse(Config, settings, path or "the agent's settings")


def _from_environment(environ: Mapping[str, str]) -> dict[str, Any]:
    """Other OVERLANE_* names are passed over: Kubernetes sets some for any service so named."""
    sections = ("api_tls", "capacity", "cost", "labels", "log", "plan")
    settings: dict[str, Any] = {}
    for variable, text in sorted(environ.items()):
        key = variable.removeprefix(PREFIX).lower()
        if not variable.startswith(PREFIX) or not text:
            continue
        section = next((name for name in sections if key.startswith(f"{name}_")), None)
        structured = text.startswith("{") or (text.startswith("[") and text.endswith("]"))
        value = parse_document(text, variable) if structured and key not in SECRETS else text
        if key in sections and isinstance(value, str) and "=" in value:
            settings[key] = dict(pair.strip().partition("=")[::2] for pair in value.split(","))
        elif key in Config.model_fields:
            settings[key] = value
        elif section and isinstance(settings.setdefault(section, {}), dict):
            settings[section][key.removeprefix(section).lstrip("_")] = value
    return settings
