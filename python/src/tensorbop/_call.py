"""One call on a connection: its request, and the frames of its reply."""

import math
import socket
import struct
import time
from typing import NamedTuple, Self

from . import _bebop
from ._errors import Code, CorruptError, DeadlineError, Error, UnavailableError, from_status
from ._transport import Transport

_FRAME = struct.Struct("<IBI")
_TIMESTAMP = struct.Struct("<qii")
_END_STREAM, _ERROR, _COMPRESSED, _TRAILER, _CURSOR = 1, 2, 4, 8, 16

# Reads of heads fetch this much, so that a small reply takes one system call. It is all of a
# large payload that is copied; the rest goes from the socket to its place.
_READ_AHEAD = 4096
# Sockets refuse a timeout of centuries.
_FOREVER = 1e8


class Settings(NamedTuple):
    """What all calls of a client share."""

    transport: Transport
    metadata: bytes | None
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

    def encode(self) -> bytes | None:
        if self.timeout == math.inf:
            return None
        return _TIMESTAMP.pack(*divmod(time.time_ns() + int(self.left() * 1e9), 10**9), 0)


class Call:
    """A call with one request. Leaving its `with` block before the reply's end cancels it.

    For each message, call `next`, then `read` or `read_into` for all its bytes, then `cursor`.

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
        self._ahead = b""
        self._flags = 0
        self._ended = False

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

    def start(self, method: int, request: bytes, *, cursor: int = 0, patient: bool = False) -> None:
        """Sends the request and waits for the reply to begin: if `patient`, however long that takes."""
        transport = self._settings.transport
        if transport.closed:
            raise ValueError(f"{self.url}: the client is closed")
        header = {
            1: _bebop.u32(method),
            2: self._deadline.encode(),
            3: self._settings.metadata,
            4: _bebop.u64(cursor) if cursor else None,
        }
        opening = _bebop.message(header) + _FRAME.pack(len(request), _END_STREAM, 0) + request
        try:
            self._socket = transport.take()
            if self._socket is not None:
                if self._reuse(opening, patient):
                    return
                self._socket.close()
                transport.drop_idle()
            self._socket = transport.dial(self._timeout())
            if not self._exchange(opening, patient):
                raise UnavailableError(
                    f"{self.url}: the server closed the connection unanswered; does it expect TLS?"
                )
        except OSError as error:
            raise self._broken(error) from error

    def _reuse(self, opening: bytes, patient: bool) -> bool:
        """Tries an idle connection. No method changes anything, so a request may be sent twice."""
        try:
            if not self._exchange(opening, patient):
                return False
        except TimeoutError:
            raise
        except OSError:
            return False
        # Before a server closes an idle connection, it sends an error that says so.
        head = self._take(_FRAME.size)
        self._ahead = head + self._ahead
        try:
            if _FRAME.unpack(head)[1] & _ERROR:
                self.next()
        except UnavailableError:
            self._ahead, self._flags, self.status = b"", 0, None
            return False
        return True

    def _exchange(self, opening: bytes, patient: bool) -> bool:
        self._stall = self._settings.stall
        try:
            self._armed().sendall(opening)
        except ConnectionError:
            # A server that refuses a large request says why before it closes.
            patient = False
        if patient:
            self._stall = math.inf
        self._ahead = self._armed().recv(_READ_AHEAD)
        self._stall = self._settings.stall
        return bool(self._ahead)

    def next(self) -> int | None:
        """Returns the size of the next message, or None at the end. Raises the server's error."""
        if self._flags & _END_STREAM:
            self._ended = True
            return None
        head = self._take(_FRAME.size)
        fields: tuple[int, ...] = _FRAME.unpack(head)
        size, flags, stream = fields
        final = flags & (_ERROR | _TRAILER)
        if stream or flags & _COMPRESSED or final == _ERROR | _TRAILER or (final and not flags & _END_STREAM):
            raise self.corrupt(f"{head!r} is not the header of a frame; is this a TensorStore server?")
        self._flags = flags
        if not final and (size or not flags & _END_STREAM):
            return size
        payload = self.read(size)
        self.cursor()
        if flags & _ERROR:
            self.status = self._decode_error(payload)
            raise self.status
        self._ended = True
        return None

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
        try:
            while done < size:
                count = self._armed().recv_into(target[done:])
                if not count:
                    raise self._cut_short()
                done += count
        except OSError as error:
            raise self._broken(error) from error

    def cursor(self) -> int:
        """Reads the cursor that follows a message, or returns 0 if it has none."""
        return int.from_bytes(self._take(8), "little") if self._flags & _CURSOR else 0

    def finish(self) -> None:
        """Reads on from a unary call's message to the end of its reply."""
        self.cursor()
        if self.next() is not None:
            raise self.corrupt("the reply has more than one message")

    def corrupt(self, problem: str) -> CorruptError:
        return CorruptError(f"{self.url}: {problem}")

    def _take(self, size: int) -> bytes:
        if len(self._ahead) < size:
            parts, have = [self._ahead], len(self._ahead)
            try:
                while have < size:
                    parts.append(self._armed().recv(min(max(size - have, _READ_AHEAD), 1 << 20)))
                    if not parts[-1]:
                        raise self._cut_short()
                    have += len(parts[-1])
            except OSError as error:
                raise self._broken(error) from error
            self._ahead = b"".join(parts)
        data, self._ahead = self._ahead[:size], self._ahead[size:]
        return data

    def _timeout(self) -> float | None:
        left = self._deadline.left()
        if left <= 0:
            raise self._late()
        timeout = min(left, self._stall)
        return timeout if timeout < _FOREVER else None

    def _armed(self) -> socket.socket:
        """Returns the socket, set to wait no longer than the deadline and the stall limit allow."""
        sock, timeout = self._socket, self._timeout()
        assert sock is not None
        if timeout != sock.gettimeout():
            sock.settimeout(timeout)
        return sock

    def _late(self) -> Error:
        return DeadlineError(
            f"{self.url}: the call took more than its timeout of {self._deadline.timeout:g} s"
        )

    def _cut_short(self) -> Error:
        if self._deadline.left() <= 0:
            return self._late()
        return UnavailableError(f"{self.url}: the reply is truncated: the connection closed before its end")

    def _broken(self, error: OSError) -> Error:
        if self._deadline.left() <= 0:
            return self._late()
        if isinstance(error, TimeoutError) and error.errno is None:
            return UnavailableError(
                f"{self.url}: the server was silent for {self._stall:g} s; raise stall_timeout"
            )
        return UnavailableError(f"{self.url}: {error}")

    def _decode_error(self, payload: bytes) -> Error:
        reader = _bebop.Reader(payload, f"{self.url}: the server's error")
        fields = reader.message({1: reader.u8, 2: lambda: reader.string("replace"), 3: reader.string_map})
        return from_status(
            fields.get(1, 0), f"{self.url}: {fields.get(2, 'the call failed')}", fields.get(3, {})
        )
