"""How the instances of a service come to exist, and how to tell that they work."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from overlane.model.base import Address, Amount, FilePath, Model, Name, Positive, Text, Whole

DriverName = Literal["process", "docker"]
DRAIN_S = 30.0  # the default of `drain_s`; the old server keeps its resources meanwhile
STOP_S = 3.0  # the default of `stop_s`; a server's resources stay reserved meanwhile
ID_VARIABLE = "INSTANCE_ID"  # the random id of a process, which its children inherit


def _matching(pattern: str, expected: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"expected {expected}")
        return text

    return AfterValidator(check)


def is_secret_name(name: str) -> bool:
    """Kubernetes keeps its own links and folders under names that begin with two dots."""
    plain = name.isprintable() and "/" not in name and name != "." and not name.startswith("..")
    return plain and 0 < len(name.encode()) <= 255


def _check_secret_name(name: str) -> str:
    if not is_secret_name(name):
        raise ValueError(
            "expected the name of a file in `secrets_dir`, with no '/' or leading '..'"
        )
    return name


SecretName = Annotated[Text, AfterValidator(_check_secret_name)]
Word = Annotated[Text, _matching(r"[^\0]*", "text without a NUL character")]
Command = Annotated[tuple[Word, ...], Field(min_length=1)]
Variable = Annotated[Text, _matching(r"[^\0=]+", "a variable's name, without '='")]
Image = Annotated[str, _matching(r"[A-Za-z0-9\[][\w.:/@+\[\]-]*", "an image, such as redis:7")]
UrlPath = Annotated[str, _matching(r"/[!-~]*", "a path, such as /healthz")]


class Health(Model):
    """With neither `http` nor `command`, a server is healthy while it listens on its port."""

    http: UrlPath | None = None
    """Healthy if a GET of this path has a status below 400."""
    command: Command | None = None
    """Healthy if this exits with 0. It runs where the server does."""
    every_s: Annotated[Positive, Field(ge=0.05)] = 1
    timeout_s: Positive = 2
    failures: Annotated[Whole, Field(ge=1)] = 3
    """This many failed checks in a row make a healthy server unhealthy."""

    @model_validator(mode="after")
    def _one_check(self) -> Self:
        if self.http and self.command:
            raise ValueError("expected http or command, not both")
        return self


class Run(Model):
    """How a service's instances are provided: as a process, a container or endpoints."""

    command: Command | None = None
    """A process, or with `image` the container's command. `{port}` is where it must listen."""
    image: Image | None = None
    """A container. It is pulled if the node lacks it."""
    endpoints: dict[Name, Address] | None = Field(None, min_length=1)
    """Servers that already run, by the node that reaches each."""
    port: Annotated[Whole, Field(ge=1, le=65535)] | None = None
    """Where the server listens. A process that names none is given a free one."""
    env: dict[Variable, Word] | None = None
    workdir: FilePath | None = None
    user: Name | None = None
    health: Health | None = None
    drain_s: Amount | None = None
    """How long the connections and flows of a replaced server may last; 30 if left out."""
    stop_s: Annotated[Amount, Field(le=86_400)] | None = None
    """The time between SIGTERM and SIGKILL; 3 if left out."""
    secrets: dict[Variable, SecretName] | None = None
    """Variables, each with the name of the file in the host's `secrets_dir` that has its value."""
    proxy_protocol: bool = False
    """Begins each TCP connection with a PROXY v2 header that holds the client's address."""

    @model_validator(mode="before")
    @classmethod
    def _place_workdir(cls, data: Any, info: ValidationInfo) -> Any:
        """A command that names a file beside its catalog runs in that folder."""
        if not isinstance(data, dict):
            return data
        workdir, command = data.get("workdir"), data.get("command")
        folder = info.context.get("folder") if info.context else None
        if isinstance(workdir, str) and "\0" in workdir:
            raise ValueError("workdir: expected a path without a NUL character")
        if data.get("image"):
            if isinstance(workdir, str) and not workdir.startswith("/"):
                raise ValueError("workdir: expected an absolute path inside the container")
        elif folder and workdir is None and isinstance(command, list):
            words = [str(word) for i, word in enumerate(command) if i or "/" in str(word)]
            if any(_is_file_in(folder, word) for word in words):
                return data | {"workdir": "."}
        return data

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if bool(self.command or self.image) == bool(self.endpoints):
            raise ValueError("expected exactly one of command, image and endpoints")
        if self.image and self.port is None:
            raise ValueError("port: an image needs the port on which its container listens")
        for key in ("port", "env", "workdir", "user", "stop_s") if self.endpoints else ():
            if getattr(self, key) is not None:
                raise ValueError(f"{key}: endpoints already run, so this would have no effect")
        return self

    @model_validator(mode="after")
    def _secrets_are_used(self) -> Self:
        if self.secrets and not self.driver:
            raise ValueError(
                "secrets: endpoints already run, so only a health command could get them"
            )
        for variable in self.secrets or ():
            if variable in (self.env or ()):
                raise ValueError(f"secrets: {variable} is in env too; expected it in only one")
            if variable in ("PORT", "ROOM", ID_VARIABLE):
                raise ValueError(f"secrets: {variable} is set by the agent; expected another name")
        return self

    @property
    def drain_within_s(self) -> float:
        return DRAIN_S if self.drain_s is None else self.drain_s

    @property
    def stop_within_s(self) -> float:
        return STOP_S if self.stop_s is None else self.stop_s

    @property
    def driver(self) -> DriverName | None:
        """What a node must allow. A health command is a process too, even for an endpoint."""
        if self.image:
            return "docker"
        return "process" if self.command or (self.health and self.health.command) else None


def _is_file_in(folder: Path, word: str) -> bool:
    # Unlike Path.is_file, this takes a word too long to be a file's name, such as a script.
    return not word.startswith("/") and os.path.isfile(folder / word)  # noqa: PTH113
