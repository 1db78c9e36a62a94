"""The request and the reply of Lookup."""

import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray
from xxhash import xxh3_64_intdigest as h64

from . import _bebop, _buffers, _dtypes, _records
from ._call import Call
from ._types import Columns, Key, RowNumbers, check_query, column_names, key_list, key_text, row_numbers

# checksum, count and the length of the data.
_HEAD = struct.Struct("<QII")
_KEYS, _IDS, _SIGNED_IDS, _ROWS = 2, 3, 4, 5
_COLUMN_ALIGNMENT = 16


class Query(NamedTuple):
    fields: dict[int, bytes | None]  # those that a LookupRequest starts with
    columns: list[str]
    rows: int


def encode(
    columns: str | Iterable[str] | None,
    rows: RowNumbers | None,
    keys: Iterable[Key] | None,
    dtype: DTypeLike | None,
) -> Query:
    check_query(rows, keys, "lookup_columns")
    names = column_names(columns)
    if rows is None:
        tag, count, value = _encode_keys([] if keys is None else keys)
    else:
        numbers = row_numbers(rows)
        tag, count, value = _ROWS, len(numbers), numbers.tobytes()
    chosen = _bebop.array([_bebop.string(name) for name in names]) if names else None
    return Query({1: chosen, tag: _bebop.u32(count) + value, 6: _records.dtype_name(dtype)}, names, count)


def _encode_keys(keys: Iterable[Key]) -> tuple[int, int, bytes]:
    """Returns the tag of the field that suits the keys, their number and their bytes."""
    if isinstance(keys, np.ndarray) and keys.ndim == 1 and keys.dtype.kind in "iu":
        tag, dtype = (_SIGNED_IDS, "<i8") if keys.dtype.kind == "i" else (_IDS, "<u8")
        return tag, len(keys), keys.astype(dtype, copy=False).tobytes()
    listed = key_list(keys)
    numbers = [int(key) for key in listed if isinstance(key, int | np.integer) and not isinstance(key, bool)]
    if numbers and len(numbers) == len(listed):
        if min(numbers) >= 0 and max(numbers) < 1 << 64:
            return _IDS, len(numbers), np.array(numbers, "<u8").tobytes()
        if min(numbers) >= -(1 << 63) and max(numbers) < 1 << 63:
            return _SIGNED_IDS, len(numbers), np.array(numbers, "<i8").tobytes()
    return _KEYS, len(listed), b"".join(_bebop.string(key_text(key)) for key in listed)


def receive(call: Call, query: Query, checksums: bool) -> Columns:
    """Reads a LookupResponse. The arrays are views of one block of memory."""
    size = call.next() or 0
    if size < _HEAD.size:
        raise call.corrupt(f"a reply of {size} bytes is too short to hold rows")
    checksum, count, length = _HEAD.unpack(call.read(_HEAD.size))
    if count != query.rows or length > size - _HEAD.size:
        raise call.corrupt(f"{query.rows} rows were asked for, and the reply has {count} in {length} bytes")
    call.check_size(size)
    data = _buffers.allocate(length)
    call.read_into(data.data)
    description = call.read(size - _HEAD.size - length)
    if checksums and h64(data.data, h64(description, h64(_bebop.message(query.fields)))) != checksum:
        raise call.corrupt("the rows fail their checksum")
    columns, missing = _decode(description, call.url, count)
    result, at = Columns(), 0
    result.found, result.nulls = ~missing, {}
    for column in columns:
        name, dtype, shape = column.get(1, ""), column.get(2, ""), (count, *column.get(3, ()))
        end = at + _dtypes.size_of(dtype, shape, f"{call.url}: column {name!r}")
        if end > length or name in result:
            raise call.corrupt(f"the reply's {length} bytes of rows disagree with its description of them")
        result[name] = _dtypes.view(data[at:end], dtype, shape)
        result.nulls[name] = column[4] if 4 in column else np.zeros(count, np.bool_)
        at = end + -end % _COLUMN_ALIGNMENT
    if at != length or not result or (query.columns and list(result) != query.columns):
        raise call.corrupt(f"the reply has other columns than were asked for, in {length} bytes")
    call.finish()
    return result


def _decode(description: bytes, url: str, count: int) -> tuple[list[dict[int, Any]], NDArray[np.bool_]]:
    """Returns the fields of each ColumnInfo, and which rows are missing."""
    reader = _bebop.Reader(description, f"{url}: the description of the columns")

    def mask() -> NDArray[np.bool_]:
        positions, chosen = np.frombuffer(reader.take(4 * reader.u32()), "<u4"), np.zeros(count, np.bool_)
        if positions.size and positions.max() >= count:
            raise reader.fail(f"position {positions.max()} is outside the {count} rows")
        chosen[positions] = True
        return chosen

    def column() -> dict[int, Any]:
        return reader.message({1: reader.string, 2: reader.string, 3: reader.shape, 4: mask})

    info = reader.message({1: lambda: reader.array(column), 2: mask})
    reader.finish()
    return info.get(1, []), info[2] if 2 in info else np.zeros(count, np.bool_)
