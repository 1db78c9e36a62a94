"""The request and the reply of Lookup."""

import struct
from collections.abc import Iterable

import numpy as np
from numpy.typing import DTypeLike, NDArray
from xxhash import xxh3_64_intdigest as h64

from . import _buffers, _dtypes, _records
from ._call import Call
from ._messages import tensorstore_bop as msg
from ._types import Columns, Key, RowNumbers, check_query, column_names, key_list, key_text, row_numbers

# checksum, count and the length of the data.
_HEAD = struct.Struct("<QII")
_COLUMN_ALIGNMENT = 16


def request(
    columns: str | Iterable[str] | None,
    rows: RowNumbers | None,
    keys: Iterable[Key] | None,
    dtype: DTypeLike | None,
) -> tuple[msg.LookupRequest, int]:
    """Returns a request of only the fields that a checksum covers, and the number of rows in it."""
    check_query(rows, keys, "lookup_columns")
    query = msg.LookupRequest(columns=column_names(columns) or None, dtype=_records.dtype_name(dtype))
    if rows is None:
        return query, _set_keys(query, [] if keys is None else keys)
    query.rows = row_numbers(rows)
    return query, len(query.rows)


def _set_keys(query: msg.LookupRequest, keys: Iterable[Key]) -> int:
    """Puts the keys in the field that suits them, and returns their number."""
    if isinstance(keys, np.ndarray) and keys.ndim == 1 and keys.dtype.kind in "iu":
        if keys.dtype.kind == "i":
            query.signed_ids = keys.astype("<i8", copy=False)
        else:
            query.ids = keys.astype("<u8", copy=False)
        return len(keys)
    listed = key_list(keys)
    numbers = [int(key) for key in listed if isinstance(key, int | np.integer) and not isinstance(key, bool)]
    all_numbers = numbers and len(numbers) == len(listed)
    if all_numbers and min(numbers) >= 0 and max(numbers) < 1 << 64:
        query.ids = np.array(numbers, "<u8")
    elif all_numbers and min(numbers) >= -(1 << 63) and max(numbers) < 1 << 63:
        query.signed_ids = np.array(numbers, "<i8")
    else:
        query.keys = [key_text(key) for key in listed]
    return len(listed)


def receive(call: Call, columns: list[str] | None, asked: int, seed: int | None) -> Columns:
    """Reads a LookupResponse. The arrays are views of one block of memory."""
    size = call.next() or 0
    if size < _HEAD.size:
        raise call.corrupt(f"a reply of {size} bytes is too short to hold rows")
    checksum, count, length = _HEAD.unpack(call.read(_HEAD.size))
    if count != asked or length > size - _HEAD.size:
        raise call.corrupt(f"{asked} rows were asked for, and the reply has {count} in {length} bytes")
    call.check_size(size)
    data = _buffers.allocate(length)
    call.read_into(data.data)
    description = call.read(size - _HEAD.size - length)
    if seed is not None and h64(data.data, h64(description, seed)) != checksum:
        raise call.corrupt("the rows fail their checksum")
    info = _records.decode(msg.ColumnsInfo, description, call.url, "the description of the columns")
    result, at = Columns(), 0
    result.found, result.nulls = ~_mask(call, info.missing, count), {}
    for column in info.columns or ():
        name, dtype = column.name or "", column.dtype or ""
        shape = (count, *_records.integers(column.row_shape))
        end = at + _dtypes.size_of(dtype, shape, f"{call.url}: column {name!r}")
        if end > length or name in result:
            raise call.corrupt(f"the reply's {length} bytes of rows disagree with its description of them")
        result[name] = _dtypes.view(data[at:end], dtype, shape)
        result.nulls[name] = _mask(call, column.nulls, count)
        at = end + -end % _COLUMN_ALIGNMENT
    if at != length or not result or (columns and list(result) != columns):
        raise call.corrupt(f"the reply has other columns than were asked for, in {length} bytes")
    call.finish()
    return result


def _mask(call: Call, positions: NDArray[np.uint32] | None, count: int) -> NDArray[np.bool_]:
    chosen = np.zeros(count, np.bool_)
    if positions is not None and positions.size:
        if positions.max() >= count:
            raise call.corrupt(f"the reply's position {positions.max()} is outside the {count} rows")
        chosen[positions] = True
    return chosen
