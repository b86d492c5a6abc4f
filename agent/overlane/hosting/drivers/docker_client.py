"""The client of the Docker engine. No other module imports aiodocker, which needs preparing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import aiohttp

from overlane.errors import OverlaneError

# aiodocker raises as it is imported if the user has neither HOME nor an entry in passwd, as under
# systemd's DynamicUser or `docker run --user`.
try:
    Path.home()
except RuntimeError:
    os.environ["HOME"] = "/"

from aiodocker import Docker, DockerError
from aiodocker.containers import DockerContainer
from aiodocker.stream import Stream

__all__ = ["Docker", "DockerContainer", "DockerError", "Stream", "connect", "docker_errors"]


def connect() -> Docker:
    """A client for each container, since a client has 100 connections and each holds two."""
    try:
        return Docker(os.environ.get("DOCKER_HOST") or None)
    except AssertionError:
        raise OverlaneError("there is no Docker socket, and DOCKER_HOST is not set") from None
    except (ValueError, OSError, ImportError, DockerError) as error:
        raise OverlaneError(f"cannot use the Docker engine: {error}") from None


@contextmanager
def docker_errors(what: str) -> Iterator[None]:
    """Turns the client's errors into an OverlaneError that says what could not be done."""
    try:
        yield
    except DockerError as error:
        raise OverlaneError(f"cannot {what}: {error.message.strip()}") from None
    except (aiohttp.ClientError, OSError, ValueError):
        raise OverlaneError(f"cannot {what}: the Docker engine did not answer") from None
