"""The asyncio server."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Self

from .._errors import Code, Error
from .._types import limit, not_negative
from ..wire import Decoder
from ._context import Context
from ._host import Host, check_token
from ._listener import Listener
from ._methods import Service
from ._session import LINGER, Session

# The most connections over the limit that are told so at one time. Further ones are closed unanswered.
_MAX_REFUSED = 64


class Server:
    """Serves generated services on any number of listeners, in one event loop.

    A handler is cancelled when its caller cancels or goes away, or its deadline passes. It raises a
    `tensorbop.Error` to choose a status. Any other exception is logged to "tensorbop.rpc", and the
    caller gets INTERNAL. Leaving `async with` closes the server. A limit of 0 means none.

    Args:
        services: Instances of subclasses of the generated servers.
        tokens: The bearer tokens that may call, each with its `Context.identity`. By default anyone may.
        check: Is awaited before each call's request is read, and raises an `Error` to refuse the call.
        max_message_size: The most bytes of a request.
        max_metadata_size: The most bytes of a call's header.
        max_connections: The most open connections.
        max_calls: The most running calls.
        stall_timeout: The seconds for a handshake, a call's header, or each 64 KiB of a request.
        idle_timeout: The seconds that a connection may have no call.
        write_timeout: The seconds that a caller may leave responses unread.
        decoder: The limits and settings for decoding requests.
    """

    def __init__(
        self,
        *services: Service,
        tokens: Mapping[str, str] | None = None,
        check: Callable[[Context], Awaitable[None]] | None = None,
        max_message_size: int = 64 << 20,
        max_metadata_size: int = 64 << 10,
        max_connections: int = 16384,
        max_calls: int = 8192,
        stall_timeout: float = 30.0,
        idle_timeout: float = 300.0,
        write_timeout: float = 300.0,
        decoder: Decoder | None = None,
    ) -> None:
        checks = (None if tokens is None else check_token(tokens), check)
        self._host = Host(
            max_message_size=limit(max_message_size, "max_message_size"),
            max_metadata_size=limit(max_metadata_size, "max_metadata_size"),
            max_calls=limit(max_calls, "max_calls"),
            stall_timeout=limit(stall_timeout, "stall_timeout"),
            idle_timeout=limit(idle_timeout, "idle_timeout"),
            write_timeout=limit(write_timeout, "write_timeout"),
            decoder=decoder,
            checks=[each for each in checks if each is not None],
        )
        for service in services:
            self._host.add(service)
        self._max_connections = limit(max_connections, "max_connections")
        self._listeners: list[Listener] = []
        self._sessions: set[Session] = set()
        self._refused: set[Session] = set()
        self._closed = asyncio.Event()

    async def listen(self, url: str, *, tls: ssl.SSLContext | None = None) -> str:
        """Starts serving at a URL, and returns it with the port that was chosen for port 0.

        Args:
            url: "tcp://host:port", "tls://host:port" or "unix:///path".
            tls: The certificate for "tls://". Set its `verify_mode` and its roots for mutual TLS.
        """
        if self._host.stopping.is_set():
            raise ValueError("the server is closed")
        self._listeners.append(Listener(url, tls, self._serve))
        return self._listeners[-1].url

    def _serve(self, sock: socket.socket, peer: str) -> None:
        group, refusal = self._sessions, None
        if len(self._sessions) >= self._max_connections:
            if len(self._refused) >= _MAX_REFUSED:
                sock.close()
                return
            problem = (
                f"the server has its limit of {self._max_connections} connections; raise max_connections"
            )
            group, refusal = self._refused, Error(problem, Code.RESOURCE_EXHAUSTED)
        session = Session(self._host, sock, peer, refusal)
        group.add(session)
        session.task.add_done_callback(lambda _: group.discard(session))

    async def close(self, grace: float = 0) -> None:
        """Stops listening, and refuses new calls in a way that lets clients repeat them.

        Running calls get `grace` seconds to finish. Those that remain are cancelled, and fail with
        UNAVAILABLE. A handler that ignores its cancellation is left running after a second.
        """
        not_negative(grace, "grace")
        self._host.stopping.set()
        while self._listeners:
            self._listeners.pop().close()
        sessions = [*self._sessions, *self._refused]
        for session in sessions:
            session.stop()
        try:
            await _wait((session.task for session in sessions), grace)
        finally:
            for session in sessions:
                session.end(Error("the server stopped before the call ended", Code.UNAVAILABLE))
            try:
                await _wait(self._host.handlers, LINGER)
                await _wait((session.task for session in sessions), 2 * LINGER)
            finally:
                self._closed.set()

    async def wait_closed(self) -> None:
        """Waits until `close` has finished."""
        await self._closed.wait()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


async def _wait(tasks: Iterable[asyncio.Task[None]], timeout: float) -> None:
    if pending := list(tasks):
        await asyncio.wait(pending, timeout=timeout)
