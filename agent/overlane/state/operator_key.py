"""The operator's key, if this agent has one, and where else one is to be found."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from overlane.config import read_operator_key
from overlane.errors import ForbiddenError, RefusedError
from overlane.model.base import from_peer
from overlane.model.records import OperatorApi
from overlane.runtime.slices import in_slices
from overlane_protocol import codec
from overlane_protocol.envelope import RejectedError
from overlane_protocol.gossip import Gossip
from overlane_protocol.messages import Entry
from overlane_protocol.trust.certificates import sign_anew
from overlane_protocol.trust.signed_catalog import SignedCatalog
from overlane_protocol.trust.signing import SigningKey, fingerprint

SECTION = "operator"
AGENTS_NAMED = 3  # in an error; any one of them will do


class OperatorKey:
    """Reads the file at each use and keeps nothing, so it may be replaced or taken away."""

    def __init__(self, path: Path | None, gossip: Gossip) -> None:
        self._path = path
        self._gossip = gossip

    def require(self) -> SigningKey:
        if self._path is None:
            raise self._forbidden("has no operator's key")
        try:
            key = read_operator_key(self._path)
        except ValueError as error:
            raise self._forbidden(f"cannot read its operator's key ({error})") from None
        catalog = self._gossip.credentials.catalog
        if catalog and key.public not in catalog.operators.keys:
            id = fingerprint(key.public)
            raise self._forbidden(f"has the operator's key {id}, which the overlay does not trust")
        return key

    def require_locked(self) -> tuple[SigningKey, SignedCatalog]:
        key = self.require()
        if (catalog := self._gossip.credentials.catalog) is None:
            raise RefusedError("The overlay is not locked; `overlane lock` locks it.")
        return key, catalog

    async def sign_anew(self, chosen: Callable[[Entry], bool]) -> list[Entry]:
        """The chosen entries under this key, so that they outlast their signer's right."""
        key, catalog = self.require_locked()
        return [
            anew
            async for entry in in_slices(list(self._gossip.replica.catalog.values()))
            if chosen(entry)
            and entry.key not in catalog.void
            and (anew := sign_anew(entry, key, catalog.overlay))
        ]

    def agents(self) -> dict[str, str]:
        """The API, if it is known, of each present member that says it has an operator's key."""
        replica, found = self._gossip.replica, {}
        for name in sorted((replica.name, *replica.others)):
            if record := replica.records[name].get(SECTION):
                with suppress(ValueError, RejectedError):
                    found[name] = from_peer(OperatorApi, codec.unpack(record.payload)).api
        return found

    def _forbidden(self, why: str) -> ForbiddenError:
        me = self._gossip.replica.name
        places = [f"{x} ({api})" if api else x for x, api in self.agents().items() if x != me]
        where = " or ".join(places[:AGENTS_NAMED]) or "an agent with an `operator_key_file`"
        return ForbiddenError(f"Only an operator may do this, and {me} {why}. Ask {where}.")
