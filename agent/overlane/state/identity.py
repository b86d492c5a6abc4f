"""This node's private key and its certificate: one file in the data folder.

It is apart from the store, so that a damaged store can be moved away without unlocking the node.
"""

import asyncio
import base64
import json
import logging
import secrets

from overlane.config import IDENTITY_FILE, Config
from overlane.errors import InputError
from overlane.state.store import StoreError, write_secret
from overlane_protocol import codec
from overlane_protocol.envelope import RejectedError
from overlane_protocol.keyring import KEY_BYTES
from overlane_protocol.messages import Entry
from overlane_protocol.trust.certificates import MEMBER, Invite, certificate_in, verify_entry
from overlane_protocol.trust.credentials import Credentials
from overlane_protocol.trust.operators import Operators
from overlane_protocol.trust.signing import SigningKey, fingerprint, unpack_as

FORMAT = 1

log = logging.getLogger(__name__)


class Identity:
    """Owns the file, and settles from it and from an invite who this node is."""

    def __init__(self, config: Config) -> None:
        """It only reads. `config` is then the given one, with the certified name and role."""
        self.path = config.data_dir / IDENTITY_FILE
        self.config = config
        self.key: SigningKey | None = None
        self.operators: list[Operators] = []  # the stored chain, and then an invite's
        self.claim: Entry | None = None  # the certificate to present
        self._certificate: Entry | None = None  # as stored, which a revocation may be too
        self._complete: Entry | None = None  # with it, no store from before the lock is believed
        self._saved = self._read()
        self._saving = asyncio.Lock()
        if invite := config.read_invite():
            self._take(invite)
        if self.claim:
            self._follow(self.claim)

    @property
    def entries(self) -> list[Entry]:
        """For the catalog, which may lack them."""
        chains = [each.entry for each in self.operators]
        return [*chains, *filter(None, (self._certificate, self._complete))]

    async def public_key(self, credentials: Credentials) -> bytes:
        """The key is made when it is first asked for, and is on disk before anyone is told."""
        if self.key is None:
            self.key = credentials.key = _new_key()
            log.info("this node's key is %s", fingerprint(self.key.public))
        await self.save(credentials)
        return self.key.public

    async def save(self, credentials: Credentials) -> None:
        async with self._saving:
            if self.key is None:
                return
            if credentials.admitted:
                self._certificate = credentials.certificate or self._certificate
            catalog = credentials.catalog
            fields = {
                "key": self.key.secret,
                "operators": catalog and catalog.operators.entry.payload,
                "certificate": self._certificate and codec.pack(self._certificate),
                # So that the invite may go before a member has answered.
                "claim": None if self._certificate else self.claim and codec.pack(self.claim),
                "complete": catalog and catalog.complete and codec.pack(catalog.complete),
            }
            encoded = {name: base64.b64encode(x).decode() for name, x in fields.items() if x}
            if (text := json.dumps({"format": FORMAT} | encoded)) != self._saved:
                try:
                    await asyncio.to_thread(write_secret, self.path, text)
                except OSError as error:
                    raise StoreError(f"Cannot write {self.path}: {error.strerror}.") from None
                self._saved = text

    def _read(self) -> str:
        try:
            stored = json.loads(text := self.path.read_text())
            if stored["format"] != FORMAT:
                raise StoreError(f"Cannot open {self.path}: a later version has written it.")
            self.key = SigningKey(base64.b64decode(stored["key"]))
            if "operators" in stored:
                self.operators.append(Operators(base64.b64decode(stored["operators"])))
            if presented := stored.get("certificate") or stored.get("claim"):
                self.claim = unpack_as(Entry, base64.b64decode(presented))
                verify_entry(self.claim, self.operators[0].overlay)
            if "complete" in stored:
                self._complete = unpack_as(Entry, base64.b64decode(stored["complete"]))
        except (FileNotFoundError, NotADirectoryError):
            return ""
        except OSError as error:
            raise StoreError(f"Cannot read {self.path}: {error.strerror}.") from None
        except (ValueError, LookupError, TypeError, RejectedError):
            raise StoreError(
                f"Cannot open {self.path}: it is damaged. It was left as it is. Restore a backup, "
                "or move it away and start the agent with a new invite."
            ) from None
        self._certificate = self.claim if "certificate" in stored else None
        return text

    def _take(self, invite: Invite) -> None:
        held, operators = self._certificate, invite.operators
        if held is None:
            self.operators.clear()  # those of an invite that was never taken
        if self.operators and self.operators[0].overlay != operators.overlay:
            raise InputError(f"invite: it is for another overlay than {self.path.parent} is in")
        same_name = held is not None and held.key == invite.grant.key
        if held and not same_name and self._is_own(held):
            name = held.key.removeprefix(MEMBER)
            raise InputError(
                f"invite: it is for {invite.name!r}, and {self.path.parent} belongs to {name!r}; "
                "give each node its own data_dir"
            )
        if not (held and same_name and held.stamp_ms >= invite.grant.stamp_ms):
            if self.key is None or (held and not self._is_own(held)):  # it may have been stolen
                self.key, self._certificate = _new_key(), None
            self.operators.append(operators)
            self.claim = invite.redeem(self.key.public)
        seeds = tuple(dict.fromkeys((*self.config.join, *invite.seeds)))
        self.config = self.config.model_copy(update={"join": seeds})

    def _is_own(self, entry: Entry) -> bool:
        certificate = certificate_in(entry)
        return bool(certificate and self.key and certificate.key == self.key.public)

    def _follow(self, entry: Entry) -> None:
        certificate = certificate_in(entry)
        certified = {"name": entry.key.removeprefix(MEMBER)}
        certified |= {"role": certificate.role} if certificate else {}
        for key, value in certified.items():
            if (
                key in self.config.model_fields_set
                and (given := getattr(self.config, key)) != value
            ):
                what = "certificate" if entry is self._certificate else "invite"
                raise InputError(f"{key}: this node's {what} is for {value!r}, not {given!r}")
        self.config = self.config.model_copy(update=certified)


def _new_key() -> SigningKey:
    return SigningKey(secrets.token_bytes(KEY_BYTES))
