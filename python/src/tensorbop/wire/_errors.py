"""The errors of decoding and encoding."""

from typing import Literal

from .._errors import Code, CorruptError, Error

Kind = Literal["truncated", "invalid", "limit"]


class DecodeError(CorruptError, ValueError):
    """Bytes are not a record of the type, or exceed a limit of the `Decoder`.

    Attributes:
        kind: "truncated", "invalid" or "limit".
        field: The place in the schema: "Type" or "Type.field".
        offset: The place in the input.
    """

    kind: Kind = "invalid"
    field: str = ""
    offset: int = 0


class EncodeError(Error, ValueError):
    """A field holds a value that its type in the schema cannot."""

    code: int = Code.INVALID_ARGUMENT


def refusal(kind: Kind, field: str, offset: int, problem: str) -> DecodeError:
    words = "over a limit" if kind == "limit" else kind
    error = DecodeError(f"{field} at byte {offset}: {words}: {problem}")
    error.kind, error.field, error.offset = kind, field, offset
    return error
