"""Encodes and applies the difference of two columns of keys."""

import itertools
import operator
import struct
from collections.abc import Iterator

import numpy as np

from . import _bebop, _key_column, _patch_codec
from ._errors import CorruptError
from ._key_column import WIDTHS, KeyColumn

_HEAD = struct.Struct("<IIII")
_GROUP_ROWS = 1 << 16
_MAX_KEYS_SIZE = 1 << 21


def encode(old: KeyColumn | None, new: KeyColumn) -> Iterator[bytes]:
    """Yields the payloads of the keys frames."""
    if old and old.sum == new.sum:
        return
    for group, first in enumerate(range(0, new.rows, _GROUP_ROWS)):
        after = new.raw(first, first + _GROUP_ROWS)
        before = itertools.chain(old.raw(first, first + _GROUP_ROWS) if old else (), itertools.repeat(None))
        rows = np.flatnonzero(np.fromiter(map(operator.ne, after, before), np.bool_))
        keys = [after[row] for row in rows.tolist()]
        sizes = np.fromiter(map(len, keys), np.uint16, len(keys))
        while keys:
            count = int(np.searchsorted(np.cumsum(sizes), _MAX_KEYS_SIZE, "right"))
            gaps, joined = _patch_codec.gaps(rows[:count]), b"".join(keys[:count])
            head = _HEAD.pack(group, count, len(gaps), len(joined))
            yield (
                head
                + _patch_codec.block(gaps)
                + _patch_codec.planes(sizes[:count])
                + _patch_codec.block(joined)
            )
            rows, keys, sizes = rows[count:], keys[count:], sizes[count:]


def apply(old: KeyColumn | None, kind: str, rows: int, payloads: list[memoryview], what: str) -> KeyColumn:
    """Returns the new column, whose sum the caller checks."""
    if old and old.rows == rows and not payloads:
        return KeyColumn(kind, rows, old.data, old.starts)
    listed = (change for payload in payloads for change in _decode(payload, kind, what))
    change = next(listed, None)
    joined, sizes = bytearray(), [np.empty(0, np.int64)]
    for first in range(0, rows, _GROUP_ROWS):
        end, due = min(first + _GROUP_ROWS, rows), first
        keys = old.raw(first, end) if old else []
        while change is not None and due <= change[0] < end and change[0] <= first + len(keys):
            keys[change[0] - first : change[0] - first + 1] = [change[1]]
            due, change = change[0] + 1, next(listed, None)
        if len(keys) != end - first:
            raise CorruptError(f"{what} give row {first + len(keys)} no key")
        joined += b"".join(keys)
        sizes.append(np.fromiter(map(len, keys), np.int64, len(keys)))
    if change is not None:
        raise CorruptError(f"{what} list row {change[0]} out of order, or past the last")
    data = np.frombuffer(joined, np.uint8)
    return (
        _key_column.from_strings(data, np.concatenate(sizes))
        if kind == "string"
        else KeyColumn(kind, rows, data)
    )


def _decode(payload: memoryview, kind: str, what: str) -> Iterator[tuple[int, bytes]]:
    reader = _bebop.Reader(bytes(payload), f"a frame of {what}")
    group, count, gaps_size, keys_size = _HEAD.unpack(reader.take(_HEAD.size))
    rows = _patch_codec.read_positions(reader, gaps_size, count, _GROUP_ROWS) + group * _GROUP_ROWS
    sizes = _patch_codec.read_planes(reader, count, 2).astype(np.int64)
    if not sizes.sum() == keys_size <= _MAX_KEYS_SIZE or (kind in WIDTHS and (sizes != WIDTHS[kind]).any()):
        raise reader.fail(f"the lengths are not those of {keys_size} bytes of {kind} keys")
    joined, ends = _patch_codec.read_block(reader, keys_size).tobytes(), np.cumsum(sizes)
    reader.finish()
    keys = list(map(joined.__getitem__, map(slice, (ends - sizes).tolist(), ends.tolist())))
    try:
        b"\0".join(keys if kind == "string" else ()).decode()
    except UnicodeDecodeError:
        raise reader.fail("a key is not UTF-8") from None
    return zip(rows.tolist(), keys, strict=True)
