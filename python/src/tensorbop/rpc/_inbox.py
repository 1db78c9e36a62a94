"""The requests of a call, on their way from the connection to the handler."""

import asyncio
from collections import deque
from typing import Any, Self

from .._errors import Code, Error
from ..wire import DecodeError, Decoder, Record
from ._methods import Method
from ._reader import Payload

# The connection is not read while this many bytes wait for the handler.
_CAPACITY = 256 << 10
# What a waiting request counts for, besides its bytes.
_OVERHEAD = 64


def decode_request(method: Method[Any, Any], payload: Payload, decoder: Decoder | None) -> Record:
    try:
        request: Record = method.request.decode(payload, decoder)
    except DecodeError as error:
        code = Code.RESOURCE_EXHAUSTED if error.kind == "limit" else Code.INVALID_ARGUMENT
        raise Error(f"the request does not decode: {error.detail}", code) from error
    return request


class Inbox:
    """The iterator that a handler gets.

    Attributes:
        room: Is set while the inbox takes more requests.
        closed: Whether the call is over, so that further requests are dropped.
    """

    def __init__(self, method: Method[Any, Any], decoder: Decoder | None) -> None:
        self._method = method
        self._decoder = decoder
        self._payloads: deque[Payload] = deque()
        self._size = 0
        self._complete = self.closed = False
        self._changed = asyncio.Event()
        self.room = asyncio.Event()
        self.room.set()

    def put(self, payload: Payload) -> None:
        self._payloads.append(payload)
        self._size += len(payload) + _OVERHEAD
        if self._size >= _CAPACITY:
            self.room.clear()
        self._changed.set()

    def complete(self) -> None:
        """Notes that the caller has sent its last request."""
        self._complete = True
        self._changed.set()

    def close(self) -> None:
        self.closed = True
        self._payloads.clear()
        self._changed.set()
        self.room.set()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Record:
        while not self._payloads:
            if self.closed:  # a stream that was cut off must not pass for a complete one
                raise Error("the call has ended", Code.CANCELLED)
            if self._complete:
                raise StopAsyncIteration
            self._changed.clear()
            await self._changed.wait()
        payload = self._payloads.popleft()
        self._size -= len(payload) + _OVERHEAD
        if self._size < _CAPACITY:
            self.room.set()
        return decode_request(self._method, payload, self._decoder)
