"""Status codes, and the exceptions that carry them."""

import contextlib
import enum
from collections.abc import Iterable, Mapping

from ._frames import REASONS


class Code(enum.IntEnum):
    """How a call ended. The numbers are gRPC's."""

    OK = 0
    CANCELLED = 1
    UNKNOWN = 2
    INVALID_ARGUMENT = 3
    DEADLINE_EXCEEDED = 4
    NOT_FOUND = 5
    ALREADY_EXISTS = 6
    PERMISSION_DENIED = 7
    RESOURCE_EXHAUSTED = 8
    FAILED_PRECONDITION = 9
    ABORTED = 10
    OUT_OF_RANGE = 11
    UNIMPLEMENTED = 12
    INTERNAL = 13
    UNAVAILABLE = 14
    DATA_LOSS = 15
    UNAUTHENTICATED = 16


class Error(Exception):
    """A failed call, or a file that cannot be read.

    Attributes:
        code: A `Code`, or a plain number if it is one of the application's.
        detail: The cause, in words.
        metadata: The trailing metadata that the server sent with the error.
        reasons: The server's exact causes, such as "tensor.no-tensor". A server of v0.1.0 gives none.
    """

    code: int = Code.UNKNOWN
    detail: str
    metadata: dict[str, str]
    reasons: tuple[str, ...] = ()

    def __init__(
        self,
        detail: str,
        code: int | None = None,
        metadata: Mapping[str, str] | None = None,
        *,
        reasons: Iterable[str] = (),
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.metadata = dict(metadata or {})
        self.reasons = tuple(reasons.split() if isinstance(reasons, str) else reasons)
        if code is not None:
            self.code = code

    def __str__(self) -> str:
        name = self.code.name if isinstance(self.code, Code) else f"status {self.code}"
        return f"{self.detail} ({name})"


class NotFoundError(Error, KeyError):
    """There is no such tensor or key."""

    code: int = Code.NOT_FOUND


class CorruptError(Error):
    """A file or stream is malformed, is cut short or fails a checksum."""

    code: int = Code.DATA_LOSS


class ChangedError(Error):
    """The tensors are not the version asked for, or their file changed while it was read."""

    code: int = Code.ABORTED


class DeadlineError(Error):
    """The call's timeout passed."""

    code: int = Code.DEADLINE_EXCEEDED


class UnavailableError(Error):
    """The server cannot be reached, or the connection broke."""

    code: int = Code.UNAVAILABLE


class NullError(Error):
    """A row is null, and the call cannot tell that from a value. `lookup_columns` can."""

    code: int = Code.INVALID_ARGUMENT


class KeyTypeError(Error, TypeError):
    """Keys or row numbers are of the wrong type. Callers catch it as either of its bases."""

    code: int = Code.INVALID_ARGUMENT


_CLASSES: dict[int, type[Error]] = {
    Code.NOT_FOUND: NotFoundError,
    Code.DATA_LOSS: CorruptError,
    Code.ABORTED: ChangedError,
    Code.FAILED_PRECONDITION: ChangedError,
    Code.DEADLINE_EXCEEDED: DeadlineError,
    Code.UNAVAILABLE: UnavailableError,
}


def from_status(code: int, detail: str, metadata: Mapping[str, str]) -> Error:
    """Returns the exception for a status that a server sent."""
    with contextlib.suppress(ValueError):
        code = Code(code or Code.UNKNOWN)
    is_null = "tensor.null" in metadata.get(REASONS, "").split()
    error = (NullError if is_null else _CLASSES.get(code, Error))(detail, code, metadata)
    error.reasons = tuple(error.metadata.pop(REASONS, "").split())
    return error
