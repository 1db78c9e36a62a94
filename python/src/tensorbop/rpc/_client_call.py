"""A call of any type, from a blocking or an asyncio client."""

import ssl
import threading
import time
from collections.abc import AsyncIterable, Iterable
from dataclasses import dataclass, field
from typing import Any, Generic

from .. import _backoff, _frames
from .._call import CHECK_INTERVAL, RESTART_PAUSES, BaseCall, Deadline, Settings
from .._errors import Code, Error, UnavailableError
from .._frames import END_STREAM, ERROR, NOT_RUN, TRAILER
from .._types import unsigned
from ..wire import Decoder
from ..wire.rpc_bop import CallHeader, TrailingMetadata
from ._link import Link
from ._methods import ClientStreamMethod, DuplexMethod, Method, Res, UnaryMethod, encode
from ._options import CallOptions, Canceller
from ._reader import Frame, FrameError, Reader
from ._waiting import ThreadWaiter, Waiter

_PING = CallHeader(method_id=_frames.PING_METHOD).encode() + _frames.END
_LINK_FAULTS = (OSError, EOFError, FrameError)
# A call that has lasted so many seconds starts counting its attempts anew.
_LONG_ATTEMPT = 60


@dataclass
class Shared:
    """What all calls of a channel share."""

    settings: Settings
    max_metadata_size: float
    decoder: Decoder | None
    closing: Canceller = field(default_factory=Canceller)
    # Whether the server has shown that it keeps a connection open after a call.
    keeps_connections: bool = False
    # Whether the port has been asked if it speaks HTTP, and does not.
    probed: bool = False


