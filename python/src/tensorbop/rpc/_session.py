"""One connection of a server, and its calls, one after another.

One task reads the connection all the time, so it notices at once that a caller has gone. Each call's
handler has a task of its own, which also sends the responses.
"""

import asyncio
import contextlib
import socket
import ssl
import time
from collections.abc import AsyncGenerator, AsyncIterable, Mapping
from typing import Any

from .._errors import Code, Error
from .._frames import END_STREAM, ERROR, NOT_RUN, PING_METHOD, TRAILER
from ..wire import DecodeError
from ..wire.rpc_bop import CallHeader, TrailingMetadata
from . import _status
from ._context import Context, deadline_of
from ._host import Host, Route, log
from ._inbox import Inbox, decode_request
from ._link import Link
from ._methods import ClientStreamMethod, DuplexMethod, ServerStreamMethod, encode
from ._reader import Payload, Reader
from ._waiting import LoopWaiter

# During a call, a wait for the socket wakes this often to check that the caller's machine still answers.
_CHECK_INTERVAL = 2.0
# A connection that is not being read is checked this often for the caller's close.
_HANG_UP_INTERVAL = 0.05
# The seconds that a closing connection waits for its client: between calls, and during one.
_IDLE_LINGER, LINGER = 0.05, 1.0
_LONGEST_TIMER = 1e8


