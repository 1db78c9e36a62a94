"""The request and the reply of Gather."""

import struct
from collections.abc import Iterable

import numpy as np
from numpy.typing import DTypeLike
from xxhash import xxh3_64_intdigest as h64

from . import _buffers, _dtypes, _records
from ._buffers import Destination
from ._call import Call
from ._messages import tensorstore_bop as msg
from ._types import Key, RowNumbers, Rows, TensorInfo, check_query, key_list, key_text, row_numbers

# checksum, count and the length of the data.
_HEAD = struct.Struct("<QII")


def request(
    name: str, rows: RowNumbers | None, keys: Iterable[Key] | None, dtype: DTypeLike | None
) -> tuple[msg.GatherRequest, int]:
    """Returns a request of only the fields that a checksum covers, and the number of rows in it."""
    check_query(rows, keys)
    query = msg.GatherRequest(tensor=name, dtype=_records.dtype_name(dtype))
    if rows is not None:
        query.rows = row_numbers(rows)
        return query, len(query.rows)
    listed = [] if keys is None else key_list(keys)
    if listed and all(map(_is_id, listed)):
        query.ids = np.array(listed, "<u8")
    else:
        query.keys = [key_text(key) for key in listed]
    return query, len(listed)


def _is_id(key: Key) -> bool:
    return isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= int(key) < 1 << 64


def receive(call: Call, name: str, asked: int, into: Destination | None, seed: int | None) -> Rows:
    """Reads a GatherResponse, with its rows going straight to their place.

    `seed` is that of the request, if it asked for a checksum.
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
    if seed is not None and h64(data.data, h64(description, seed)) != checksum:
        raise call.corrupt("the rows fail their checksum")
    info = _records.decode(msg.RowsInfo, description, call.url, "the description of the rows")
    dtype, shape = info.dtype or "", (count, *_records.integers(info.row_shape))
    missing = _records.integers(info.missing)
    if _dtypes.size_of(dtype, shape, f"{call.url}: the reply") != length or max(missing, default=-1) >= count:
        raise call.corrupt(f"the reply's {length} bytes of rows disagree with its description of them")
    call.finish()
    if into is not None:
        into.check(TensorInfo(name, dtype, shape, length))
    return Rows(_dtypes.view(data, dtype, shape), missing)
