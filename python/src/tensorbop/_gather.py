"""The request and the reply of Gather."""

import struct
from collections.abc import Iterable

import numpy as np
from numpy.typing import DTypeLike
from xxhash import xxh3_64_intdigest as h64

from . import _bebop, _buffers, _dtypes, _records
from ._buffers import Destination
from ._call import Call
from ._types import Key, RowNumbers, Rows, TensorInfo, check_query, key_list, key_text, row_numbers

# checksum, count and the length of the data.
_HEAD = struct.Struct("<QII")


def encode(
    name: str, rows: RowNumbers | None, keys: Iterable[Key] | None, dtype: DTypeLike | None
) -> tuple[dict[int, bytes | None], int]:
    """Returns the fields that a GatherRequest starts with, and the number of rows that it asks for."""
    check_query(rows, keys)
    if rows is not None:
        numbers = row_numbers(rows)
        tag, count, value = 2, len(numbers), _bebop.u32(len(numbers)) + numbers.tobytes()
    else:
        listed = [] if keys is None else key_list(keys)
        if listed and all(map(_is_id, listed)):
            tag, encoded = 4, [_bebop.u64(key) for key in listed]
        else:
            tag, encoded = 3, [_bebop.string(key_text(key)) for key in listed]
        count, value = len(listed), _bebop.array(encoded)
    return {1: _bebop.string(name), tag: value, 5: _records.dtype_name(dtype)}, count


def _is_id(key: Key) -> bool:
    return isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= int(key) < 1 << 64


def receive(
    call: Call, name: str, asked: int, into: Destination | None, checked: dict[int, bytes | None] | None
) -> Rows:
    """Reads a GatherResponse, with its rows going straight to their place.

    `checked` is the fields from `encode` if the request asked for a checksum.
    """
    size = call.next() or 0
    if size < _HEAD.size:
        raise call.corrupt(f"a reply of {size} bytes is too short to hold rows")
    checksum, count, length = _HEAD.unpack(call.read(_HEAD.size))
    if count != asked or length > size - _HEAD.size:
        raise call.corrupt(f"{asked} rows were asked for, and the reply has {count} in {length} bytes")
    if into is None:
        call.check_size(size)
        data = _buffers.allocate(length)
    else:
        into.check_size(length)
        data = into.data
    call.read_into(data.data)
    description = call.read(size - _HEAD.size - length)
    if checked is not None and h64(data.data, h64(description, h64(_bebop.message(checked)))) != checksum:
        raise call.corrupt("the rows fail their checksum")
    reader = _bebop.Reader(description, f"{call.url}: the description of the rows")
    info = reader.message({1: reader.string, 2: reader.shape, 3: lambda: reader.array(reader.u32)})
    dtype, shape, missing = info.get(1, ""), (count, *info.get(2, ())), info.get(3, [])
    reader.finish()
    if _dtypes.size_of(dtype, shape, f"{call.url}: the reply") != length or max(missing, default=-1) >= count:
        raise call.corrupt(f"the reply's {length} bytes of rows disagree with its description of them")
    call.finish()
    if into is not None:
        into.check(TensorInfo(name, dtype, shape, length))
    return Rows(_dtypes.view(data, dtype, shape), missing)
