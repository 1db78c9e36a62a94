"""What a handler knows of its call."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any

from .._errors import Code, Error
from .._types import unsigned
from ..wire.rpc_bop import CallHeader
from ._methods import Method, Res


class Context:
    """A call, as its handler sees it. The server makes it.

    Attributes:
        method: The method that was called.
        metadata: What the caller sent with the call.
        trailer: The metadata to send after the last response, or with the error. The handler adds to it.
        deadline: When the server will cancel the handler, as a value of `time.time()`, or None.
        peer: The caller's "host:port", or "" on a Unix socket.
        certificate: The caller's verified certificate, as `ssl.SSLSocket.getpeercert` gives it, or None.
        identity: Who calls, or "". It comes from the token, or else from the certificate: its first URI,
            DNS name, email address or common name, in that order. A check may set it.
        stopping: Is set once the server is stopping, which a stream without an end should watch for.
    """

    method: Method[Any, Any]
    metadata: Mapping[str, str]
    trailer: dict[str, str]
    deadline: float | None
    peer: str
    certificate: Mapping[str, Any] | None
    identity: str
    stopping: asyncio.Event

    def __init__(
        self,
        method: Method[Any, Any],
        header: CallHeader,
        peer: str,
        certificate: Mapping[str, Any] | None,
        stopping: asyncio.Event,
    ) -> None:
        self.method = method
        self.metadata = header.metadata or {}
        self.trailer = {}
        self.deadline = deadline_of(header)
        self.peer = peer
        self.certificate = certificate
        self.identity = _identity(certificate) if certificate else ""
        self.stopping = stopping
        self._cursor = header.cursor or 0
        self._cursor_unread = bool(header.cursor)
        self._next_cursor: int | None = None

    def time_left(self) -> float | None:
        """Returns the seconds until the deadline, or None. Pass it as the `timeout` of downstream calls."""
        return None if self.deadline is None else max(self.deadline - time.time(), 0)

    @property
    def cursor(self) -> int:
        """The position at which the caller wants the stream to start. It is 0 for a new stream."""
        self._cursor_unread = False
        return self._cursor

    def with_cursor(self, response: Res, cursor: int) -> Res:
        """Returns a response to yield at once. It is sent with `cursor`, the position after it."""
        self._next_cursor = unsigned(cursor, "cursor")
        return response

    def _take_cursor(self) -> int | None:
        if self._cursor_unread:
            problem = f"{self.method} cannot resume: its handler does not read context.cursor"
            raise Error(problem, Code.UNIMPLEMENTED)
        cursor, self._next_cursor = self._next_cursor, None
        return cursor


def deadline_of(header: CallHeader) -> float | None:
    return None if header.deadline is None else header.deadline.seconds + header.deadline.nanos / 1e9


def _identity(certificate: Mapping[str, Any]) -> str:
    names = [*certificate.get("subjectAltName", ())]
    names += (name for part in certificate.get("subject", ()) for name in part)
    kinds = ("URI", "DNS", "email", "commonName")
    return next((value for wanted in kinds for kind, value in names if kind == wanted), "")
