"""An asyncio event loop in virtual time. Each machine has one, on the network's clock."""

import asyncio
import contextvars
import itertools
from collections import deque

TIMER_LAG_S = 1e-6  # or a sleep for what rounding has left of a wait would never end
CALLBACK_S = 1e-8  # by its own clock, as two callbacks never read the same time from a real one
MAX_CALLBACKS = 200_000  # at one instant; more is a busy loop, which would hang the run


class Handle:
    __slots__ = ("arguments", "callback", "context", "due_at")

    def __init__(self, callback, arguments, context=None, due_at=None):
        self.callback, self.arguments, self.due_at = callback, arguments, due_at
        self.context = contextvars.copy_context() if context is None else context

    def cancel(self):
        self.callback = self.arguments = None

    def cancelled(self):
        return self.callback is None

    def when(self):
        return self.due_at


class _Task(asyncio.Task):
    """Hashed by its number, so that a set of tasks has the same order in every run."""

    def __init__(self, work, number, **options):
        self._number = number
        super().__init__(work, **options)

    def __hash__(self):
        return self._number


class Loop(asyncio.AbstractEventLoop):
    """Callbacks delay nothing. While it is `frozen` they wait, as in a suspended machine."""

    def __init__(self, network, machine):
        self.machine = machine
        self.frozen = False
        self.failures = []  # what asyncio would have logged
        self._network = network
        self._uptime_s = network.random.uniform(100, 10_000)  # no two clocks may be compared
        self._ready = deque()
        self._turn_is_due = False
        self._watchers = {}  # by descriptor and "readable" or "writable"
        self._polling = set()
        self._task_numbers = itertools.count()

    def time(self):
        return self._network.now + self._uptime_s

    def call_soon(self, callback, *arguments, context=None):
        self._enqueue(handle := Handle(callback, arguments, context))
        return handle

    call_soon_threadsafe = call_soon

    def call_later(self, delay, callback, *arguments, context=None):
        return self.call_at(self.time() + delay, callback, *arguments, context=context)

    def call_at(self, when, callback, *arguments, context=None):
        handle = Handle(callback, arguments, context, when)
        due_at = max(when - self._uptime_s, self._network.now) + TIMER_LAG_S
        self._network.at(due_at, self._enqueue, handle)
        return handle

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coro, **options):
        return _Task(coro, next(self._task_numbers), loop=self, **options)

    def run_in_executor(self, executor, function, *arguments):
        return asyncio.wrap_future(self.machine.disk.submit(function, *arguments), loop=self)

    def add_reader(self, fd, callback, *arguments):
        self._watchers[fd, "readable"] = Handle(callback, arguments)
        self.notify(fd)

    def add_writer(self, fd, callback, *arguments):
        self._watchers[fd, "writable"] = Handle(callback, arguments)
        self.notify(fd)

    def remove_reader(self, fd):
        return self._watchers.pop((fd, "readable"), None) is not None

    def remove_writer(self, fd):
        return self._watchers.pop((fd, "writable"), None) is not None

    async def sock_recv(self, sock, size):
        await self._until(sock, "readable")
        return sock.recv(size)

    async def sock_sendall(self, sock, data):
        sock.send(data)

    async def sock_connect(self, sock, address):
        sock.connect_ex(address)
        await self._until(sock, "writable")
        sock.raise_pending_error()

    def get_debug(self):
        return False

    def is_closed(self):
        return False

    def call_exception_handler(self, context):
        self.failures.append((context["message"], context.get("exception")))

    def notify(self, fd):
        """That socket's state may have changed."""
        for key in (fd, "readable"), (fd, "writable"):
            if key not in self._polling and self._is_ready(key):
                self._polling.add(key)
                self.call_soon(self._poll, key)

    def thaw(self):
        self.frozen = False
        self._turn()

    def unwind(self):
        """Ends every task. One that was only collected would run its `finally` in a later run."""
        self.frozen = False
        while tasks := asyncio.all_tasks(self):
            for task in tasks:
                task.cancel()
            self._turn()

    def _is_ready(self, key):
        sock = self.machine.sockets.get(key[0]) if key in self._watchers else None
        return sock is not None and getattr(sock, key[1])

    def _poll(self, key):
        self._polling.remove(key)
        if self._is_ready(key):
            handle = self._watchers[key]
            handle.context.run(handle.callback, *handle.arguments)
            self.notify(key[0])

    async def _until(self, sock, state):
        key, ready = (sock.fileno(), state), asyncio.Event()
        self._watchers[key] = Handle(ready.set, ())
        self.notify(key[0])
        try:
            await ready.wait()
        finally:
            self._watchers.pop(key, None)

    def _enqueue(self, handle):
        if handle.callback is not None:
            self._ready.append(handle)
            if not self._turn_is_due:
                self._turn_is_due = True
                self._network.at(self._network.now, self._turn)

    def _turn(self):
        if self.frozen:
            return
        self._turn_is_due, ready = True, self._ready
        asyncio._set_running_loop(self)
        try:
            for _ in range(MAX_CALLBACKS):
                if not ready:
                    return
                if (handle := ready.popleft()).callback is not None:
                    self._uptime_s += CALLBACK_S
                    try:
                        handle.context.run(handle.callback, *handle.arguments)
                    except Exception as error:
                        self.failures.append(("a callback failed", error))
            raise AssertionError(f"{self.machine.name} is in a busy loop")
        finally:
            self._turn_is_due = False
            asyncio._set_running_loop(None)
