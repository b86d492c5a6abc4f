"""Finding the node's login to a registry as the `docker` command does, since the engine has none.

A credential helper for the registry comes first, then the one for all, and only then `auths`.
"""

import asyncio
import base64
import json
import re
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any, NamedTuple

from overlane.config import docker_config_file, environ_without_settings

HUB = "docker.io"
HUB_KEY = "https://index.docker.io/v1/"  # under which `docker login` stores Docker Hub's login
HELPER_TIMEOUT_S = 20.0  # one may ask a cloud for a token, or wait for ever at a locked keyring
NOT_FOUND = b"credentials not found in native keychain"  # every helper says so in these words
TOKEN_USER = "<token>"  # a helper's name for the user, if its secret is an identity token
_DENIED = re.compile(r"auth|denied|credentials|login|forbidden|\b40[13]\b", re.IGNORECASE)


class Login(NamedTuple):
    """How to pull an image."""

    image: str
    auth: dict[str, str] | None  # as the engine takes it in X-Registry-Auth
    account: str  # where that came from, or why there is none

    def explain(self, failure: str) -> str:
        cause = failure.partition(": ")[2]  # the image's own name may hold any word
        return f"{failure}; {self.account}" if _DENIED.search(cause) else failure


def registry_of(image: str) -> str:
    first, slash, _ = image.partition("/")
    is_host = slash and (
        "." in first or ":" in first or first == "localhost" or first != first.lower()
    )
    return first if is_host and first != "index.docker.io" else HUB


async def find_login(image: str) -> Login:
    """A login that cannot be read is none, as the image may well be public."""
    registry = registry_of(image)
    key = HUB_KEY if registry == HUB else registry
    path = docker_config_file()
    source = str(path)
    try:
        config = await asyncio.to_thread(_read_config, path)
        helper = (config.get("credHelpers") or {}).get(key, config.get("credsStore"))
        if helper:
            auth = await _ask_helper(source := f"docker-credential-{helper}", key)
        else:
            auth = _stored_auth(config.get("auths") or {}, key)
    except TimeoutError:
        return Login(image, None, f"no login was sent, as {source} did not answer")
    except OSError as error:
        return Login(image, None, f"no login was sent: {source}: {error.strerror}")
    except (ValueError, LookupError, TypeError, AttributeError):  # their texts may quote a secret
        return Login(image, None, f"no login was sent, as {source} gave nothing valid")
    if not auth:
        remedy = f"run `docker login {registry}` as the agent's user"
        return Login(image, None, f"{source} has no login for {registry}: {remedy}")
    named = image if "/" in image else f"{HUB}/library/{image}"  # aiodocker insists on a slash
    return Login(named, auth | {"serveraddress": key}, f"the login was from {source}")


def _read_config(path: Path) -> Any:
    with suppress(FileNotFoundError):
        return json.loads(path.read_bytes().strip() or b"{}")
    return {}


def _stored_auth(auths: dict[str, Any], key: str) -> dict[str, str]:
    """Older clients stored a registry under a URL."""
    by_host = {url.split("://")[-1].partition("/")[0]: entry for url, entry in auths.items()}
    entry = auths.get(key) or by_host.get(key) or {}
    names = "username", "password", "identitytoken", "registrytoken"
    auth = {name: str(entry[name]) for name in names if entry.get(name)}
    if entry.get("auth"):
        user, password = base64.b64decode(entry["auth"]).decode().split(":", 1)
        auth |= {"username": user, "password": password.strip("\0")}
    return auth


async def _ask_helper(program: str, key: str) -> dict[str, str]:
    helper = await asyncio.create_subprocess_exec(
        program, "get", stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=environ_without_settings()
    )
    try:
        answer, _ = await asyncio.wait_for(helper.communicate(key.encode()), HELPER_TIMEOUT_S)
    finally:
        if helper.returncode is None:
            with suppress(ProcessLookupError):
                helper.kill()
            await helper.wait()
    if helper.returncode and answer.strip() == NOT_FOUND:
        return {}
    if helper.returncode:
        raise OSError(0, f"it exited with status {helper.returncode}")
    found = json.loads(answer)
    user, secret = str(found["Username"]), str(found["Secret"])
    if not secret:
        return {}
    return (
        {"identitytoken": secret} if user == TOKEN_USER else {"username": user, "password": secret}
    )
