"""A connection that sends and receives frames, for a client or a server."""

import contextlib
import errno
import math
import os
import select
import socket
import ssl
import struct
import sys
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from .. import _liveness
from .._frames import CURSOR, FRAME
from .._transport import clear_tls_errors
from ._reader import Frame, Reader
from ._waiting import Waiter

A = TypeVar("A")
R = TypeVar("R")

# Each stall timeout must bring this many bytes of a frame, or the rest of it.
_PROGRESS = 64 << 10
# A payload up to this size is copied behind its header, which costs less than another system call.
_JOINED = 64 << 10
_RESET_ON_CLOSE = struct.pack("hh" if sys.platform == "win32" else "ii", 1, 0)


class Link:
    """A socket that never blocks. One coroutine may send while another receives, also in two threads.

    A stall raises TimeoutError without an errno, and the peer's close raises EOFError.

    Args:
        patience: Is called before each use of the socket. It returns the longest time to wait before
            asking again, or raises an error to give up.

    Attributes:
        torn: Whether a frame has been sent in part, so that no other can follow.
    """

    def __init__(
        self,
        sock: socket.socket,
        reader: Reader,
        waiter: Waiter,
        patience: Callable[[], float],
        stall: float,
        write_timeout: float = math.inf,
    ) -> None:
        sock.setblocking(False)
        self.socket = sock
        self.reader = reader
        self.torn = False
        self._waiter = waiter
        self._patience = patience
        self._stall = stall
        self._write_timeout = write_timeout
        self._owner = os.getpid()
        # OpenSSL takes one thread at a time, and no thread may use a descriptor that another has closed.
        self._lock = threading.RLock()

    async def handshake(self) -> None:
        if isinstance(self.socket, ssl.SSLSocket):
            await self._attempt(self.socket.do_handshake, False, False, time.monotonic() + self._stall)

    async def receive(self, *, due: bool = False) -> Frame:
        """Returns the next frame. Silence before it begins is a stall only if it is `due`."""
        reader, until, received = self.reader, math.inf, 0
        while (frame := reader.pop()) is None:
            if received >= _PROGRESS or (until == math.inf and (due or not reader.is_empty())):
                until, received = time.monotonic() + self._stall, 0
            if not (count := await self._attempt(reader.fill, self.socket, False, until)):
                raise EOFError
            received += count
        return frame

    async def has_input(self, seconds: float = 0) -> bool:
        """Waits so long for the peer to send or to close. The reader must have no whole frame."""
        try:
            await self._attempt(self.reader.fill, self.socket, False, time.monotonic() + seconds)
        except TimeoutError as error:
            if error.errno is None:
                return False
            raise
        return True

    async def send_frame(
        self, flags: int, payload: bytes, cursor: int | None = None, before: bytes = b""
    ) -> None:
        after = b"" if cursor is None else cursor.to_bytes(8, "little")
        head = before + FRAME.pack(len(payload), flags | CURSOR if after else flags, 0)
        if len(payload) <= _JOINED:
            await self.send(head + payload + after)
        else:
            await self.send(head, payload, after)

    async def send(self, *parts: bytes) -> None:
        """Returns once the system has taken all parts, so a peer that does not read holds the sender up."""
        for part in parts:
            rest: bytes | memoryview = part
            while rest:
                until = time.monotonic() + self._write_timeout
                count = await self._attempt(self.socket.send, rest, True, until)
                self.torn = True
                rest = b"" if count == len(rest) else memoryview(rest)[count:]
        self.torn = False

    async def _attempt(self, operation: Callable[[A], R], argument: A, writing: bool, until: float) -> R:
        await self._waiter.take_turns()
        watch = None
        while True:
            patience = self._patience()
            try:
                with self._lock:
                    return operation(argument)
            except BlockingIOError:
                wants_write = writing
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as want:
                wants_write = isinstance(want, ssl.SSLWantWriteError)
                self.torn |= writing  # OpenSSL may have sent a part
            except OSError:
                clear_tls_errors(self.socket)
                raise
            if (left := until - time.monotonic()) <= 0:
                raise TimeoutError
            if not await self._waiter.ready(self.socket, wants_write, min(patience, left)):
                watch = watch or _liveness.Watch(self.socket)
                if watch.is_dead():
                    raise TimeoutError(errno.ETIMEDOUT, "Connection timed out")

    def has_hung_up(self) -> bool:
        """Reports whether the peer has closed, without reading what it sent before."""
        if sys.platform == "win32":
            return False
        poll = select.poll()
        poll.register(self.socket, getattr(select, "POLLRDHUP", 0))
        return bool(poll.poll(0))

    async def linger(self, seconds: float) -> None:
        """Drops input until the peer closes. A close over unread input is a reset, which loses output."""
        until = time.monotonic() + seconds
        socket.socket.shutdown(self.socket, socket.SHUT_WR)
        while time.monotonic() < until:
            if not await self._attempt(self._drop, _PROGRESS, False, until):
                return

    def _drop(self, size: int) -> bool:
        return bool(socket.socket.recv(self.socket, size))

    def interrupt(self, *, reset: bool = False) -> None:
        """Ends the connection and wakes its waits, from any thread. A reset overtakes unread data."""
        if self._owner != os.getpid():  # a forked child leaves its parent's connection alone
            return
        with self._lock, contextlib.suppress(OSError):
            if reset:
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            socket.socket.shutdown(self.socket, socket.SHUT_RDWR)  # SSLSocket's own would turn TLS off

    def close(self, *, reset: bool = False) -> None:
        self.interrupt(reset=reset)
        self._waiter.release()
        with self._lock:
            self.socket.close()
