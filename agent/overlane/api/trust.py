"""Routes that lock the overlay, invite and revoke nodes, and change the operators' keys."""

from dataclasses import dataclass
from typing import Annotated

from aiohttp import web
from pydantic import AfterValidator, BaseModel, Field
from typing_extensions import TypedDict

from overlane.api.routes import parse_body, route
from overlane.errors import InputError
from overlane.mesh.authority import Authority
from overlane.mesh.locker import Locker
from overlane.mesh.operator_keys import OperatorKeys
from overlane.model.base import Model, Name, Positive, fits_a_url
from overlane.model.resources import Role
from overlane.state.operator_key import OperatorKey
from overlane_protocol.trust.certificates import Certificate
from overlane_protocol.trust.credentials import Credentials
from overlane_protocol.trust.signing import fingerprint, parse_public, public_text

INVITE_TTL_S = 3600  # long enough to set a machine up; until it is used, an invite is a secret
MAX_TTL_S = 366 * 86_400


def _can_be_revoked(name: str) -> str:
    if name in (".", ".."):
        raise ValueError("expected a name that can stand in a URL")
    return fits_a_url(name)


class LockRequest(Model):
    """A request to lock the overlay."""

    members: dict[str, str] | None = None
    """Fingerprints by name, as a dry run gave them. If any differs now, nothing is locked."""


class DryRunQuery(Model):
    """Whether only to say what would happen."""

    dry_run: bool = False


class ForceQuery(Model):
    """Whether to go on though members have not answered, or do not agree."""

    force: bool = False


class RemovalQuery(DryRunQuery, ForceQuery):
    """How an operator's key is to be removed."""


class CertificateAnswer(BaseModel):
    """What an operator has granted to a node."""

    name: str
    role: str
    plans: bool
    fingerprint: str  # of its key


class OperatorAnswer(BaseModel):
    """The public half of an operator's key."""

    fingerprint: str
    key: str


class TrustAnswer(BaseModel):
    """Whom the overlay trusts."""

    locked: bool
    operators: list[OperatorAnswer]
    members: list[CertificateAnswer]
    agents: dict[str, str]  # the API of each member that says it has an operator's key


class LockAnswer(TrustAnswer):
    """Whom the overlay trusts or, in a dry run, would."""

    absent: list[str]  # they need an invite
    unconfirmed: list[str]  # certified, but they may not have locked yet


class InviteRequest(Model):
    """A request to let one new node in."""

    name: Annotated[Name, AfterValidator(_can_be_revoked)]
    role: Role = "server"
    ttl_s: Annotated[Positive, Field(le=MAX_TTL_S)] = INVITE_TTL_S
    """It must be used within this."""


class InviteAnswer(BaseModel):
    """An invite, which is a secret until it is used."""

    invite: str
    name: str
    role: str
    expires: float
    replaces: bool  # the name has a certificate, which ends when the invite is used


class OperatorRequest(Model):
    """A request to trust another operator's key."""

    key: str
    """Its public half, as `overlane operators public` prints it."""


class RevocationAnswer(TypedDict):
    """The node that was expelled, and the members that may not have heard yet."""

    revoked: str
    unconfirmed: list[str]


class RemovalAnswer(TypedDict):
    """The key that is no longer trusted, and the entries that it had signed."""

    fingerprint: str
    signed_anew: list[str]


@dataclass
class TrustRoutes:
    """Serves `/v1/lock`, `/v1/invites`, `/v1/operators` and revocations.

    Each write asks for the operator's key first, so that any other agent answers 403.
    """

    credentials: Credentials
    operator_key: OperatorKey
    locker: Locker
    authority: Authority
    operators: OperatorKeys

    @route("GET", "/v1/lock")
    async def show(self, request: web.Request) -> TrustAnswer:
        """Whether the overlay is locked, the operators' keys, and the certified nodes."""
        catalog = self.credentials.catalog
        return TrustAnswer(
            locked=catalog is not None,
            operators=list(map(_operator, catalog.operators.keys if catalog else ())),
            members=_members(catalog.certificates if catalog else {}),
            agents=self.operator_key.agents(),
        )

    @route("POST", "/v1/lock", body=LockRequest)
    async def lock(self, request: web.Request, query: DryRunQuery) -> LockAnswer:
        """Makes the operator's key the root of trust, for good. It may be repeated."""
        own = self.operator_key.require().public
        confirmed = (await parse_body(request, LockRequest)).members
        found = await self.locker.lock(dry_run=query.dry_run, confirmed=confirmed)
        catalog = self.credentials.catalog
        return LockAnswer(
            locked=catalog is not None,
            operators=list(map(_operator, catalog.operators.keys if catalog else [own])),
            members=_members(dict(found.certificates)),
            agents=self.operator_key.agents(),
            absent=found.absent,
            unconfirmed=found.unconfirmed,
        )

    @route("POST", "/v1/invites", body=InviteRequest)
    async def invite(self, request: web.Request) -> InviteAnswer:
        """Makes an invite that admits one node, under this name and role."""
        self.operator_key.require()
        body = await parse_body(request, InviteRequest)
        invite = await self.authority.invite(body.name, body.role, body.ttl_s)
        expires = invite.terms.expires_ms / 1000
        replaces = self.credentials.certificate_of(body.name) is not None
        return InviteAnswer(
            invite=invite.reveal(),
            name=body.name,
            role=body.role,
            expires=expires,
            replaces=replaces,
        )

    @route("DELETE", "/v1/members/{name}")
    async def revoke(self, request: web.Request) -> RevocationAnswer:
        """Expels a node, and cancels every invite for its name. Says who may not have heard."""
        name = request.match_info["name"]
        return {"revoked": name, "unconfirmed": await self.authority.revoke(name)}

    @route("POST", "/v1/operators", body=OperatorRequest)
    async def add_operator(self, request: web.Request, query: ForceQuery) -> OperatorAnswer:
        """Trusts another operator's key."""
        self.operator_key.require()
        text = (await parse_body(request, OperatorRequest)).key
        try:
            key = parse_public(text)
        except ValueError as error:
            raise InputError(f"the request: key: {error}") from None
        await self.operators.add(key, force=query.force)
        return _operator(key)

    @route("DELETE", "/v1/operators/{fingerprint}")
    async def remove_operator(self, request: web.Request, query: RemovalQuery) -> RemovalAnswer:
        """Stops trusting an operator's key. This agent's key signs anew what that one signed."""
        id = request.match_info["fingerprint"]
        taken = await self.operators.remove(id, dry_run=query.dry_run, force=query.force)
        return {"fingerprint": id, "signed_anew": taken}


def _operator(key: bytes) -> OperatorAnswer:
    return OperatorAnswer(fingerprint=fingerprint(key), key=public_text(key))


def _members(certificates: dict[str, Certificate]) -> list[CertificateAnswer]:
    return [
        CertificateAnswer(name=name, role=x.role, plans=x.plans, fingerprint=fingerprint(x.key))
        for name, x in sorted(certificates.items())
    ]
