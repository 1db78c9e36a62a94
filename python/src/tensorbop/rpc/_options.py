"""The options of a call."""

from collections.abc import Callable, Mapping, MutableMapping
from typing import TypedDict


class Canceller:
    """Cancels the calls that were given it as `canceller`, and any that are given it afterwards."""

    def __init__(self) -> None:
        self._cancelled = False
        self._calls: set[Callable[[], None]] = set()

    def cancel(self) -> None:
        """Makes the calls raise an `Error` with the code CANCELLED. Any thread may call it."""
        self._cancelled = True
        for cancel in self._calls.copy():
            cancel()

    def _add(self, cancel: Callable[[], None]) -> None:
        self._calls.add(cancel)
        if self._cancelled:
            cancel()


class CallOptions(TypedDict, total=False):
    """The keyword arguments of every call.

    Attributes:
        timeout: The seconds that the whole call may take. The server is told.
        metadata: Is sent with the call, in addition to the channel's.
        trailer: A dict that receives the trailing metadata. That of a failure is in its error.
        cursor: Where a stream resumes: the `cursor` of an earlier one.
        retry: Repeats a call with one request if it fails with UNAVAILABLE, although its handler may
            have run. A stream resumes from its last cursor.
        canceller: Lets another thread cancel the call.
    """

    timeout: float | None
    metadata: Mapping[str, str] | None
    trailer: MutableMapping[str, str] | None
    cursor: int | None
    retry: bool
    canceller: Canceller | None
