"""The image's health check: asks for /healthz wherever the agent says that its API listens."""

import json
import os
import ssl
import sys
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from urllib.parse import urlsplit

TIMEOUT_S = 3


def why_unhealthy(host: str, port: int | None, *, tls: bool) -> str | None:
    connection = HTTPConnection(host, port, TIMEOUT_S)
    if tls:  # no secret is sent, and the certificate names the host as clients know it
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        connection = HTTPSConnection(host, port, timeout=TIMEOUT_S, context=context)
    try:
        connection.request("GET", "/healthz")
        status = connection.getresponse().status
    except (OSError, HTTPException) as error:
        return f"The agent does not answer: {error}"
    return None if status == 200 else f"The agent answered with status {status}."


def check(data_dir: Path) -> str | None:
    try:
        api = urlsplit(json.loads((data_dir / "addresses.json").read_text())["api"])
    except FileNotFoundError:
        return "The agent has not started."
    tls = api.scheme == "https"
    # An API on every interface is recorded at the advertised address, which may lie beyond a NAT.
    return why_unhealthy("127.0.0.1", api.port, tls=tls) and why_unhealthy(
        api.hostname or "", api.port, tls=tls
    )


if __name__ == "__main__":
    sys.exit(check(Path(os.environ["OVERLANE_DATA_DIR"])))
