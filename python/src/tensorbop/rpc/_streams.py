"""The responses of a call, as an iterator."""

from collections.abc import Mapping
from typing import Generic, Self

from ._client_call import ClientCall
from ._methods import Res
from ._waiting import run


class _Responses(Generic[Res]):
    def __init__(self, call: ClientCall[Res], channel: object) -> None:
        self._call = call
        self._channel = channel  # which would close once nothing holds it
        self._reading = False

    @property
    def cursor(self) -> int | None:
        """The position after the last response, or None if that had none. At first it is the call's own."""
        return self._call.cursor

    @property
    def trailer(self) -> Mapping[str, str]:
        """The trailing metadata, once the stream has ended without an error."""
        return self._call.trailer

    def close(self) -> None:
        """Cancels the call unless it has ended. Any thread may call it."""
        self._call.close()

    def __del__(self) -> None:
        self._call.close()


class Stream(_Responses[Res]):
    """The responses of a blocking call, which starts when the first is asked for.

    The call holds a connection until the stream is read to its end, closed or dropped.
    """

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Res:
        if self._reading:
            raise RuntimeError("another thread is waiting for this stream's next response")
        self._reading = True
        try:
            response = run(self._call.receive())
        finally:
            self._reading = False
        if response is None:
            raise StopIteration
        return response

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncStream(_Responses[Res]):
    """The responses of an asyncio call, which starts when the first is asked for.

    The call holds a connection until the stream is read to its end, closed or dropped. Cancelling a task
    that waits for a response cancels the call.
    """

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Res:
        if self._reading:
            raise RuntimeError("another task is waiting for this stream's next response")
        self._reading = True
        try:
            response = await self._call.receive()
        finally:
            self._reading = False
        if response is None:
            raise StopAsyncIteration
        return response

    async def aclose(self) -> None:
        """Is `close`, under the name that `contextlib.aclosing` calls."""
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
