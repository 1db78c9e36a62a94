"""Writes the .tbop format, with the bytes that the Go writer gives."""

import struct
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np
from xxhash import xxh3_64_intdigest as h64

from . import _bebop, _key_index
from ._blocks import Geometry, Span
from ._content import Content, shape_bytes
from ._dtypes import Bytes
from ._errors import Code, Error
from ._key_column import KIND_NUMBERS, KeyColumn

_HEADER = struct.Struct("<8sIIQQ")
_MAGIC = b"\x89TBOP\r\n\x1a"
_HEADER_SIZE = _HEADER.size + 8
_SPAN = struct.Struct("<QQ")
_KEYS = struct.Struct("<BQ6Q")
_BLOCK_SIZE = 4096
# What readers accept unless their limit is raised.
MAX_INDEX_SIZE = 100 << 20
MIN_ALIGN, MAX_ALIGN = 64, 2 << 20
_NO_SPAN = Span(0, 0)


class _Body:
    """Appends spans to a file, and keeps the checksum of each block that they complete."""

    def __init__(self, file: BinaryIO, start: int) -> None:
        self._file = file
        self.end = start
        self._sums = bytearray(_bebop.u64(h64(b"")) * (start // _BLOCK_SIZE))
        self._unfinished = bytearray()
        file.seek(start)

    def add(self, chunks: Iterable[Bytes], align: int = MIN_ALIGN) -> Span:
        start = None
        for chunk in chunks:
            if len(chunk):
                start = self._pad(align) if start is None else start
                self._write(chunk.data)
        return _NO_SPAN if start is None else Span(start, self.end - start)

    def finish(self) -> bytes:
        """Appends the table of checksums, which starts at `end`, and returns it."""
        if self._pad(8) % _BLOCK_SIZE:
            self._sums += _bebop.u64(h64(self._unfinished))
        self._file.write(self._sums)
        return bytes(self._sums)

    def _pad(self, align: int) -> int:
        self._write(memoryview(bytes(-self.end % align)))
        return self.end

    def _write(self, data: memoryview) -> None:
        self._file.write(data)
        head = _BLOCK_SIZE - self.end % _BLOCK_SIZE
        self.end += len(data)
        self._unfinished += data[:head]
        if len(data) < head:
            return
        tail = len(data) - self.end % _BLOCK_SIZE
        sums = [h64(self._unfinished)]
        sums += [h64(data[at : at + _BLOCK_SIZE]) for at in range(head, tail, _BLOCK_SIZE)]
        self._sums += np.array(sums, "<u8").tobytes()
        self._unfinished = bytearray(data[tail:])


def write(file: BinaryIO, content: Content, align: int = MIN_ALIGN) -> None:
    """Writes to an empty, seekable file. The index comes first but is written last: its size is known."""
    blank = [_NO_SPAN] * len(content.items)
    size = len(_index(content, Geometry(0, 0, _BLOCK_SIZE, 0), bytes(16), blank, blank, {}))
    if size > MAX_INDEX_SIZE:
        problem = f"the index would have {size} bytes, over the limit of {MAX_INDEX_SIZE}"
        raise Error(f"{problem}; put large metadata in a tensor", Code.RESOURCE_EXHAUSTED)
    body = _Body(file, _HEADER_SIZE + size)
    items = content.items.values()
    data = [body.add(item.data.chunks(), align) for item in items]
    nulls = [body.add(item.nulls.chunks()) if item.nulls else _NO_SPAN for item in items]
    keys: dict[KeyColumn | None, bytes] = {}
    for name, item in content.items.items():
        if item.keys and item.keys not in keys:
            keys[item.keys] = _add_keys(body, name, item.keys)
    table = body.finish()
    geometry = Geometry(_HEADER_SIZE + size, body.end, _BLOCK_SIZE, h64(table))
    index = _index(content, geometry, bytes.fromhex(content.digest()), data, nulls, keys)
    header = _HEADER.pack(_MAGIC, _version(content), size, body.end + len(table), h64(index))
    file.seek(0)
    file.write(header + _bebop.u64(h64(header)) + index)


def _add_keys(body: _Body, name: str, column: KeyColumn) -> bytes:
    try:
        seed, offsets, slots = _key_index.build(column)
    except ValueError as error:
        raise ValueError(f"tensor {name!r}: {error}") from None
    spans = [body.add([data]) for data in (column.data, offsets, slots)]
    return _KEYS.pack(KIND_NUMBERS[column.kind], seed, *(number for span in spans for number in span))


def _version(content: Content) -> int:
    """Returns the lowest version of the format that can hold the content."""
    keyed = [(item.keys, item.shape[0]) for item in content.items.values() if item.keys]
    shared = len({keys for keys, _ in keyed}) < len(keyed)
    padded_or_signed = any(keys.rows < rows or keys.kind == "int64" for keys, rows in keyed)
    # A reader of version 1 would call the keys of the other partitions missing.
    partition = "tensorbop.partition" in content.metadata
    return 2 if shared or padded_or_signed or partition or _has_nulls(content) else 1


def _has_nulls(content: Content) -> bool:
    return any(item.nulls for item in content.items.values())


def _index(
    content: Content,
    geometry: Geometry,
    digest: bytes,
    data: list[Span],
    nulls: list[Span],
    keys: dict[KeyColumn | None, bytes],
) -> bytes:
    entries = [
        _bebop.string(name)
        + _bebop.string(item.dtype)
        + shape_bytes(item.shape)
        + _SPAN.pack(*span)
        + keys.get(item.keys, bytes(_KEYS.size))
        for (name, item), span in zip(content.items.items(), data, strict=True)
    ]
    return _bebop.message(
        {
            1: _bebop.u32(geometry.block_size),
            2: _bebop.u64(geometry.table_offset),
            3: _bebop.u64(geometry.table_checksum),
            4: _bebop.u32(len(digest)) + digest,
            5: _bebop.string_map(dict(sorted(content.metadata.items()))) if content.metadata else None,
            6: _bebop.array(entries) if entries else None,
            8: _bebop.array([_SPAN.pack(*span) for span in nulls]) if _has_nulls(content) else None,
        }
    )
