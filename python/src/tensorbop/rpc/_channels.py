"""The way to a server, which generated clients make their calls through."""

import functools
import ssl
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Self, Unpack

from .._call import Settings, credentials
from .._transport import Transport
from .._types import limit
from ..wire import Decoder
from ._client_call import ClientCall, Shared
from ._methods import ClientStreamMethod, DuplexMethod, Req, Requests, Res, ServerStreamMethod, UnaryMethod
from ._options import CallOptions
from ._streams import AsyncStream, Stream
from ._waiting import LoopWaiter, ThreadWaiter, run


class _Channel:
    def __init__(
        self,
        url: str,
        *,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
        metadata: Mapping[str, str] | None = None,
        stall_timeout: float = 30.0,
        max_message_size: int = 64 << 20,
        max_metadata_size: int = 64 << 10,
        decoder: Decoder | None = None,
    ) -> None:
        """Takes the settings. The first call connects. A limit of 0 means none.

        Args:
            url: "tcp://host:port", "tls://host:port" or "unix:///path".
            token: A bearer token to send with every call. Without TLS, anyone on the path can read it.
            tls: The roots and client certificate for "tls://". The default trusts the system's roots.
            metadata: Is sent with every call.
            stall_timeout: The seconds for a handshake, and for each 64 KiB of a response that has begun.
            max_message_size: The most bytes to accept in a response.
            max_metadata_size: The most bytes to accept in a trailer or an error.
            decoder: The limits and settings for decoding responses.
        """
        limits = limit(stall_timeout, "stall_timeout"), limit(max_message_size, "max_message_size")
        settings = Settings(Transport(url, tls), {**(metadata or {}), **credentials(token)}, *limits)
        self._shared = Shared(settings, limit(max_metadata_size, "max_metadata_size"), decoder)
        self._close_idle = weakref.finalize(self, settings.transport.close)
        self._again = functools.partial(
            type(self),
            url,
            tls=tls,
            metadata=settings.metadata,
            stall_timeout=stall_timeout,
            max_message_size=max_message_size,
            max_metadata_size=max_metadata_size,
            decoder=decoder,
        )

    def __reduce__(self) -> tuple[Callable[[], "_Channel"], tuple[()]]:
        """Pickles the arguments without the connections, for a spawned worker."""
        return self._again, ()

    def __repr__(self) -> str:
        return f"<tensorbop.rpc.{type(self).__name__} {self._shared.settings.transport.url}>"

    def close(self) -> None:
        """Cancels the running calls and closes the connections."""
        self._close_idle()
        self._shared.closing.cancel()


class Channel(_Channel):
    """Carries the calls of blocking clients to one server, and reuses its connections.

    Threads may share a Channel, and so may processes forked from its owner: each running call has a
    connection to itself.
    """

    def unary(self, method: UnaryMethod[Req, Res], request: Req, **options: Unpack[CallOptions]) -> Res:
        """Returns the response to a request."""
        return run(ClientCall(self._shared, ThreadWaiter(), method, request, options).result())

    def server_stream(
        self, method: ServerStreamMethod[Req, Res], request: Req, **options: Unpack[CallOptions]
    ) -> Stream[Res]:
        """Returns the responses to a request."""
        return Stream(ClientCall(self._shared, ThreadWaiter(), method, request, options), self)

    def client_stream(
        self, method: ClientStreamMethod[Req, Res], requests: Iterable[Req], **options: Unpack[CallOptions]
    ) -> Res:
        """Sends requests, which it takes in the caller's thread, until they end or the server answers."""
        return run(ClientCall(self._shared, ThreadWaiter(), method, requests, options).result())

    def duplex(
        self, method: DuplexMethod[Req, Res], requests: Iterable[Req], **options: Unpack[CallOptions]
    ) -> Stream[Res]:
        """Returns the responses. Another thread takes the requests, so their iterator may block."""
        return Stream(ClientCall(self._shared, ThreadWaiter(), method, requests, options), self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncChannel(_Channel):
    """Carries the calls of asyncio clients to one server, and reuses its connections.

    It belongs to no event loop, and each running call has a connection to itself. Cancelling a task
    cancels the call that it awaits.
    """

    async def unary(self, method: UnaryMethod[Req, Res], request: Req, **options: Unpack[CallOptions]) -> Res:
        """Returns the response to a request."""
        return await ClientCall(self._shared, LoopWaiter(), method, request, options).result()

    def server_stream(
        self, method: ServerStreamMethod[Req, Res], request: Req, **options: Unpack[CallOptions]
    ) -> AsyncStream[Res]:
        """Returns the responses to a request."""
        return AsyncStream(ClientCall(self._shared, LoopWaiter(), method, request, options), self)

    async def client_stream(
        self, method: ClientStreamMethod[Req, Res], requests: Requests[Req], **options: Unpack[CallOptions]
    ) -> Res:
        """Sends requests, which another task takes, until they end or the server answers."""
        return await ClientCall(self._shared, LoopWaiter(), method, requests, options).result()

    def duplex(
        self, method: DuplexMethod[Req, Res], requests: Requests[Req], **options: Unpack[CallOptions]
    ) -> AsyncStream[Res]:
        """Returns the responses. Another task takes the requests."""
        return AsyncStream(ClientCall(self._shared, LoopWaiter(), method, requests, options), self)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
