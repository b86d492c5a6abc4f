"""What every layer is built on. Only wiring code sees this; each part gets just what it uses."""

import secrets
import socket
from contextlib import AsyncExitStack

from overlane.config import Config
from overlane.errors import OverlaneError
from overlane.runtime.events import EventLog
from overlane.runtime.sockets import address_of, bind, bind_both
from overlane.runtime.tasks import Tasks
from overlane.state.identity import Identity
from overlane.state.store import Store, write_secret

SWEEP_S = 0.25  # how soon a lapse or a broken SLA is noticed; faster costs an idle agent CPU


class Base:
    """Owns the agent's ports and data folder. They are taken first, so a clash changes nothing."""

    def __init__(self, config: Config, stack: AsyncExitStack) -> None:
        self.identity = Identity(config)
        self.config = config = self.identity.config
        self.stack = stack  # takes things down in reverse
        self.tcp, self.udp = map(stack.enter_context, bind_both(config.bind))
        self.http = stack.enter_context(bind(config.api, socket.SOCK_STREAM))
        self.dns = tuple(map(stack.enter_context, bind_both(config.dns))) if config.dns else None
        self.store = Store(config.data_dir)
        stack.callback(self.store.close)
        self.tasks = Tasks()
        self.events = EventLog()
        # Of calls and streams. A member that could guess one could open that stream first.
        self.next_id = lambda: secrets.randbits(62) + 1

    @property
    def addresses(self) -> dict[str, str]:
        """The ports in use, by their config keys."""
        sockets = {"bind": self.udp, "api": self.http} | ({"dns": self.dns[0]} if self.dns else {})
        return {key: address_of(sock) for key, sock in sockets.items()}

    def write(self, name: str, text: str) -> None:
        path = self.config.data_dir / name
        try:
            write_secret(path, text)
        except OSError as error:
            raise OverlaneError(f"Cannot write {path}: {error.strerror}.") from None
