"""One call on a connection: its request, and the frames of its reply."""

import errno
import math
import socket
import ssl
import time
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Self, TypeVar

from . import _backoff, _frames, _liveness
from ._errors import Code, CorruptError, DeadlineError, Error, UnavailableError, from_status
from ._frames import COMPRESSED, CURSOR, END_STREAM, ERROR, FRAME, NOT_RUN, TRAILER
from ._transport import Transport, clear_tls_errors
from .wire import DecodeError, Timestamp
from .wire.rpc_bop import CallHeader, RpcError

A = TypeVar("A")
R = TypeVar("R")

# Reads of heads fetch this much, so that a small reply takes one system call. It is all of a
# large payload that is copied; the rest goes from the socket to its place.
_READ_AHEAD = 4096
# A timeout of more seconds than this counts as none.
_FOREVER = 1e8
# A wait for the socket wakes this often, to check that the server's machine still answers.
CHECK_INTERVAL = 0.5
# The pauses before the further attempts to reach a server that is restarting.
RESTART_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8)
# What a server of v0.1.0, which sends no reasons, says in place of "rpc.deadline".
_RELEASED_DEADLINE_DETAILS = ("the deadline has passed", "context deadline exceeded")
# OpenSSL's reasons for an answer that is no TLS record.
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE")


class Settings(NamedTuple):
    """What all calls of a client share."""

    transport: Transport
    metadata: Mapping[str, str]
    stall: float
    max_message_size: float


class Deadline:
    """The moment at which a call fails, through all its attempts."""

    def __init__(self, timeout: float | None) -> None:
        if timeout is not None and math.isnan(timeout):
            raise ValueError("timeout is NaN")
        self.timeout = math.inf if timeout is None or timeout > _FOREVER else max(timeout, 0)
        self._end = time.monotonic() + self.timeout

    def left(self) -> float:
        return self._end - time.monotonic()

    def timestamp(self) -> Timestamp | None:
        if self.timeout == math.inf:
            return None
        return Timestamp(*divmod(time.time_ns() + int(self.left() * 1e9), 10**9))


class BaseCall:
    """What every client's call has: its header, and the errors that explain how it failed.

    Attributes:
        status: The error that the server ended the call with, as opposed to one found here.
    """

    def __init__(self, settings: Settings, deadline: Deadline) -> None:
        self._settings = settings
        self._deadline = deadline
        self.url = settings.transport.url
        self.status: Error | None = None
        self._socket: socket.socket | None = None
        self._stall = settings.stall

    def corrupt(self, problem: str) -> CorruptError:
        return CorruptError(f"{self.url}: {problem}")

    def _header(self, method: int, cursor: int) -> bytes:
        if self._settings.transport.closed:
            raise ValueError(f"{self.url}: the client is closed")
        return CallHeader(
            method_id=method,
            deadline=self._deadline.timestamp(),
            metadata=dict(self._settings.metadata) or None,
            cursor=cursor or None,
        ).encode()

    def _dial(self) -> socket.socket:
        return self._settings.transport.dial(min(self._time_left(), self._stall, _liveness.LIMIT))

    def _unanswered(self) -> Error:
        return UnavailableError(
            f"{self.url}: the server closed the connection unanswered; does it expect TLS?"
        )

    def _time_left(self) -> float:
        if (left := self._deadline.left()) <= 0:
            raise self._late()
        return left

    def _http_port(self) -> Error:
        return UnavailableError(
            f"{self.url}: this port speaks HTTP, which this client does not; give the TensorStore server's"
            " tcp:// or tls:// address, such as that of `tensorbop serve --listen tcp://HOST:7000`"
        )

    def _late(self) -> Error:
        # Else calls with short timeouts would each find another dead connection in the pool.
        if self._socket is not None and _liveness.may_be_dead(self._socket):
            self._settings.transport.drop_idle()
        return DeadlineError(
            f"{self.url}: the call took more than its timeout of {self._deadline.timeout:g} s"
        )

    def _cut_short(self) -> Error:
        if self._deadline.left() <= 0:
            return self._late()
        return UnavailableError(f"{self.url}: the reply is truncated: the connection closed before its end")

    def _broken(self, error: OSError) -> Error:
        clear_tls_errors(self._socket)
        if self._deadline.left() <= 0:
            return self._late()
        if _is_stall(error):
            return UnavailableError(
                f"{self.url}: the server was silent for {self._stall:g} s; raise stall_timeout"
            )
        if error.errno == errno.ETIMEDOUT and self._socket is not None:
            self._settings.transport.drop_idle()
            return UnavailableError(
                f"{self.url}: the connection is dead: the server's machine does not answer"
            )
        if getattr(error, "reason", None) in _NOT_TLS and not self._settings.transport.answered:
            return UnavailableError(f"{self.url}: the server does not speak TLS; try tcp:// ({error})")
        return UnavailableError(f"{self.url}: {error}")

    def _decode_error(self, payload: bytes | memoryview) -> Error:
        try:
            status = RpcError.decode(payload)
        except DecodeError as fault:
            raise self.corrupt(f"the server's error is malformed: {fault.detail}") from None
        detail = (
            (status.detail or "the call failed").encode(errors="surrogateescape").decode(errors="replace")
        )
        metadata = status.metadata or {}
        error = from_status(int(status.code or 0), f"{self.url}: {detail}", metadata)
        if "rpc.wrong-scheme" in error.reasons:
            return self._http_port()  # in place of the URL that the server suggests
        expired = "rpc.deadline" in error.reasons if error.reasons else detail in _RELEASED_DEADLINE_DETAILS
        if (
            expired
            and error.code == Code.DEADLINE_EXCEEDED
            and 1 < (left := self._deadline.left()) < math.inf
        ):
            hint = f"the call has {left:.0f} s left by the client's clock"
            detail = f"{self.url}: {detail}, but {hint}: the clocks of client and server probably differ"
            return from_status(error.code, detail, metadata)
        return error


