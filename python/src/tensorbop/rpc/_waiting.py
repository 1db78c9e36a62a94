"""The two ways to wait for a socket: by blocking the thread, and in asyncio's loop.

Calls are written once, as coroutines that wait only through a Waiter. With a ThreadWaiter such a
coroutine never suspends, so `run` takes it to its end without an event loop.
"""

import asyncio
import contextlib
import contextvars
import select
import socket
import sys
import threading
import time
from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

# A connection whose socket is always ready lets the loop's other tasks run after so many seconds.
_TURN = 0.002


class Waiter(Protocol):
    """How one call, or one connection of a server, waits."""

    async def ready(self, sock: socket.socket, writing: bool, timeout: float) -> bool:
        """Waits until a socket may be ready, and returns False if the timeout passed instead."""

    async def sleep(self, seconds: float) -> None: ...

    async def take_turns(self) -> None:
        """Lets other work run, if it has had to wait."""

    async def offload(self, blocking: Callable[[], T]) -> T:
        """Calls a function that blocks. If the caller has left by then, a socket it returns is closed."""

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        """Runs a coroutine beside the caller."""

    def release(self) -> None:
        """Ends the waits for the socket, which is about to be closed."""

    def stop(self) -> None:
        """Cancels what `start` began, where that is possible."""

    def call(self, function: Callable[[], None]) -> None:
        """Calls a function, now or soon, in a thread that may call `release` and `stop`."""


def run(work: Coroutine[Any, Any, T]) -> T:
    """Returns the result of a coroutine that waits through a ThreadWaiter."""
    try:
        work.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    work.close()
    raise RuntimeError("a blocking call waited for asyncio")


class ThreadWaiter:
    """Blocks. Another thread ends a wait by shutting the socket down."""

    async def ready(self, sock: socket.socket, writing: bool, timeout: float) -> bool:
        if (descriptor := sock.fileno()) < 0:
            return True
        if sys.platform == "win32":
            one = [descriptor]
            return any(select.select([] if writing else one, one if writing else [], one, timeout))
        poll = select.poll()
        poll.register(descriptor, select.POLLOUT if writing else select.POLLIN)
        return bool(poll.poll(timeout * 1000))

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def take_turns(self) -> None:
        pass

    async def offload(self, blocking: Callable[[], T]) -> T:
        return blocking()

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        context = contextvars.copy_context()
        threading.Thread(target=context.run, args=(run, work), name="tensorbop requests", daemon=True).start()

    def release(self) -> None:
        pass

    def stop(self) -> None:
        pass

    def call(self, function: Callable[[], None]) -> None:
        function()


class LoopWaiter:
    """Waits in the running event loop, which must have `add_reader`."""

    def __init__(self) -> None:
        # The wait for reading and the wait for writing, each with its file descriptor.
        self._waits: dict[bool, tuple[int, asyncio.Future[bool]]] = {}
        self._turn_end = time.monotonic() + _TURN
        self._task: asyncio.Task[None] | None = None

    async def ready(self, sock: socket.socket, writing: bool, timeout: float) -> bool:
        if writing in self._waits:  # TLS had to read in order to write, or the reverse
            await asyncio.sleep(_TURN)
            return True
        loop = asyncio.get_running_loop()
        future: asyncio.Future[bool] = loop.create_future()
        (loop.add_writer if writing else loop.add_reader)(sock.fileno(), _settle, future, True)
        self._waits[writing] = sock.fileno(), future
        timer = loop.call_later(timeout, _settle, future, False)
        try:
            return await future
        finally:
            timer.cancel()
            if writing in self._waits and self._waits[writing][1] is future:
                self._end_wait(writing)
            self._turn_end = time.monotonic() + _TURN

    def _end_wait(self, writing: bool) -> None:
        descriptor, future = self._waits.pop(writing)
        if not (loop := future.get_loop()).is_closed():
            (loop.remove_writer if writing else loop.remove_reader)(descriptor)
            _settle(future, True)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def take_turns(self) -> None:
        if time.monotonic() > self._turn_end:
            await asyncio.sleep(0)
            self._turn_end = time.monotonic() + _TURN

    async def offload(self, blocking: Callable[[], T]) -> T:
        # Not in the loop's executor, where a model's jobs could hold the call up past its deadline.
        loop = asyncio.get_running_loop()
        future: asyncio.Future[T] = loop.create_future()

        def deliver(result: T | Exception) -> None:
            if future.cancelled():
                _close(result)
            elif isinstance(result, Exception):
                future.set_exception(result)
            else:
                future.set_result(result)

        def work() -> None:
            result: T | Exception
            try:
                result = blocking()
            except Exception as error:
                result = error
            try:
                loop.call_soon_threadsafe(deliver, result)
            except RuntimeError:  # the loop has been closed
                _close(result)

        threading.Thread(target=work, name="tensorbop dialer", daemon=True).start()
        try:
            return await future
        except asyncio.CancelledError:
            if not future.cancelled() and not future.exception():
                _close(future.result())
            raise

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        self._task = asyncio.create_task(work)

    def release(self) -> None:
        for writing in list(self._waits):
            self._end_wait(writing)

    def stop(self) -> None:
        if self._task is not None and not self._task.get_loop().is_closed():
            self._task.cancel()

    def call(self, function: Callable[[], None]) -> None:
        pending = [self._task, *(future for _, future in list(self._waits.values()))]
        loop = next((each.get_loop() for each in pending if each is not None), None)
        with contextlib.suppress(RuntimeError):  # no loop runs in this thread
            loop = None if loop is asyncio.get_running_loop() else loop
        if loop is not None and loop.is_running():
            loop.call_soon_threadsafe(function)
        else:
            function()


def _settle(future: asyncio.Future[bool], ready: bool) -> None:
    if not future.done():
        future.set_result(ready)


def _close(result: object) -> None:
    if isinstance(result, socket.socket):
        result.close()
