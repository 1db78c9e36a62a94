"""What generated decoders call.

They read a scalar without comparing it with the end of its message: `struct` stops at the end of the
input, and the next length, tag or end of a struct that is checked finds any overrun.
"""

import struct
from collections.abc import Callable
from typing import Any
from uuid import UUID, SafeUUID

import numpy as np
from numpy.typing import NDArray

from ._errors import DecodeError, refusal
from ._record import Input, State, over_limit
from ._time import Duration, Timestamp, duration_fault, timestamp_fault

# What reading past the end of the input raises, or a string that is not UTF-8.
READ_FAULTS = (struct.error, UnicodeDecodeError)

_timestamp = struct.Struct("<qii").unpack
_duration = struct.Struct("<qi").unpack
_float32 = struct.Struct("<f").unpack
_new, _from_bytes = object.__new__, int.from_bytes
_set_int, _set_safety = (vars(UUID)[slot].__set__ for slot in ("int", "is_safe"))
_UNKNOWN_SAFETY = SafeUUID.unknown


def unpacker(layout: str) -> Callable[[Input, int], tuple[Any, ...]]:
    return struct.Struct(layout).unpack_from


def unreadable(field: str, at: int, cause: Exception) -> DecodeError:
    if isinstance(cause, UnicodeDecodeError):
        problem = f"the string {cause.object[:64]!r} is not UTF-8"
        return refusal("invalid", field, at - len(cause.object) - 5, problem)
    return refusal("truncated", field, at, "the input ends within a value")


def short(field: str, at: int, size: int, end: int) -> DecodeError:
    if at > end:
        return overrun(field, end)
    return refusal("truncated", field, at, f"{size} bytes are due, and {end - at} are left")


def overrun(field: str, end: int) -> DecodeError:
    return refusal("truncated", field, end, "a value runs past the end of its message or union")


def unended(field: str, at: int, end: int) -> DecodeError:
    return overrun(field, end) if at > end else refusal("invalid", field, end, "a message has no end marker")


def bad_string(field: str, at: int, size: int, end: int) -> DecodeError:
    """Explains the string of some size whose terminator should lie before `at`."""
    if at > end:
        return short(field, at - size - 1, size + 1, end)
    return refusal("invalid", field, at - 1, "a string does not end in a zero byte")


def too_deep(field: str, at: int, s: State) -> Exception:
    return over_limit(field, at, "max_depth", s.decoder.max_depth, "levels of nesting")


def bad_frame(field: str, at: int, size: int, end: int, s: State, depth: int) -> Exception:
    """Explains why the message or union whose body starts at `at` cannot be entered."""
    if at + size > end:
        return short(field, at, size, end)
    if not depth:
        return too_deep(field, at - 4, s)
    if not size:
        return refusal("invalid", field, at - 4, "a length of 0 leaves no end marker or discriminator")
    return refusal(
        "invalid",
        field,
        at + size,
        "a message does not end in a zero byte; it is damaged, or was written by Bebop"
        " 2026.0.0-alpha.4 or later, whose messages have another layout",
    )


def bools(b: Input, n: int, at: int) -> NDArray[np.bool_]:
    """Returns a view if every byte is 0 or 1, and otherwise a copy."""
    data = np.frombuffer(b, np.uint8, n, at)
    return data.astype(np.bool_) if n and data.max() > 1 else data.view(np.bool_)


def uuid(data: bytes) -> UUID:
    value = _new(UUID)  # as unpickling does; the constructor takes three times as long
    _set_int(value, _from_bytes(data))
    _set_safety(value, _UNKNOWN_SAFETY)
    return value


def bfloat16(data: bytes) -> float:
    value: float = _float32(b"\0\0" + data)[0]
    return value


def int128(data: bytes) -> int:
    return _from_bytes(data, "little", signed=True)


def uint128(data: bytes) -> int:
    return _from_bytes(data, "little")


def timestamp(data: bytes, field: str, at: int) -> Timestamp:
    seconds, nanos, offset = _timestamp(data)
    if fault := timestamp_fault(nanos, offset):
        raise refusal("invalid", field, at, fault)
    return Timestamp(seconds, nanos, offset)


def duration(data: bytes, field: str, at: int) -> Duration:
    seconds, nanos = _duration(data)
    if fault := duration_fault(seconds, nanos):
        raise refusal("invalid", field, at, fault)
    return Duration(seconds, nanos)