class Call(BaseCall):
    """A call of TensorStore. Leaving its `with` block before the reply's end cancels it.

    For each message, call `next`, then `read` or `read_into` for all its bytes, then `cursor`.
    """

    def __init__(self, settings: Settings, deadline: Deadline) -> None:
        super().__init__(settings, deadline)
        self._ahead = b""
        self._flags = 0
        self._ended = False
        self._may_be_http = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        sock, self._socket = self._socket, None
        if sock is None:
            return
        if self._ended and not self._ahead:
            self._settings.transport.keep(sock)
        else:
            sock.close()

    def start(self, method: int, request: bytes, *, cursor: int = 0, slow_start: bool = False) -> None:
        """Sends the request and waits for the reply to begin: with `slow_start`, past the stall limit."""
        opening = [self._header(method, cursor) + FRAME.pack(len(request), END_STREAM, 0) + request]
        # No method with one request changes anything, so the request may be sent twice.
        if self._try_idle_connection(opening, slow_start):
            return
        for pause in () if cursor else RESTART_PAUSES:  # a pull that resumes has its own pauses
            try:
                self._try_new_connection(opening, slow_start)
                return
            except UnavailableError as error:
                if not self._is_restarting(error) or pause >= self._deadline.left():
                    raise
            self._discard_connection()
            time.sleep(_backoff.jitter(pause))
        self._try_new_connection(opening, slow_start)

    def upload(self, method: int, messages: Iterable[bytes]) -> None:
        """Sends a stream of messages, once and on a new connection, and waits for the reply to begin."""
        header = self._header(method, 0)

        def frames() -> Iterable[bytes]:
            yield header
            for message in messages:
                yield FRAME.pack(len(message), 0, 0) + message
                if self.has_more(0):  # a refusal
                    break
            yield _frames.END

        self._try_new_connection(frames(), slow_start=True)

    def _try_idle_connection(self, opening: Iterable[bytes], slow_start: bool) -> bool:
        """Reports whether an idle connection took the call. If it is closed or dead, the others go too."""
        self._socket = self._settings.transport.take()
        if self._socket is None:
            return False
        try:
            self._exchange(opening, slow_start)
        except UnavailableError as error:
            if _is_stall(error.__cause__):
                raise
            self._discard_connection()
            self._settings.transport.drop_idle()
            return False
        return True

    def _try_new_connection(self, opening: Iterable[bytes], slow_start: bool) -> None:
        transport = self._settings.transport
        self._stall = self._settings.stall
        try:
            self._socket = sock = self._dial()
        except OSError as error:
            raise self._broken(error) from error
        if isinstance(sock, ssl.SSLSocket):
            self._wait(sock.do_handshake, False)
        self._may_be_http = not transport.answered
        self._exchange(opening, slow_start)

    def _is_restarting(self, error: Error) -> bool:
        """Reports whether the server is shutting down, or has answered before and is away."""
        if error is self.status:
            return NOT_RUN in error.metadata
        away = isinstance(error.__cause__, ConnectionError | FileNotFoundError | ssl.SSLEOFError | None)
        return away and self._settings.transport.answered

    def _discard_connection(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket, self._ahead, self._flags, self.status = None, b"", 0, None

    def _exchange(self, opening: Iterable[bytes], slow_start: bool) -> None:
        """Sends the call, and waits for the first frame's header. Raises the error in that frame."""
        sock = self._socket
        assert sock is not None
        try:
            for data in opening:
                unsent = memoryview(data)
                while unsent:
                    unsent = unsent[self._wait(sock.send, unsent) :]
        except UnavailableError as error:
            if not isinstance(error.__cause__, ConnectionError | ssl.SSLEOFError):
                raise
            slow_start = False  # A server that refuses a large request says why before it closes.
        self._stall = math.inf if slow_start else self._settings.stall
        self._ahead = self._ahead or self._wait(sock.recv, _READ_AHEAD)
        self._stall, self._may_be_http = self._settings.stall, False
        if not self._ahead:
            raise self._unanswered()
        head = self._take(FRAME.size)
        if head.startswith(b"HTTP/"):
            raise self._http_port()
        self._ahead = head + self._ahead
        self._settings.transport.answered = True
        if FRAME.unpack(head)[1] & ERROR:
            self.next()

    def next(self) -> int | None:
        """Returns the size of the next message, or None at the end. Raises the server's error."""
        if self._flags & END_STREAM:
            self._ended = True
            return None
        head = self._take(FRAME.size)
        fields: tuple[int, ...] = FRAME.unpack(head)
        size, flags, stream = fields
        final = flags & (ERROR | TRAILER)
        if flags & COMPRESSED or not _frames.is_sound(flags, stream):
            raise self.corrupt(f"{head!r} is not the header of a frame; is this a TensorStore server?")
        self._flags = flags
        if not final and (size or not flags & END_STREAM):
            return size
        payload = self.read(size)
        self.cursor()
        if flags & ERROR:
            self.status = self._decode_error(payload)
            raise self.status
        self._ended = True
        return None

    def has_more(self, seconds: float) -> bool:
        """Waits so long for the server to send or to close, however long it has been silent."""
        sock, end = self._socket, time.monotonic() + seconds
        assert sock is not None
        watch = _liveness.Watch(sock)
        while not self._ahead:
            try:
                sock.settimeout(max(min(end - time.monotonic(), CHECK_INTERVAL), 0))
                self._ahead = sock.recv(_READ_AHEAD)
                break
            except OSError as error:
                if not _is_stall(error) and not isinstance(error, BlockingIOError | ssl.SSLWantReadError):
                    raise self._broken(error) from error
            if time.monotonic() >= end:
                return False
            self._check_peer(watch)
        return True

    def check_size(self, size: int) -> None:
        if size > (limit := self._settings.max_message_size):
            problem = f"a message of {size} bytes is over the limit of {limit}; raise max_message_size"
            raise Error(f"{self.url}: {problem}", Code.RESOURCE_EXHAUSTED)

    def read(self, size: int) -> bytes:
        self.check_size(size)
        return self._take(size)

    def read_into(self, target: memoryview) -> None:
        """Fills `target` straight from the socket."""
        size = len(target)
        done = min(size, len(self._ahead))
        target[:done] = self._ahead[:done]
        self._ahead = self._ahead[done:]
        assert self._socket is not None
        while done < size:
            count = self._wait(self._socket.recv_into, target[done:])
            if not count:
                raise self._cut_short()
            done += count

    def cursor(self) -> int:
        """Reads the cursor that follows a message, or returns 0 if it has none."""
        return int.from_bytes(self._take(8), "little") if self._flags & CURSOR else 0

    def finish(self) -> None:
        """Reads on from a unary call's message to the end of its reply."""
        self.cursor()
        if self.next() is not None:
            raise self.corrupt("the reply has more than one message")

    def _take(self, size: int) -> bytes:
        if len(self._ahead) < size:
            parts, have = [self._ahead], len(self._ahead)
            assert self._socket is not None
            while have < size:
                parts.append(self._wait(self._socket.recv, min(max(size - have, _READ_AHEAD), 1 << 20)))
                if not parts[-1]:
                    raise self._cut_short()
                have += len(parts[-1])
            self._ahead = b"".join(parts)
        data, self._ahead = self._ahead[:size], self._ahead[size:]
        return data

    def _wait(self, operation: Callable[[A], R], argument: A) -> R:
        """Runs an operation of the socket, until the deadline, the stall limit or the peer's death."""
        sock, stall_left, watch = self._socket, self._stall, None
        assert sock is not None
        while True:
            timeout = min(self._time_left(), stall_left, CHECK_INTERVAL)
            try:
                if timeout != sock.gettimeout():
                    sock.settimeout(timeout)
                return operation(argument)
            except OSError as error:
                stall_left -= timeout
                if not _is_stall(error) or stall_left <= 0:
                    raise self._broken(error) from error
            watch = watch or _liveness.Watch(sock)
            self._check_peer(watch)

    def _check_peer(self, watch: _liveness.Watch) -> None:
        """Raises an error if the peer's silence means that it will never answer."""
        if watch.is_dead():
            error = TimeoutError(errno.ETIMEDOUT, "Connection timed out")
            raise self._broken(error) from error
        ask, self._may_be_http = self._may_be_http, False
        if ask and self._settings.transport.speaks_http(min(self._time_left(), 1)):
            raise self._http_port()


def credentials(token: str | None) -> dict[str, str]:
    """Returns the metadata that carries a bearer token."""
    if token == "":
        raise ValueError("the token is empty; leave it out to send none")
    return {} if token is None else {"authorization": f"Bearer {token}"}


def _is_stall(error: BaseException | None) -> bool:
    """Tells the timeout that Python sets on a socket from the kernel's, which has an errno."""
    return isinstance(error, TimeoutError) and error.errno is None
