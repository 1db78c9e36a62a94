"""Arrays of structs that each hold one vector, which are checked at once and built when first used."""

import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Generic, TypeVar, overload

import numpy as np

from .._dtypes import Array

T = TypeVar("T")

# Up to this many rows, struct checks their lengths sooner than numpy does.
_FEW_ROWS = 128
_U32 = np.dtype("<u4")
_u32 = struct.Struct("<I").unpack_from


@dataclass(slots=True)
class Row(Generic[T]):
    """The layout of a struct that has one numeric array among scalars."""

    before: str  # the struct format of the scalars before the vector
    after: str
    head: int  # the bytes before the vector's count
    size: int  # the bytes of a row whose vector is empty
    dtype: np.dtype[Any]
    build: Callable[[Iterable[tuple[tuple[Any, ...], Array]]], list[T]]  # from each row's scalars and vector
    last: "_Grid[T] | None" = field(default=None, init=False)  # the next batch probably has its shape


class _Grid(Generic[T]):
    """The layout of some rows whose vectors are equally long."""

    __slots__ = ("columns", "counts", "row", "rows", "scalars", "size", "stride")

    def __init__(self, row: Row[T], rows: int, columns: int) -> None:
        width = columns * row.dtype.itemsize
        self.row, self.rows, self.columns = row, rows, columns
        self.stride = row.size + width
        self.size = rows * self.stride
        self.scalars = f"<{row.before}{4 + width}x{row.after}"
        few = rows <= _FEW_ROWS
        self.counts = struct.Struct("<I" + f"{self.stride - 4}xI" * (rows - 1)).unpack_from if few else None


class Batch(Sequence[T]):
    """Decoded rows whose vectors are equally long. It reads their scalars when a row is first asked for."""

    __slots__ = ("_buffer", "_grid", "_rows", "_start", "_vectors")

    _grid: _Grid[T]
    _buffer: bytes | memoryview
    _start: int
    _rows: list[T] | None

    def _matrix(self) -> Array:
        grid, buffer = self._grid, self._buffer
        dtype, first = grid.row.dtype, self._start + grid.row.head + 4
        # np.ndarray alone would not keep an mmap open, or a bytearray in place.
        pinned = buffer if type(buffer) is bytes else np.frombuffer(buffer, np.uint8)
        return np.ndarray((grid.rows, grid.columns), dtype, pinned, first, (grid.stride, dtype.itemsize))

    def _built(self) -> list[T]:
        if self._rows is None:
            grid = self._grid
            data = memoryview(self._buffer)[self._start : self._start + grid.size]
            self._vectors = list(islice(self._matrix(), grid.rows))  # stops before numpy's costly IndexError
            self._rows = grid.row.build(zip(struct.iter_unpack(grid.scalars, data), self._vectors))  # noqa: B905
        return self._rows

    def __len__(self) -> int:
        return self._grid.rows

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        return self._built()[index]

    def __iter__(self) -> Iterator[T]:
        return iter(self._built())

    def __eq__(self, other: object) -> bool:
        return self._built() == list(other) if isinstance(other, list | Batch) else NotImplemented

    def __repr__(self) -> str:
        return repr(self._built())

    def __reduce__(self) -> tuple[type[list[T]], tuple[list[T]]]:
        return list, (self._built(),)


def read_batch(row: Row[T], b: bytes | memoryview, at: int, end: int, n: int) -> tuple[Batch[T], int] | None:
    """Returns n rows and their end, or None unless there are some, whole and equally long."""
    if not n:
        return None
    first = at + row.head
    (columns,) = _u32(b, first)
    grid = row.last
    if grid is None or grid.rows != n or grid.columns != columns:
        if at + n * (row.size + columns * row.dtype.itemsize) > end:
            return None
        grid = row.last = _Grid(row, n, columns)
    if at + grid.size > end:
        return None
    if counts := grid.counts:
        if counts(b, first).count(columns) != n:
            return None
    elif (np.ndarray(n, _U32, b, first, (grid.stride,)) != columns).any():
        return None
    batch: Batch[T] = Batch()  # an __init__ would take a tenth of the time of decoding
    batch._grid, batch._buffer, batch._start, batch._rows = grid, b, at, None
    return batch, at + grid.size


def matrix(rows: Sequence[Any] | None, name: str, dtype: np.dtype[Any]) -> Array:
    """Returns the vectors of some rows as one array: a view if they lie as they were decoded, else a copy."""
    if type(rows) is Batch and (
        rows._rows is None or all(getattr(row, name) is v for row, v in zip(rows, rows._vectors, strict=True))
    ):
        return rows._matrix()
    vectors = [getattr(row, name) for row in rows or ()]
    if len(lengths := set(map(len, vectors))) > 1:
        raise ValueError(f"the rows make no matrix: {name} has {min(lengths)} to {max(lengths)} elements")
    return np.array(vectors, dtype) if vectors else np.empty((0, 0), dtype)
