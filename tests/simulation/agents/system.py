"""Puts the simulated system under the agent's modules, for as long as a run lasts.

This is all that is replaced: clocks, randomness, sockets, threads, the machine's load, the
`process` driver's processes, and the HTTP server in front of the routes.
"""

import asyncio
import fcntl
import gc
import inspect
import itertools
import random
import resource
import secrets
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import psutil

import overlane.node.agent  # noqa: F401  and with it every module of an agent
from overlane.hosting import load_monitor
from overlane.hosting.drivers.process import Process
from tests.simulation.agents.machine import FIRST_DESCRIPTOR, Disk
from tests.simulation.agents.servers import Server
from tests.simulation.agents.sockets import new_socket

_loop = asyncio.get_running_loop
_PACKAGES = "api hosting lanes mesh node planner runtime state transport".split()  # noqa: SIM905


def _wall_s():
    machine = _loop().machine
    return machine.network.wall_ms(machine) / 1000


def _monotonic():
    return _loop().time()


def _bytes(count):
    return _loop().machine.random.randbytes(count)


class _Random:
    """Stands for the module `random`."""

    def __getattr__(self, name):
        return getattr(_loop().machine.random, name)

    def Random(self):  # noqa: N802
        return random.Random(_bytes(8))


class _IdleMachine:
    """Stands for what measures the real one. Every config states its capacity."""

    memory_mib = 1024

    def with_defaults(self, capacity):
        return capacity

    def sample(self):
        return 0.0, 0.0


def _copy(source, sink, most):
    """In place of `os.splice`."""
    data = source.recv(most)
    return len(data), data, None


def _like(module, **changes):
    return SimpleNamespace(**vars(module) | changes)


# Wherever a module of the agent has the one, it gets the other.
_STAND_INS = (
    (time.monotonic, _monotonic),
    (
        time,
        SimpleNamespace(
            monotonic=_monotonic,
            thread_time=_monotonic,
            time=_wall_s,
            time_ns=lambda: int(_wall_s() * 1e9),
        ),
    ),
    (random, _Random()),
    (
        secrets,
        SimpleNamespace(
            token_bytes=_bytes,
            token_hex=lambda count: _bytes(count).hex(),
            randbits=lambda count: _loop().machine.random.getrandbits(count),
        ),
    ),
    (socket, _like(socket, socket=new_socket)),
    (sys, _like(sys, platform="simulated")),  # so that it asks for nothing that only Linux has
    (fcntl, _like(fcntl, ioctl=lambda fd, request, zero: zero)),
    (psutil, SimpleNamespace(net_if_addrs=dict)),
    (resource, _like(resource, getrlimit=lambda what: (2 * FIRST_DESCRIPTOR,) * 2)),
    (ThreadPoolExecutor, lambda *options: Disk(_loop().machine)),
    (load_monitor.Machine, _IdleMachine),
    (Process, Server),
)

# What asks the kernel in some other way.
_BY_NAME = {
    "hosting.load_monitor.LoadMonitor._children": lambda self: (0.0, 0.0),
    "lanes.lane_ports._ephemeral_ports": lambda: range(32_768, 61_000),
    "lanes.lane_ports._reserved_ports": set,
    "node.agent.flush_logs": lambda: None,
    "runtime.hangups.unwatch": lambda sock: None,
    "runtime.hangups.watch": lambda sock, callback: None,
    "runtime.shares.os": SimpleNamespace(dup=lambda fd: fd, close=lambda fd: None),
    "transport.splice._move": _copy,
}


@cache
def _modules():
    prefixes = tuple(f"overlane.{package}." for package in _PACKAGES)
    return [module for name, module in sorted(sys.modules.items()) if name.startswith(prefixes)]


@cache
def _classes():
    return [
        value
        for module in _modules()
        for value in vars(module).values()
        if inspect.isclass(value) and value.__module__ == module.__name__
    ]


def _uses(stand_ins):
    """Each place that holds a real thing, as its owner, the attribute and what it is to hold."""
    for module in _modules():
        for name, value in vars(module).items():
            if id(value) in stand_ins:
                yield module, name, stand_ins[id(value)]
    # A default argument, or a dataclass's default factory, was bound when it was defined.
    for init in filter(inspect.isfunction, (vars(each).get("__init__") for each in _classes())):
        if any(id(each) in stand_ins for each in init.__defaults__ or ()):
            yield init, "__defaults__", tuple(stand_ins.get(id(x), x) for x in init.__defaults__)
        for cell in init.__closure__ or ():
            if id(cell.cell_contents) in stand_ins:
                yield cell, "cell_contents", stand_ins[id(cell.cell_contents)]


@contextmanager
def simulated_system():
    numbers = itertools.count()

    def by_first_use(self):
        """In place of its address, so that a set has the same order in every run."""
        fields = self.__dict__
        return fields.get("_hash") or fields.setdefault("_hash", next(numbers) + 1)

    with ExitStack() as stack:
        for owner, name, value in list(_uses({id(real): fake for real, fake in _STAND_INS})):
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        for name, value in _BY_NAME.items():
            stack.enter_context(patch(f"overlane.{name}", value))
        for each in _classes():
            if each.__hash__ is object.__hash__ and each.__dictoffset__:
                each.__hash__ = by_first_use
                stack.callback(delattr, each, "__hash__")
        # When a cycle is collected depends on the whole process, and weak references would show it.
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        yield