class ClientCall(BaseCall, Generic[Res]):
    """A call that starts at the first `receive`. Any thread may call `abort` and `close`.

    Attributes:
        cursor: The position after the last response, or None if that had no cursor.
    """

    def __init__(
        self, shared: Shared, waiter: Waiter, method: Method[Any, Res], request: object, options: CallOptions
    ) -> None:
        if unknown := options.keys() - CallOptions.__optional_keys__:
            known = ", ".join(CallOptions.__annotations__)
            raise TypeError(f"{method} has no option {min(unknown)!r}; the options are {known}")
        settings = shared.settings
        if metadata := options.get("metadata"):
            settings = settings._replace(metadata={**settings.metadata, **metadata})
        super().__init__(settings, Deadline(options.get("timeout")))
        self._shared = shared
        self._waiter = waiter
        self._method = method
        self._options = options
        self._request: bytes | None = None
        self._requests: Iterable[object] | AsyncIterable[object] = ()
        if not isinstance(method, ClientStreamMethod | DuplexMethod):
            self._request = encode(method, request, method.request)
        elif options.get("retry"):
            raise ValueError(f"{method} takes a stream of requests, which retry cannot send again")
        elif isinstance(request, Iterable if isinstance(waiter, ThreadWaiter) else Iterable | AsyncIterable):
            self._requests = request
        else:
            raise TypeError(f"{method} needs an iterable of requests, not {type(request).__name__}")
        self.cursor: int | None = unsigned(options.get("cursor") or 0, "cursor")
        trailer = options.get("trailer")
        self.trailer = {} if trailer is None else trailer
        self._response_due = isinstance(method, UnaryMethod | ClientStreamMethod)
        self._cancellers = [each for each in (shared.closing, options.get("canceller")) if each]
        self._lock = threading.RLock()
        self._link: Link | None = None
        self._failure: BaseException | None = None
        self._ended = False
        self._attempts = 0
        self._attempt_start = 0.0
        # Of the present attempt: whether a handler may have seen it, and whether its requests have all gone.
        self._may_have_run = self._sent = False

    async def result(self) -> Res:
        """Returns the only response."""
        response = await self.receive()
        self._options = self._options | {"retry": False}
        if response is None or await self.receive() is not None:
            self.close()
            raise self.corrupt(f"{self._method} has one response, and the server sent none or several")
        return response

    async def receive(self) -> Res | None:
        """Returns the next response, or None after the last."""
        try:
            while not self._ended:
                if self._failure is not None:
                    raise self._failure
                try:
                    self._time_left()
                    link = self._link or await self._open()
                    return self._take(link.reader.pop() or await link.receive())
                except (*_LINK_FAULTS, UnavailableError) as fault:
                    if self._failure is None:
                        await self._prepare_to_repeat(fault)
        except BaseException as error:
            if isinstance(error, Exception):
                self.abort(error)
            self.close()
            raise
        return None

    def _take(self, frame: Frame) -> Res | None:
        flags, payload, cursor = frame
        self._settings.transport.answered = True
        if flags & ERROR:
            self.status = self._decode_error(payload)
            raise self.status
        response = None
        if flags & TRAILER:
            self.trailer.update(TrailingMetadata.decode(payload).metadata or {})
        elif payload or self._response_due or not flags & END_STREAM:
            response = self._method.response.decode(payload, self._shared.decoder)
            self.cursor, self._response_due, self._attempts = cursor, False, 0
        if flags & END_STREAM:
            self._end()
        return response

    async def _open(self) -> Link:
        """Sends the header and the request, or starts sending the requests."""
        self._may_have_run = self._sent = False
        self._attempt_start = time.monotonic()
        header = self._header(self._method.id, self.cursor or 0)
        for canceller in self._cancellers:
            canceller._add(self._cancel)
        link = await self._reuse_connection() or await self._connect()
        if self._request is not None:
            try:
                await link.send_frame(END_STREAM, self._request, before=header)
                self._may_have_run = self._sent = True
            except (ConnectionError, ssl.SSLError):
                pass  # A server that refuses a large request says why before it closes.
        else:
            await link.send(header)
            self._may_have_run = True
            if isinstance(self._waiter, ThreadWaiter) and self._response_due:
                await self._send_requests(link, watching=True)
            else:
                self._waiter.start(self._send_requests(link, watching=False))
        if not self._settings.transport.answered and not self._shared.probed:
            await self._check_scheme(link)
        return link

    async def _reuse_connection(self) -> Link | None:
        """Returns an idle connection that has been checked, as a call that meets a close may have run."""
        while self._failure is None and (sock := self._settings.transport.take()):
            self._socket = sock
            link = self._adopt()
            try:
                trusted = self._shared.keeps_connections and self._request is not None
                if not await link.has_input() and (trusted or await self._answers_ping(link)):
                    return link
            except _LINK_FAULTS:
                pass
            self._drop_link()
        return None

    async def _answers_ping(self, link: Link) -> bool:
        """Pings twice if the server does not know the method, as it may close after an error."""
        for _ in range(2):
            await link.send(_PING)
            flags, payload, _ = await link.receive(due=True)
            if not flags & END_STREAM:
                return False
            if not flags & ERROR:
                break
            if self._decode_error(payload).code not in (Code.NOT_FOUND, Code.UNIMPLEMENTED):
                return False
        self._shared.keeps_connections = True
        return True

    async def _connect(self) -> Link:
        self._patience()
        self._socket = await self._waiter.offload(self._dial)
        link = self._adopt()
        await link.handshake()
        return link

    def _adopt(self) -> Link:
        assert self._socket is not None
        reader = Reader(self._settings.max_message_size, self._shared.max_metadata_size, serving=False)
        self._link = link = Link(self._socket, reader, self._waiter, self._patience, self._stall)
        return link

    async def _check_scheme(self, link: Link) -> None:
        """Raises an error if the port speaks HTTP, whose servers are silent until a line ends."""
        if link.reader.is_empty() and not await link.has_input(CHECK_INTERVAL):
            transport, timeout = self._settings.transport, min(self._time_left(), 1)
            if await self._waiter.offload(lambda: transport.speaks_http(timeout)):
                raise self._http_port()
            self._shared.probed = True
        elif link.reader.starts_with(b"HTTP/"):
            raise self._http_port()

    async def _send_requests(self, link: Link, *, watching: bool) -> None:
        """Sends the requests. If `watching`, nobody else reads, so it stops at an early answer."""

        async def send(flags: int, payload: bytes) -> bool:
            try:
                await link.send_frame(flags, payload)
                self._sent = bool(flags)
                return not (watching and not flags and await link.has_input())
            except OSError:
                return False  # The receiver says why: the server may have sent a status before it closed.

        method, requests = self._method, self._requests
        try:
            if isinstance(requests, Iterable):
                for request in requests:
                    if not await send(0, encode(method, request, method.request)):
                        return
            else:
                async for request in requests:
                    if not await send(0, encode(method, request, method.request)):
                        return
            await send(END_STREAM, b"")
        except Exception as error:
            self.abort(error)
        except BaseException:
            self._cancel()
            raise

    async def _prepare_to_repeat(self, fault: Exception) -> None:
        """Waits before another attempt, or raises the error that ends the call."""
        error = self._explain(fault)
        if time.monotonic() - self._attempt_start > _LONG_ATTEMPT:
            self._attempts = 0
        pause = RESTART_PAUSES[self._attempts] if self._attempts < len(RESTART_PAUSES) else None
        if pause is None or pause >= self._deadline.left() or not self._may_repeat(fault, error):
            if error is fault:
                raise error
            raise error from fault
        self._drop_link()
        self._attempts += 1
        await self._waiter.sleep(_backoff.jitter(pause))

    def _explain(self, fault: Exception) -> Error:
        if isinstance(fault, FrameError):
            if fault.code == Code.RESOURCE_EXHAUSTED:
                return Error(f"{self.url}: {fault.detail}", fault.code)
            return self.corrupt(f"{fault.detail}; is this a Bebop server?")
        if isinstance(fault, OSError):
            return self._broken(fault)
        if isinstance(fault, Error):
            return fault
        return self._cut_short() if self._settings.transport.answered else self._unanswered()

    def _may_repeat(self, fault: Exception, error: Error) -> bool:
        if error.code != Code.UNAVAILABLE or self.cursor is None:
            return False
        if isinstance(fault, Error):
            return (
                fault is self.status
                and self._request is not None
                and (NOT_RUN in fault.metadata or self._options.get("retry", False))
            )
        if isinstance(fault, ssl.SSLError) and not isinstance(fault, ssl.SSLEOFError):
            return False  # such as a certificate that is not trusted
        away = isinstance(
            fault, ConnectionError | FileNotFoundError | BlockingIOError | ssl.SSLEOFError | EOFError
        )
        return (away and not self._may_have_run) or self._options.get("retry", False)

    def _patience(self) -> float:
        if self._failure is not None or self._ended:
            raise ConnectionAbortedError  # which `receive` replaces by the failure
        return min(self._time_left(), CHECK_INTERVAL)

    def _cancel(self) -> None:
        self.abort(Error(f"{self.url}: the call was cancelled", Code.CANCELLED))

    def abort(self, error: BaseException) -> None:
        """Makes the call fail with an error, unless it has ended or failed."""
        with self._lock:
            if self._failure is None and not self._ended:
                self._failure = error
                if self._link is not None:
                    self._link.interrupt(reset=not self._sent)

    def close(self) -> None:
        """Cancels the call if it is running, and frees what it holds."""
        if not self._ended:
            self._cancel()
            self._waiter.call(self._release)

    def _end(self) -> None:
        with self._lock:
            if self._failure is not None:
                raise self._failure
            self._ended = True
            if (link := self._link) is not None and self._sent and link.reader.is_empty():
                self._link = self._socket = None
                self._settings.transport.keep(link.socket)
        self._release()

    def _release(self) -> None:
        for canceller in self._cancellers:
            canceller._calls.discard(self._cancel)
        self._waiter.stop()
        self._drop_link()

    def _drop_link(self) -> None:
        with self._lock:
            link, self._link, self._socket = self._link, None, None
        if link is not None:
            link.close(reset=self._may_have_run and not self._sent)
