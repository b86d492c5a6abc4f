"""Calls between two real TCP ports."""

import itertools
import secrets
import socket
from collections import Counter
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from overlane.errors import NotFoundError, OverlaneError, RefusedError
from overlane.runtime.sockets import address_of, bind, connect, outgoing_socket
from overlane.runtime.tasks import Tasks
from overlane.runtime.topic import Topic
from overlane.transport.listener import Listener
from overlane.transport.rpc import Rpc
from overlane.transport.tcp_port import TcpPort
from overlane_protocol import calls
from overlane_protocol.calls.keys import KeyChange
from overlane_protocol.keyring import Key, Keyring
from overlane_protocol.trust.credentials import Credentials
from overlane_protocol.trust.keychain import Keychain


@pytest.fixture
async def pair():
    keyring, tasks, members, rpcs = Keyring(Key(bytes(32))), Tasks(), {}, []

    async def dial(name):
        await connect(sock := outgoing_socket(members[name].address), members[name].address)
        return sock

    dialler = SimpleNamespace(connect=dial, watch=lambda sock, name: None)
    with ExitStack() as stack:
        for name in "ab":
            sock = bind("127.0.0.1:0", socket.SOCK_STREAM)
            session = (keychain := Keychain(name, secrets.token_bytes(32), keyring)).session
            members[name] = SimpleNamespace(address=address_of(sock), session=session, present=True)
            peers = SimpleNamespace(
                name=name,
                links_changed=Topic(),
                member=members.get,
                present_names=lambda: list(members),
                control_path=lambda target, preferred, name=name: (name, target),
            )
            listener = Listener(Counter(), tasks)
            port = TcpPort(
                peers, Credentials(keychain, None), listener, dialler, tasks, emulated=False
            )
            listener.start(sock)
            stack.callback(listener.close)
            stack.callback(port.close)
            rpcs.append(Rpc(port, peers, itertools.count(1).__next__, tasks))
        yield rpcs
    await tasks.cancel()


async def test_a_handler_gets_typed_arguments_and_its_caller_a_typed_result(pair):
    a, b = pair
    b.serve(calls.TAIL_LOG, lambda caller, query: [(query.after_ns + 1, "agent", caller, "new")])
    (entry,) = await a.call("b", calls.TAIL_LOG, ("web", 5, 41, "new"))
    assert entry._asdict() == {"stamp_ns": 42, "source": "agent", "text": "a"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (None, "the whole: "),
        (("install",), "key: "),
        (("erase", "a secret"), "step: Input should be 'install', 'use' or 'remove'"),
        (("install", ["a secret"]), "key: Input should be a valid string"),
    ],
)
async def test_malformed_arguments_reach_no_handler_and_are_not_quoted(pair, arguments, cause):
    a, b = pair
    handled = []
    b.serve(calls.CHANGE_KEY, lambda caller, change: handled.append(change))
    with pytest.raises(OverlaneError, match=r"the call 'keys\.change' is malformed: ") as raised:
        await a.call("b", calls.CHANGE_KEY, arguments)
    assert cause in str(raised.value) and "secret" not in str(raised.value)
    await a.call("b", calls.CHANGE_KEY, KeyChange("use", "id"))
    assert handled == [("use", "id")]


async def test_a_malformed_answer_fails_for_that_member_alone(pair):
    a, b = pair
    a.serve(calls.LIST_KEYS, lambda *_: {"primary": "1", "installed": ["1"]})
    b.serve(calls.LIST_KEYS, lambda *_: {"primary": "1"})
    assert await a.call_all(calls.LIST_KEYS, None) == (
        {"a": {"primary": "1", "installed": ["1"]}},
        {"b": "b's answer to 'keys.list' is malformed: installed: Field required"},
    )


@pytest.mark.parametrize(
    "error", [RefusedError("full", {"c": "no cpu"}, cause="capacity"), NotFoundError("no lane")]
)
async def test_an_error_crosses_with_its_kind_and_fields(pair, error):
    a, b = pair

    async def fail(caller, service):
        raise error

    b.serve(calls.PERMIT_START, fail)
    with pytest.raises(type(error)) as raised:
        await a.call("b", calls.PERMIT_START, "web")
    assert (raised.value.args, vars(raised.value)) == (error.args, vars(error))


async def test_an_unknown_call_is_named(pair):
    with pytest.raises(OverlaneError, match=r"b does not know 'doctor\.ping'"):
        await pair[0].call("b", calls.PING, None)
