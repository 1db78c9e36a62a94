"""Cuts the bytes of a connection into frames."""

import socket
import struct

import numpy as np

from .. import _frames
from .._errors import Code, Error
from .._frames import COMPRESSED, CURSOR, END_STREAM, ERROR, FRAME, TRAILER

Payload = bytes | memoryview
# The flags, the payload, and the cursor if there is one.
Frame = tuple[int, Payload, int | None]

# A payload of this size goes from the socket to a buffer of its own. Smaller ones are read many at a
# time and copied out, so that a message that is kept holds no other's memory.
_LARGE = 32 << 10
_LEAST_READ, _MOST_READ = 4 << 10, 256 << 10

_head = FRAME.unpack_from
_u32 = struct.Struct("<I").unpack_from
_u64 = struct.Struct("<Q").unpack_from


class FrameError(Error):
    """The peer broke the protocol or passed a limit, so the connection cannot go on."""


class Reader:
    """Holds what has been received. Call `pop` until it returns None, then `fill`.

    Attributes:
        header_due: Whether a call's header comes next, which `pop` returns as a frame without flags.
        discarding: Whether the payloads are of no use. A large one is then dropped as it comes.
    """

    def __init__(self, max_message_size: float, max_metadata_size: float, *, serving: bool) -> None:
        self._max_message_size = max_message_size
        self._max_metadata_size = max_metadata_size
        self._serving = self.header_due = serving
        self.discarding = False
        self._data = b""
        self._at = 0
        self._read_size = _LEAST_READ
        # The flags and the size of a large frame, its buffer, and the bytes that it lacks.
        self._large: tuple[int, int] | None = None
        self._buffer: memoryview | None = None
        self._missing = 0

    def is_empty(self) -> bool:
        return self._at == len(self._data) and self._large is None

    def starts_with(self, prefix: bytes) -> bool:
        return self._data.startswith(prefix, self._at)

    def fill(self, sock: socket.socket) -> int:
        """Reads once, and returns how many bytes came."""
        if self._missing:
            if self._buffer is None:
                count = len(sock.recv(min(self._missing, _MOST_READ)))
            else:
                count = sock.recv_into(self._buffer[-self._missing :])
            self._missing -= count
            return count
        chunk = sock.recv(self._read_size)
        if len(chunk) == self._read_size < _MOST_READ:
            self._read_size *= 4
        self._data, self._at = self._data[self._at :] + chunk, 0
        return len(chunk)

    def pop(self) -> Frame | None:
        """Returns the next frame if all of it has come."""
        if self._large is not None:
            return None if self._missing else self._pop_large(*self._large)
        if self.header_due:
            return self._pop_header()
        data, start = self._data, self._at + 9
        if start > len(data):
            return None
        size, flags, stream = _head(data, start - 9)
        if flags & (ERROR | COMPRESSED | TRAILER) or stream or size > self._max_message_size:
            self._check(size, flags, stream)
        end = start + size
        after = end + 8 if flags & CURSOR else end
        if after > len(data):
            if size >= _LARGE:
                self._begin_large(flags, size, start, after)
            return None
        self._at = after
        if flags & END_STREAM:
            self.header_due = self._serving
        return flags, data[start:end], None if after == end else _u64(data, end)[0]

    def _pop_header(self) -> Frame | None:
        data, at = self._data, self._at
        if at + 4 > len(data):
            return None
        (size,) = _u32(data, at)
        if size > self._max_metadata_size:
            raise _too_large("a call header", size, self._max_metadata_size, "max_metadata_size")
        if at + 4 + size > len(data):
            return None
        self._at, self.header_due = at + 4 + size, False
        return 0, data[at : self._at], None

    def _check(self, size: int, flags: int, stream: int) -> None:
        if not _frames.is_sound(flags, stream):
            head = FRAME.pack(size, flags, stream)
            raise FrameError(f"{head!r} is not the header of a frame", Code.INVALID_ARGUMENT)
        if flags & COMPRESSED:
            raise FrameError("a frame is compressed, and Python has no codecs", Code.UNIMPLEMENTED)
        if flags & (ERROR | TRAILER):
            if size > self._max_metadata_size:
                raise _too_large("a trailer or an error", size, self._max_metadata_size, "max_metadata_size")
        elif size > self._max_message_size:
            raise _too_large("a message", size, self._max_message_size, "max_message_size")

    def _begin_large(self, flags: int, size: int, start: int, after: int) -> None:
        have = memoryview(self._data)[start:]
        if not self.discarding:
            # The system gives np.empty its pages as they are written, so a length alone claims no memory.
            self._buffer = np.empty(after - start, np.uint8).data
            self._buffer[: len(have)] = have
        self._large, self._missing = (flags, size), after - len(self._data)
        self._data, self._at, self._read_size = b"", 0, _LEAST_READ

    def _pop_large(self, flags: int, size: int) -> Frame:
        buffer, self._buffer, self._large = self._buffer, None, None
        if flags & END_STREAM:
            self.header_due = self._serving
        if buffer is None:
            return flags, b"", None
        return flags, buffer[:size].toreadonly(), _u64(buffer, size)[0] if flags & CURSOR else None


def _too_large(what: str, size: int, limit: float, name: str) -> FrameError:
    problem = f"{what} of {size} bytes is over the limit of {limit}; raise {name}"
    return FrameError(problem, Code.RESOURCE_EXHAUSTED)