class Session:
    """Serves a connection, or with a `refusal` only sends that. Its `task` ends with the connection."""

    def __init__(self, host: Host, sock: socket.socket, peer: str, refusal: Error | None) -> None:
        self._host = host
        self._peer = peer
        self._certificate: Mapping[str, Any] | None = None
        self._reader = Reader(host.max_message_size, host.max_metadata_size, serving=True)
        self._link = Link(
            sock, self._reader, LoopWaiter(), self._patience, host.stall_timeout, host.write_timeout
        )
        self._idle_until = time.monotonic() + min(host.idle_timeout, host.stall_timeout)
        self._ready = False  # whether frames can be sent
        self._busy = False  # whether a call awaits its last frame
        self._closing = False
        self._final_status = refusal
        self._timer: asyncio.TimerHandle | None = None
        self._inbox: Inbox | None = None
        self._handler: asyncio.Task[None] | None = None
        self._no_handler = asyncio.Event()
        self._no_handler.set()
        self.task = asyncio.create_task(self._run())
        self.task.add_done_callback(lambda _: self._link.close())

    def stop(self) -> None:
        """Closes the connection if it has no call. Otherwise that happens when the call ends."""
        if not self._busy:
            self.end(_status.not_run("the server is shutting down"))

    def end(self, status: Error | None) -> None:
        """Cancels the handler, sends a status if the connection can take one, and closes it."""
        if not self._closing:
            self._begin_closing(status)
            self.task.cancel()

    def _begin_closing(self, status: Error | None) -> None:
        if self._closing:
            return
        self._closing, self._final_status = True, status
        self._disarm()
        if self._handler is not None:
            self._handler.cancel()

    async def _run(self) -> None:
        try:
            await self._serve()
        except asyncio.CancelledError:
            if not self._closing:
                raise
        except Error as fault:
            self._begin_closing(fault)
        except (OSError, EOFError) as fault:
            if isinstance(fault, TimeoutError) and fault.errno is None:
                problem = (
                    f"the call stalled for {self._host.stall_timeout:g} s; raise the server's stall_timeout"
                )
                self._begin_closing(Error(problem, Code.DEADLINE_EXCEEDED))
            elif isinstance(fault, ssl.SSLError) and not isinstance(fault, ssl.SSLEOFError):
                log.warning("TLS with %s failed: %s", self._peer, fault)
        except Exception:
            log.exception("the connection of %s failed", self._peer)
        finally:
            self._begin_closing(None)
        with contextlib.suppress(OSError):
            await self._send_final_status()

    async def _send_final_status(self) -> None:
        status, between_calls = self._final_status, self._reader.header_due
        expected = status is not None and (self._busy or between_calls or NOT_RUN in status.metadata)
        async with asyncio.timeout(LINGER):
            await asyncio.sleep(0)  # the cancelled handler leaves its wait for the socket
            if status and expected and self._ready and not self._link.torn:
                await self._link.send_frame(ERROR | END_STREAM, _status.encode(status))
            await self._link.linger(_IDLE_LINGER if between_calls and self._reader.is_empty() else LINGER)

    def _patience(self) -> float:
        if self._busy or self._closing or not self._ready:
            return min(_CHECK_INTERVAL, self._host.idle_timeout)
        if (left := self._idle_until - time.monotonic()) <= 0:
            raise _status.not_run("the connection was idle for too long")
        return min(left, _LONGEST_TIMER)

    async def _serve(self) -> None:
        await self._link.handshake()
        self._ready = True
        if self._final_status:
            raise self._final_status
        if isinstance(self._link.socket, ssl.SSLSocket):
            self._certificate = self._link.socket.getpeercert() or None
        while True:
            _, header, _ = await self._link.receive()
            await self._wait_unread(self._no_handler)
            self._busy = True
            await self._call(header)

    async def _call(self, data: Payload) -> None:
        """Reads a call to the end of its requests, and starts its handler on the way."""
        try:
            header = CallHeader.decode(data)
        except DecodeError as error:
            raise Error(f"the call header does not decode: {error.detail}", Code.INVALID_ARGUMENT) from None
        if (deadline := deadline_of(header)) is not None:
            if (left := deadline - time.time()) <= 0:
                raise _status.late(-left)
            if left < _LONGEST_TIMER:
                self._timer = asyncio.get_running_loop().call_later(left, lambda: self.end(_status.late()))
        if header.method_id == PING_METHOD:
            return await self._answer_unread(END_STREAM, b"")
        host = self._host
        try:
            route = host.route(header.method_id)
            if len(host.running) >= host.max_calls:
                problem = f"the server is running its limit of {host.max_calls} calls; raise max_calls"
                raise Error(problem, Code.RESOURCE_EXHAUSTED)
        except Error as refusal:
            return await self._answer_unread(ERROR | END_STREAM, _status.encode(refusal))
        context = Context(route.method, header, self._peer, self._certificate, host.stopping)
        host.running.add(context)
        try:
            denial = await self._admit(route, context)
        finally:
            if self._handler is None:
                host.running.discard(context)
        return await self._answer_unread(ERROR | END_STREAM, denial) if denial else None

    async def _admit(self, route: Route, context: Context) -> bytes | None:
        """Runs the checks, and returns the status of one that fails. Otherwise it reads the requests."""
        try:
            for check in self._host.checks:
                await check(context)
        except Exception as error:
            return _status.encode_failure(error, context)
        if self._closing:  # a check ignored its cancellation
            raise asyncio.CancelledError
        if isinstance(route.method, ClientStreamMethod | DuplexMethod):
            self._inbox = inbox = Inbox(route.method, self._host.decoder)
            self._start(route, context, inbox)
            await self._read_stream(inbox)
        else:
            self._start(route, context, await self._read_request())
        return None

    async def _receive(self, *, due: bool) -> tuple[int, Payload]:
        flags, payload, _ = await self._link.receive(due=due)
        if flags & ERROR:
            raise Error("the client cancelled the call", Code.CANCELLED)
        return flags, b"" if flags & TRAILER else payload

    async def _read_request(self) -> Payload:
        flags, request = await self._receive(due=True)
        if flags & TRAILER:
            raise Error("the call ended without a request", Code.INVALID_ARGUMENT)
        if not flags & END_STREAM:
            flags, more = await self._receive(due=True)
            if more or not flags & END_STREAM:
                raise Error("the method takes one request, and a second came", Code.UNIMPLEMENTED)
        return request

    async def _read_stream(self, inbox: Inbox) -> None:
        flags = 0
        while not flags & END_STREAM:
            await self._wait_unread(inbox.room)
            self._reader.discarding = inbox.closed
            flags, payload = await self._receive(due=False)
            if not inbox.closed and (payload or not flags & END_STREAM):
                inbox.put(payload)
        self._reader.discarding = False
        inbox.complete()

    async def _answer_unread(self, flags: int, payload: bytes) -> None:
        """Ends a call at once, and drops its requests as they come."""
        await self._link.send_frame(flags, payload)
        self._finish()
        self._reader.discarding = True
        while not self._reader.header_due:
            await self._receive(due=True)
        self._reader.discarding = False

    async def _wait_unread(self, event: asyncio.Event) -> None:
        """Waits without reading, which holds the caller back."""
        while not event.is_set():
            if self._link.has_hung_up():
                raise EOFError
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_HANG_UP_INTERVAL):
                    await event.wait()

    def _start(self, route: Route, context: Context, source: Payload | Inbox) -> None:
        def done(task: asyncio.Task[None]) -> None:
            self._host.running.discard(context)
            self._host.handlers.discard(task)
            self._handler = None
            self._no_handler.set()
            if self._busy:  # the handler raised CancelledError of its own accord
                self.end(Error("the handler was cancelled", Code.CANCELLED))

        self._no_handler.clear()
        self._handler = asyncio.create_task(self._handle(route, context, source), name=str(route.method))
        self._handler.add_done_callback(done)
        self._host.handlers.add(self._handler)

    async def _handle(self, route: Route, context: Context, source: Payload | Inbox) -> None:
        method, handler = route
        try:
            request = (
                source if isinstance(source, Inbox) else decode_request(method, source, self._host.decoder)
            )
            if isinstance(method, ServerStreamMethod | DuplexMethod):
                await self._send_stream(handler(request, context), context)
                flags, payload = END_STREAM, b""
            else:
                flags, payload = END_STREAM, encode(method, await handler(request, context), method.response)
            if context.trailer:
                trailer = TrailingMetadata(metadata=context.trailer).encode()
                if not isinstance(method, ServerStreamMethod | DuplexMethod):
                    await self._send(0, payload)
                flags, payload = TRAILER | END_STREAM, trailer
        except Exception as error:
            flags, payload = ERROR | END_STREAM, _status.encode_failure(error, context)
        await self._send(flags, payload)
        self._finish()

    async def _send_stream(self, responses: object, context: Context) -> None:
        method = context.method
        if not isinstance(responses, AsyncIterable):
            if asyncio.iscoroutine(responses):
                await responses  # an `async def` that has no `yield` may still raise a status
            raise TypeError(f"the handler of {method} must be an async generator")
        try:
            async for response in responses:
                await self._send(0, encode(method, response, method.response), context._take_cursor())
        finally:
            if isinstance(responses, AsyncGenerator):
                await responses.aclose()

    async def _send(self, flags: int, payload: bytes, cursor: int | None = None) -> None:
        """Sends a frame of the handler's, or cancels the handler if its call is over."""
        if not self._closing:
            try:
                return await self._link.send_frame(flags, payload, cursor)
            except OSError as fault:
                if isinstance(fault, TimeoutError) and fault.errno is None:
                    log.warning(
                        "%s read nothing for %g s; raise write_timeout", self._peer, self._host.write_timeout
                    )
                self.end(None)
        raise asyncio.CancelledError

    def _finish(self) -> None:
        self._busy = False
        self._idle_until = time.monotonic() + self._host.idle_timeout
        self._disarm()
        if self._host.stopping.is_set():
            self.stop()

    def _disarm(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._inbox is not None:
            self._inbox.close()
        self._timer = self._inbox = None
