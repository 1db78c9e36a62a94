"""The body of a .tbop file, read through its checksums."""

from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest as h64

from ._errors import CorruptError


class Span(NamedTuple):
    offset: int
    size: int


class Geometry(NamedTuple):
    """Where the body lies, and how it is checked."""

    body: int
    table_offset: int
    block_size: int
    table_checksum: int

    @property
    def blocks(self) -> int:
        return -(-self.table_offset // self.block_size)


class Blocks:
    """Gives out ranges of a file's body, and checks each block the first time that it is touched."""

    def __init__(self, path: str, data: memoryview, geometry: Geometry, checksums: bool) -> None:
        self._path = path
        self._data = data
        self._geometry = geometry
        self._table = np.frombuffer(data, "<u8", offset=geometry.table_offset)
        self._sound = bytearray(geometry.blocks) if checksums else None

    def corrupt(self, problem: str) -> CorruptError:
        return CorruptError(f"{self._path}: {problem}")

    def unchecked(self, span: Span) -> memoryview:
        return self._data[span.offset : span.offset + span.size]

    def read(self, span: Span, start: int, size: int, what: str) -> memoryview:
        """Returns `size` checked bytes from `start` in a span."""
        if start + size > span.size:
            raise self.corrupt(f"{what}: bytes {start} to {start + size} lie outside a span of {span.size}")
        start += span.offset
        if size and self._sound is not None:
            block_size = self._geometry.block_size
            stop = (start + size - 1) // block_size + 1
            first = self._sound.find(0, start // block_size, stop)
            if first >= 0:
                self._check(first, stop, what)
                self._sound[first:stop] = b"\1" * (stop - first)
        return self._data[start : start + size]

    def verify(self) -> None:
        """Checks the table and every block, whether or not they were checked before."""
        self._check_table()
        self._check(0, self._geometry.blocks, "the body")

    def _check_table(self) -> None:
        if h64(self._data[self._geometry.table_offset :]) != self._geometry.table_checksum:
            raise self.corrupt("the table of checksums is damaged")

    def _check(self, first: int, stop: int, what: str) -> None:
        body, end, block_size, _ = self._geometry
        data = self._data[:end]
        for block, want in enumerate(self._table[first:stop].tolist(), first):
            start = block * block_size
            if h64(data[start if start > body else body : start + block_size]) != want:
                self._check_table()
                last = min(start + block_size, end)
                raise self.corrupt(
                    f"{what}: bytes {max(start, body)} to {last} of the file fail their checksum"
                )
