"""Makes and answers the calls of `overlane_protocol.calls`, on channels that carry no traffic."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any, Generic

from overlane.errors import InputError, NotFoundError, OverlaneError, RefusedError, UnreachableError
from overlane.runtime.shares import Shares
from overlane.runtime.tasks import Tasks
from overlane.transport.channel import Channel
from overlane.transport.peers import Path, Peers
from overlane.transport.tcp_port import TcpPort
from overlane_protocol import calls, codec
from overlane_protocol.calls import A, Call, Fault, R, Request
from overlane_protocol.codec import T
from overlane_protocol.envelope import RejectedError
from overlane_protocol.frames import MAX_FRAME_BYTES, Frame, Kind

TIMEOUT_S = 5.0  # a dial, a handshake and the call itself, across the globe and with some loss
MAX_IN_PROGRESS = 20_000  # each holds a task, and a reservation may wait for its instance to start
CALLS_PER_TURN = 8  # of the event loop, when all members are called; each may need a handshake
_ERRORS = {"input": InputError, "not_found": NotFoundError, "unreachable": UnreachableError}
_CANCELLED = Fault("unreachable", "the call was cancelled", "", {})

log = logging.getLogger(__name__)


class _PendingCall(Generic[R]):
    """Receives the answer to one call from its channel, or the reason why none will come."""

    def __init__(self, channel: Channel, id: int, call: Call[Any, R], timeout_s: float) -> None:
        self._channel = channel
        self._id = id
        self._call = call
        self._answer: Frame | str | None = None
        self._answered = asyncio.Event()
        self._timer = asyncio.get_running_loop().call_later(
            timeout_s, self.channel_closed, f"no answer in {timeout_s:g} s"
        )
        channel.receivers[id] = self

    def frame(self, frame: Frame, channel: Channel) -> None:
        self._finish(frame)

    def channel_closed(self, why: str) -> None:
        self._finish(why)

    async def result(self) -> R:
        await self._answered.wait()
        answer, peer = self._answer, self._channel.peer
        if not isinstance(answer, Frame):
            raise UnreachableError(f"cannot reach {peer}: {answer}")
        what = f"{peer}'s answer to {self._call.name!r}"
        if answer.kind == Kind.REPLY:
            return _read(self._call.result, answer, what)
        fault = _read(Fault, answer, what)
        if fault.kind == "refused":
            raise RefusedError(fault.message, fault.reasons, cause=fault.cause)
        raise _ERRORS.get(fault.kind, OverlaneError)(fault.message)

    def _finish(self, answer: Frame | str) -> None:
        if not self._answered.is_set():
            self._answer = answer
            self._answered.set()
            self._timer.cancel()
            self._channel.receivers.pop(self._id, None)


class Rpc:
    """Owns this node's handlers. Arguments and results are validated as they arrive."""

    def __init__(
        self, tcp_port: TcpPort, peers: Peers, next_id: Callable[[], int], tasks: Tasks
    ) -> None:
        self._handlers: dict[str, tuple[Call[Any, Any], Callable[[str, Any], Any]]] = {}
        self._tcp_port = tcp_port
        self._peers = peers
        self._next_id = next_id
        self._tasks = tasks
        self._in_progress = Shares(MAX_IN_PROGRESS, "calls in progress")
        self._cancellable: dict[tuple[str, int], asyncio.Task[Any]] = {}  # by caller and id
        self.serve(calls.CANCEL, self._cancel)
        tcp_port.listen(Kind.CALL, self._called)

    def serve(self, call: Call[A, R], handler: Callable[[str, A], R | Awaitable[R]]) -> None:
        """The handler gets the caller's name and the arguments."""
        self._handlers[call.name] = call, handler

    async def call(
        self,
        node: str,
        call: Call[A, R],
        arguments: A,
        *,
        path: Path = (),
        warming: str = "",
        timeout_s: float = TIMEOUT_S,
        undo: Callable[[R], Awaitable[None]] | None = None,
    ) -> R:
        """Raises what the handler raised there, or UnreachableError.

        `warming` names a service whose channel along the same path must be up before it returns.
        `undo` gets a result that arrives after the caller was cancelled.
        """
        if node == self._peers.name:
            return await self._handle(node, call, arguments)
        path = self._peers.control_path(node, path)
        warm = self._tcp_port.channel(path, warming) if warming else None
        result = await self.call_on(self._tcp_port.channel(path), call, arguments, timeout_s, undo)
        if warm is not None:
            await warm.handshake()
        return result

    async def call_on(
        self,
        channel: Channel,
        call: Call[A, R],
        arguments: A,
        timeout_s: float,
        undo: Callable[[R], Awaitable[None]] | None = None,
    ) -> R:
        id = self._next_id()
        channel.send(Kind.CALL, id, body=codec.pack(Request(call.name, arguments)))
        pending = _PendingCall(channel, id, call, timeout_s)
        try:
            return await pending.result()
        except asyncio.CancelledError:
            if call.cancellable and not channel.closed:
                self._tasks.spawn(self._send_cancel(channel, id))
            if undo is None:
                pending.channel_closed("the call was cancelled")
            else:
                self._tasks.spawn(_undo_when_answered(pending, undo))
            raise

    async def call_all(
        self,
        call: Call[A, R],
        arguments: A,
        *,
        names: Iterable[str] | None = None,
        timeout_s: float = TIMEOUT_S,
    ) -> tuple[dict[str, R], dict[str, str]]:
        """Calls `names`, or every present member. Returns the answers, and why not the rest."""
        answers, failures = {}, {}

        async def call_one(name: str) -> None:
            try:
                answers[name] = await self.call(name, call, arguments, timeout_s=timeout_s)
            except (OverlaneError, ValueError) as error:
                failures[name] = str(error)

        async with asyncio.TaskGroup() as calling:
            for number, name in enumerate(
                self._peers.present_names() if names is None else names, 1
            ):
                calling.create_task(call_one(name))
                if number % CALLS_PER_TURN == 0:
                    await asyncio.sleep(0)
        return answers, failures

    async def _handle(self, caller: str, call: Call[A, R], arguments: A) -> R:
        outcome = self._handlers[call.name][1](caller, arguments)
        result: R = await outcome if inspect.isawaitable(outcome) else outcome
        return result

    async def _send_cancel(self, channel: Channel, id: int) -> None:
        with suppress(OverlaneError):  # an agent of release 1.0 carries on
            await self.call_on(channel, calls.CANCEL, calls.Cancellation(id), TIMEOUT_S)

    def _cancel(self, caller: str, cancellation: calls.Cancellation) -> None:
        if task := self._cancellable.get((caller, cancellation.id)):
            task.cancel()

    def _called(self, channel: Channel, frame: Frame) -> None:
        self._tasks.spawn(self._answer(channel, frame))

    async def _answer(self, channel: Channel, frame: Frame) -> None:
        try:
            name, plain = _read(Request, frame, "the call")
            if name not in self._handlers:
                raise OverlaneError(f"{self._peers.name} does not know {name!r}; is it older?")
            call = self._handlers[name][0]
            try:
                arguments = codec.validate(call.arguments, plain)
            except ValueError as error:
                raise OverlaneError(f"the call {name!r} is malformed: {error}") from None
            body = codec.pack(await self._handle_for_peer(channel.peer, frame.id, call, arguments))
            if len(body) > MAX_FRAME_BYTES:
                raise OverlaneError(f"the answer to {name!r} is over {MAX_FRAME_BYTES} bytes")
            channel.send(Kind.REPLY, frame.id, body=body)
        except asyncio.CancelledError:
            channel.send(Kind.FAULT, frame.id, body=codec.pack(_CANCELLED))
            raise
        except Exception as error:
            channel.send(Kind.FAULT, frame.id, body=codec.pack(_fault(error)))

    async def _handle_for_peer(self, caller: str, id: int, call: Call[A, R], arguments: A) -> R:
        """Calls that wait for one service's instance leave room for all other calls."""
        holder = getattr(arguments, "service", call.name)
        self._in_progress.take(holder, caller)
        if call.cancellable and (task := asyncio.current_task()):
            self._cancellable[caller, id] = task
        try:
            return await self._handle(caller, call, arguments)
        finally:
            self._cancellable.pop((caller, id), None)
            self._in_progress.release(holder, caller)


async def _undo_when_answered(
    pending: _PendingCall[R], undo: Callable[[R], Awaitable[None]]
) -> None:
    with suppress(OverlaneError):
        await undo(await pending.result())


def _read(kind: type[T], frame: Frame, what: str) -> T:
    try:
        return codec.validate(kind, codec.unpack(bytes(frame.body)))
    except (RejectedError, ValueError) as error:
        raise OverlaneError(f"{what} is malformed: {error}") from None


def _fault(error: Exception) -> Fault:
    if isinstance(error, RefusedError):
        return Fault("refused", str(error), error.cause, error.reasons)
    if not isinstance(error, OverlaneError | RejectedError | ValueError):
        log.error("a call from another agent failed", exc_info=error)
    kind = next((kind for kind, known in _ERRORS.items() if isinstance(error, known)), "failed")
    return Fault(kind, str(error), "", {})
