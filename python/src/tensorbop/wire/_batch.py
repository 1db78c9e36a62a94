"""Arrays of structs that each hold one vector, which are checked at once and built when first used."""

import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar, overload

import numpy as np

from .._dtypes import Array

T = TypeVar("T")

# Up to this many rows, struct checks their lengths sooner than numpy does.
_FEW_ROWS = 256
_U32 = np.dtype("<u4")
_u32 = struct.Struct("<I").unpack_from


class Row(NamedTuple, Generic[T]):
    """The layout of a struct that has one numeric array among scalars."""

    before: str  # the struct format of the scalars before the vector
    after: str
    head: int  # the bytes before the vector's count
    size: int  # the bytes of a row whose vector is empty
    dtype: np.dtype[Any]
    build: Callable[[Iterable[tuple[tuple[Any, ...], Array]]], list[T]]  # from each row's scalars and vector


class Batch(Sequence[T]):
    """Decoded rows whose vectors are equally long. It holds the buffer until a row is asked for."""

    __slots__ = ("_buffer", "_layout", "_rows", "_shape", "_start", "_vectors")

    def __init__(
        self, layout: Row[T], buffer: bytes | memoryview, start: int, shape: tuple[int, int]
    ) -> None:
        self._layout = layout
        self._buffer = buffer
        self._start = start
        self._shape = shape
        self._rows: list[T] | None = None

    def _matrix(self) -> Array:
        _, _, head, size, dtype, _ = self._layout
        strides = size + self._shape[1] * dtype.itemsize, dtype.itemsize
        return np.ndarray(self._shape, dtype, pinned(self._buffer), self._start + head + 4, strides)

    def _built(self) -> list[T]:
        if self._rows is None:
            before, after, _, size, dtype, build = self._layout
            width = self._shape[1] * dtype.itemsize
            data = memoryview(self._buffer)[self._start : self._start + self._shape[0] * (size + width)]
            self._vectors = list(self._matrix())
            scalars = struct.iter_unpack(f"<{before}{4 + width}x{after}", data)
            self._rows = build(zip(scalars, self._vectors, strict=True))
        return self._rows

    def __len__(self) -> int:
        return self._shape[0]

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


def pinned(buffer: bytes | memoryview) -> bytes | Array:
    """Returns a buffer for np.ndarray, which alone would not keep an mmap open or a bytearray in place."""
    return buffer if isinstance(buffer, bytes) else np.frombuffer(buffer, np.uint8)


@lru_cache(maxsize=64)
def _counts(rows: int, stride: int) -> Callable[[bytes | memoryview, int], tuple[int, ...]]:
    return struct.Struct("<I" + f"{stride - 4}xI" * (rows - 1)).unpack_from


def read_batch(
    layout: Row[T], b: bytes | memoryview, at: int, end: int, n: int
) -> tuple[Batch[T], int] | None:
    """Returns n rows and their end, or None unless there are some, whole and equally long."""
    if not n:
        return None
    first = at + layout.head
    (columns,) = _u32(b, first)
    stride = layout.size + columns * layout.dtype.itemsize
    if at + n * stride > end:
        return None
    if n <= _FEW_ROWS:
        if _counts(n, stride)(b, first).count(columns) != n:
            return None
    elif (np.ndarray(n, _U32, b, first, (stride,)) != columns).any():
        return None
    return Batch(layout, b, at, (n, columns)), at + n * stride


def matrix(rows: Sequence[Any] | None, field: str, dtype: np.dtype[Any]) -> Array:
    """Returns the vectors of some rows as one array: a view if they lie as they were decoded, else a copy."""
    if type(rows) is Batch and (
        rows._rows is None
        or all(getattr(row, field) is v for row, v in zip(rows, rows._vectors, strict=True))
    ):
        return rows._matrix()
    vectors = [getattr(row, field) for row in rows or ()]
    if len(lengths := set(map(len, vectors))) > 1:
        raise ValueError(f"the rows make no matrix: {field} has {min(lengths)} to {max(lengths)} elements")
    return np.array(vectors, dtype) if vectors else np.empty((0, 0), dtype)
