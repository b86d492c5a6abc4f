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
from overlane_protocol.codec import unpack_as
from overlane_protocol.envelope import RejectedError
from overlane_protocol.keyring import KEY_BYTES
from overlane_protocol.messages import Entry
from overlane_protocol.trust.certificates import MEMBER, Invite, certificate_in, verify_entry
from overlane_protocol.trust.credentials import Credentials
from overlane_protocol.trust.operators import Operators
from overlane_protocol.trust.signing import SigningKey, fingerprint

FORMAT = 1
_PENDING = ("invite", "invite_key")  # kept beside the rest, so that a refusal costs a node nothing

log = logging.getLogger(__name__)


class Identity:
    """Owns the file, and settles from it and from an invite who this node is."""

    def __init__(self, config: Config) -> None:
        """It only reads. `config` is then the given one, with the certified name and role."""
        self.path = config.data_dir / IDENTITY_FILE
        self.config = config
        self.key: SigningKey | None = None
        self.claim: Entry | None = None  # the certificate to present, or the revocation
        self.entries: list[Entry] = []  # for the catalog, which may lack them
        self._fields: dict[str, bytes] = {}
        self._invited = False  # and not yet admitted
        self._saving = asyncio.Lock()
        earlier = self._read()
        self._saved = dict(self._fields)
        invite = config.read_invite()
        if invite is None and not (self.claim or config.cluster_key()):
            invite = earlier  # it may leave the config before a member has answered
        if invite:
            self._redeem(invite, again=invite == earlier)
        if self.claim:
            self._take_name_and_role(self.claim)

    async def public_key(self, credentials: Credentials) -> bytes:
        """The key is made when it is first asked for, and is on disk before anyone is told."""
        if self.key is None:
            self.key = credentials.key = SigningKey(secrets.token_bytes(KEY_BYTES))
            log.info("this node's key is %s", fingerprint(self.key.public))
        await self.save(credentials)
        return self.key.public

    async def save(self, credentials: Credentials) -> None:
        async with self._saving:
            self._invited &= not credentials.certified
            if self.key and not self._invited:
                self._record(self.key, credentials)
            if (fields := dict(self._fields)) != self._saved:
                encoded = {name: base64.b64encode(x).decode() for name, x in fields.items()}
                text = json.dumps({"format": FORMAT} | encoded)
                try:
                    await asyncio.to_thread(write_secret, self.path, text)
                except OSError as error:
                    raise StoreError(f"Cannot write {self.path}: {error.strerror}.") from None
                self._saved = fields

    def _record(self, key: SigningKey, credentials: Credentials) -> None:
        self._fields = {n: x for n, x in self._fields.items() if n not in _PENDING}
        self._fields["key"] = key.secret
        if catalog := credentials.catalog:
            self._fields["operators"] = catalog.operators.entry.payload or b""
            # With `complete`, no store from before the lock is believed.
            entries = {"certificate": credentials.certificate, "complete": catalog.complete}
            self._fields |= {name: codec.pack(entry) for name, entry in entries.items() if entry}

    def _read(self) -> Invite | None:
        """Returns the invite that an earlier run tried, if no member took it."""
        try:
            stored = json.loads(self.path.read_text())
            if stored.pop("format") != FORMAT:
                raise StoreError(f"Cannot open {self.path}: a later version has written it.")
            fields = self._fields = {name: base64.b64decode(x) for name, x in stored.items()}
            self.key = SigningKey(fields["key"]) if "key" in fields else None
            if "operators" in fields:
                operators = Operators(fields["operators"])
                self.claim = unpack_as(Entry, fields["certificate"])
                verify_entry(self.claim, operators.overlay)
                self.entries = [operators.entry, self.claim]
            if "complete" in fields:
                self.entries.append(unpack_as(Entry, fields["complete"]))
            if "invite" not in fields:
                return None
            SigningKey(fields["invite_key"])
            return Invite.parse(fields["invite"].decode())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise StoreError(f"Cannot read {self.path}: {error.strerror}.") from None
        except (ValueError, LookupError, TypeError, AttributeError, RejectedError):
            raise StoreError(
                f"Cannot open {self.path}: it is damaged. It was left as it is. Restore a backup, "
                "or move it away and start the agent with a new invite."
            ) from None

    def _redeem(self, invite: Invite, *, again: bool) -> None:
        held, operators, folder = self.claim, invite.operators, self.path.parent
        if held and self.entries[0].proof != operators.overlay:
            raise InputError(f"invite: it is for another overlay than {folder} is in")
        same_name = held is not None and held.key == invite.grant.key
        if held and not same_name and self._is_own(held):
            raise InputError(
                f"invite: it is for {invite.name!r}, and {folder} belongs to "
                f"{held.key.removeprefix(MEMBER)!r}; give each node its own data_dir"
            )
        if not (held and same_name and held.stamp_ms >= invite.grant.stamp_ms):
            # A new key, since the old one may be why the name was revoked.
            secret = self._fields["invite_key"] if again else secrets.token_bytes(KEY_BYTES)
            self._fields |= {"invite": invite.reveal().encode(), "invite_key": secret}
            self.key, self._invited = SigningKey(secret), True
            self.claim = invite.redeem(self.key.public)
            self.entries.append(operators.entry)
        seeds = tuple(dict.fromkeys((*self.config.join, *invite.seeds)))
        self.config = self.config.model_copy(update={"join": seeds})

    def _is_own(self, entry: Entry) -> bool:
        certificate = certificate_in(entry)
        return bool(certificate and self.key and certificate.key == self.key.public)

    def _take_name_and_role(self, entry: Entry) -> None:
        certificate, config = certificate_in(entry), self.config
        certified = {"name": entry.key.removeprefix(MEMBER)}
        certified |= {"role": certificate.role} if certificate else {}
        for key, value in certified.items():
            if key in config.model_fields_set and (given := getattr(config, key)) != value:
                what = "invite" if self._invited else "certificate"
                raise InputError(f"{key}: this node's {what} is for {value!r}, not {given!r}")
        self.config = config.model_copy(update=certified)
