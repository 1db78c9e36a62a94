"""What generated encoders call. Each raises one of WRITE_FAULTS for a value that does not fit."""

import math
import operator
import struct
from collections.abc import Callable, Collection, Sized
from io import BytesIO
from typing import Any
from uuid import UUID

import numpy as np

from .._dtypes import Array
from ._errors import EncodeError
from ._record import MAX_RECORD_SIZE
from ._time import Duration, Timestamp, duration_fault, timestamp_fault
from ._values import Bytes, UnknownBranch

WRITE_FAULTS = (struct.error, ArithmeticError, AttributeError, TypeError, ValueError)

_u32 = struct.Struct("<I").pack
_timestamp = struct.Struct("<qii").pack
_duration = struct.Struct("<qi").pack
_float32 = struct.Struct("<f").pack
_UINT8 = np.dtype(np.uint8)


def packer(layout: str) -> Callable[..., bytes]:
    return struct.Struct(layout).pack


def unfit(field: str, cause: Exception) -> EncodeError:
    return cause if isinstance(cause, EncodeError) else EncodeError(f"{field}: {cause}")


def wrong_type(value: object, due: str) -> TypeError:
    return TypeError(f"{due} is due, not {type(value).__name__}")


def put_length(out: BytesIO, start: int) -> None:
    """Fills in the length of the message or union that began at `start`, and ends here."""
    end = out.tell()
    if end > MAX_RECORD_SIZE:
        raise ValueError(f"the record takes over {MAX_RECORD_SIZE} bytes, the format's limit; split it")
    out.seek(start)
    out.write(_u32(end - start - 4))
    out.seek(end)


def put_count(out: BytesIO, values: Sized, length: int = 0) -> None:
    """Writes the count of an array or a map, or checks the length of a fixed array."""
    if isinstance(values, str):  # would pass for a list of strings
        raise wrong_type(values, "a list")
    if not length:
        out.write(_u32(len(values)))
    elif len(values) != length:
        raise ValueError(f"{length} elements are due, not {len(values)}")


def put_string(out: BytesIO, text: str) -> None:
    try:
        data = text.encode("utf-8", "surrogateescape")
    except (AttributeError, TypeError):
        raise wrong_type(text, "a str") from None
    out.write(_u32(len(data)) + data + b"\0")


def put_strings(out: BytesIO, texts: Collection[str], length: int = 0) -> None:
    put_count(out, texts, length)
    try:
        parts = [_u32(len(data)) + data for data in map(str.encode, texts)]
    except (TypeError, UnicodeEncodeError):
        for text in texts:
            put_string(out, text)
    else:
        parts.append(b"")
        out.write(b"\0".join(parts))


def put_bytes(out: BytesIO, data: Bytes, length: int = 0) -> None:
    if isinstance(data, bytes | bytearray):
        put_count(out, data, length)
        out.write(data)
    else:
        put_numbers(out, np.asarray(data) if isinstance(data, memoryview) else data, _UINT8, length)


def put_numbers(out: BytesIO, values: Array, dtype: np.dtype[Any], length: int = 0) -> None:
    if type(values) is not np.ndarray or values.dtype != dtype:
        values = _convert(values, dtype)
    if values.ndim != 1:
        raise ValueError(f"an array of one dimension is due, not one of shape {values.shape}")
    put_count(out, values, length)
    data: Any = values if values.flags.c_contiguous else values.copy()
    out.write(data)


def _convert(values: Any, dtype: np.dtype[Any]) -> Array:  # noqa: ANN401 - anything that numpy takes
    """Rounds to a float type, but changes no integer."""
    if dtype.kind in "iu" and isinstance(values, list | tuple | range):
        return np.array([operator.index(value) for value in values], dtype)
    array = np.asarray(values)
    exact = dtype.kind in "biu"
    if array.size and not (array.dtype.kind in "biu" if exact else np.can_cast(array.dtype, np.longdouble)):
        raise TypeError(f"an array of {dtype} is due, not {type(values).__name__} of {array.dtype}")
    with np.errstate(over="ignore", invalid="ignore"):
        converted = array.astype(dtype)
        if (converted != array if exact else np.isinf(converted) & np.isfinite(array)).any():
            raise OverflowError(f"a value is out of the range of {dtype}")
    return converted


def put_unknown(out: BytesIO, branch: object, known: Collection[int]) -> None:
    if not isinstance(branch, UnknownBranch):
        raise wrong_type(branch, "one of the union's branches")
    if branch.discriminator in known:
        raise ValueError("the discriminator of an unknown branch belongs to a known one")
    out.write(bytes((0, 0, 0, 0, branch.discriminator)))
    out.write(branch.data)


def uuid_bytes(value: UUID) -> bytes:
    if not isinstance(value, UUID):
        raise wrong_type(value, "a UUID")
    return value.int.to_bytes(16)


def bfloat16_bytes(value: float) -> bytes:
    """Rounds once, to the nearest even."""
    if math.isfinite(value):
        step = max(math.frexp(value)[1] - 8, -133)
        value = math.copysign(math.ldexp(round(math.ldexp(value, -step)), step), value)
    return _float32(value)[2:]


def int128_bytes(value: int) -> bytes:
    return operator.index(value).to_bytes(16, "little", signed=True)


def uint128_bytes(value: int) -> bytes:
    return operator.index(value).to_bytes(16, "little")


def timestamp_bytes(value: Timestamp) -> bytes:
    if not isinstance(value, Timestamp):
        raise wrong_type(value, "a wire.Timestamp")
    if fault := timestamp_fault(value.nanos, value.offset_millis):
        raise ValueError(fault)
    return _timestamp(*value)


def duration_bytes(value: Duration) -> bytes:
    if not isinstance(value, Duration):
        raise wrong_type(value, "a wire.Duration")
    if fault := duration_fault(*value):
        raise ValueError(fault)
    return _duration(*value)
