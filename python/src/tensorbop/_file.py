"""A .tbop file, mapped into memory."""

import contextlib
import mmap
import os
import stat
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128_digest as h128

from . import _bebop, _buffers, _dtypes, _index, _partition
from ._blocks import Blocks
from ._dtypes import Array
from ._errors import ChangedError, Code, CorruptError, Error, NotFoundError, NullError
from ._index import Entry
from ._keys import Keys
from ._types import (
    Columns,
    Key,
    Listing,
    RowNumbers,
    Rows,
    check_query,
    column_names,
    key_list,
    limit,
    row_numbers,
)


class File(Mapping[str, Array]):
    """The tensors of a .tbop file by name, as read-only views of its mapping. `open` makes one.

    A view stays valid for as long as it is held, even after `close`. Threads may share a File.
    Replace a file by renaming another over it: if it is cut short in place, touching an earlier
    view kills the process with SIGBUS, as with any mapping. PyTorch ignores that a view is read-only,
    through `from_numpy` and `from_dlpack` alike, and a write kills the process: copy the view first.

    A null is never read as a value. `lookup_columns` and `with_nulls` report nulls, and the other
    methods raise NullError.

    Attributes:
        listing: The tensors' descriptions, the metadata and the content's digest as the version.
    """

    listing: Listing

    # Mapping would compare files by reading all their tensors.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        checksums: bool = True,
        max_header_size: int = 100 << 20,
        max_read_size: int | None = None,
    ) -> None:
        self._path = os.fspath(path)
        max_read = (
            _buffers.machine_memory() // 2 if max_read_size is None else limit(max_read_size, "max_read_size")
        )
        data = _load(self._path, max_read)
        index = _index.parse(self._path, data, limit(max_header_size, "max_header_size"))
        self._entries = index.entries
        self._open: tuple[memoryview, Blocks] | None = (
            data,
            Blocks(self._path, data, index.geometry, checksums),
        )
        tensors = {name: entry.info for name, entry in index.entries.items()}
        self.listing = Listing(tensors, index.metadata, index.digest.hex())
        try:
            self._held = _partition.parse_held(index.metadata)
        except ValueError as error:
            raise CorruptError(f"{self._path}: {error}") from None

    def __getitem__(self, name: str) -> Array:
        """Returns a tensor, having checked those of its blocks that were not checked before."""
        if self._entry(name).nulls.size and (nulls := self.with_nulls(name)[1]).any():
            raise self._null_error(name, int(nulls.argmax()))
        return self._stored(name)

    def with_nulls(self, name: str) -> tuple[Array, NDArray[np.bool_]]:
        """Returns a tensor with zeros in place of its nulls, and for each row whether it is null."""
        array, rows = self._stored(name), self._rows(name)
        if not (span := self._entry(name).nulls).size:
            return array, np.zeros(rows, np.bool_)
        bitmap = np.frombuffer(self._blocks().read(span, 0, span.size, _nulls_of(name)), np.uint8)
        return array, np.unpackbits(bitmap, count=rows, bitorder="little").view(np.bool_)

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"<tensorbop.File {self._path!r}, {len(self)} tensors>"

    def lookup(self, name: str, key: Key) -> Array:
        """Returns a view of the row that has a key, or raises NotFoundError."""
        blocks = self._blocks()
        info, span, _, _ = self._entry(name)
        row = self._keys(blocks, name).find(key)
        if row is None:
            raise NotFoundError(f"{self._path}: no row of tensor {name!r} has the key {key!r}")
        if self._is_null(blocks, name, row):
            raise self._null_error(name, row)
        size = span.size // info.shape[0]
        data = blocks.read(span, row * size, size, f"tensor {name!r}")
        return _dtypes.view(np.frombuffer(data, np.uint8), info.dtype, info.shape[1:])

    def gather(self, name: str, *, rows: RowNumbers | None = None, keys: Iterable[Key] | None = None) -> Rows:
        """Copies rows, chosen by number or by key, into a new array. Only their blocks are read."""
        check_query(rows, keys)
        blocks = self._blocks()
        self._rows(name)
        found: list[int | None] = []
        if rows is not None:
            found = row_numbers(rows).tolist()
        elif keys is not None:
            found = list(map(self._keys(blocks, name).find, key_list(keys)))
        array, nulls = self._copy_rows(blocks, name, found)
        if nulls.any():
            raise self._null_error(name, found[int(nulls.argmax())])
        return Rows(array, [at for at, row in enumerate(found) if row is None])

    def lookup_columns(
        self,
        keys: Iterable[Key] | None = None,
        columns: str | Iterable[str] | None = None,
        *,
        rows: RowNumbers | None = None,
    ) -> Columns:
        """Copies rows of several columns of a table, chosen by key or by number. Each key is sought once.

        The default `columns` are all the tensors that have keys.
        """
        check_query(rows, keys, "lookup_columns")
        blocks, names = self._blocks(), self._table(column_names(columns))
        found: list[int | None] = []
        if rows is not None:
            found = row_numbers(rows).tolist()
        elif keys is not None:
            found = list(map(self._keys(blocks, names[0]).find_by_value, key_list(keys)))
        result = Columns()
        result.found, result.nulls = np.array([row is not None for row in found], np.bool_), {}
        for name in names:
            result[name], result.nulls[name] = self._copy_rows(blocks, name, found)
        return result

    def row_keys(self, name: str) -> list[str] | list[int] | list[uuid.UUID]:
        """Returns the keys of a tensor's rows, in row order. A padded table's last rows have none."""
        return self._keys(self._blocks(), name).all()

    def verify(self) -> None:
        """Checks every byte against its checksum and the content against its digest."""
        blocks = self._blocks()
        blocks.verify()
        items = [_digest_item(blocks, self._entries[name]) for name in sorted(self._entries)]
        metadata = dict(sorted(self.listing.metadata.items()))
        if h128(_bebop.string_map(metadata) + _bebop.array(items)).hex() != self.listing.version:
            raise blocks.corrupt("the content does not match its digest")

    def close(self) -> None:
        """Lets go of the mapping, which ends when the last view of it does."""
        self._open = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _blocks(self) -> Blocks:
        if (state := self._open) is None:
            raise ValueError(f"{self._path}: the file is closed")
        data, blocks = state
        if isinstance(data.obj, mmap.mmap) and data.obj.size() != len(data):
            raise ChangedError(f"{self._path}: the file's size changed while it was open")
        return blocks

    def _entry(self, name: str) -> Entry:
        if name not in self._entries:
            if (saved := self.listing.metadata.get(name)) in self._entries:
                problem = f"{name!r} is an alias that the metadata ties to tensor {saved!r}: ask for that"
                raise NotFoundError(f"{self._path}: {problem}")
            raise NotFoundError(f"{self._path}: no tensor is called {name!r}")
        return self._entries[name]

    def _stored(self, name: str) -> Array:
        info, span, _, _ = self._entry(name)
        data = self._blocks().read(span, 0, span.size, f"tensor {name!r}")
        return _dtypes.view(np.frombuffer(data, np.uint8), info.dtype, info.shape)

    def _rows(self, name: str) -> int:
        info = self._entry(name).info
        if not _dtypes.has_rows(info.dtype, info.shape):
            problem = f"tensor {name!r}, {info.dtype} of shape {info.shape}, has no rows of whole bytes"
            raise Error(f"{self._path}: {problem}", Code.INVALID_ARGUMENT)
        return info.shape[0]

    def _table(self, names: list[str]) -> list[str]:
        """Returns the columns, which share their keys. No names means all that have keys."""
        names = names or [name for name, entry in self._entries.items() if entry.keys.kind]
        if not names:
            raise Error(f"{self._path}: no tensor has keys", Code.INVALID_ARGUMENT)
        group = self._entry(names[0]).info.key_group
        for name in names[1:]:
            if self._entry(name).info.key_group != group or not group:
                problem = (
                    f"tensors {names[0]!r} and {name!r} do not share their keys: look them up separately"
                )
                raise Error(f"{self._path}: {problem}", Code.INVALID_ARGUMENT)
        return names

    def _copy_rows(
        self, blocks: Blocks, name: str, rows: list[int | None]
    ) -> tuple[Array, NDArray[np.bool_]]:
        """Returns the rows, with zeros for None and for nulls, and which of them are null."""
        count, (info, span, _, _), what = self._rows(name), self._entry(name), f"tensor {name!r}"
        size = _dtypes.size_of(info.dtype, info.shape[1:], what)
        result, nulls = np.zeros(len(rows) * size, np.uint8), np.zeros(len(rows), np.bool_)
        target = result.data
        for at, row in enumerate(rows):
            if row is None:
                continue
            if row >= count:
                raise Error(f"{self._path}: row {row} is outside the {count} of {what}", Code.OUT_OF_RANGE)
            if info.has_nulls and self._is_null(blocks, name, row):
                nulls[at] = True
            else:
                target[at * size : (at + 1) * size] = blocks.read(span, row * size, size, what)
        return _dtypes.view(result, info.dtype, (len(rows), *info.shape[1:])), nulls

    def _is_null(self, blocks: Blocks, name: str, row: int) -> bool:
        span = self._entries[name].nulls
        return span.size > 0 and blocks.read(span, row // 8, 1, _nulls_of(name))[0] >> row % 8 & 1 == 1

    def _null_error(self, name: str, row: int | None) -> NullError:
        problem = (
            f"row {row} of tensor {name!r} is null: lookup_columns and with_nulls tell nulls from values"
        )
        return NullError(f"{self._path}: {problem}")

    def _keys(self, blocks: Blocks, name: str) -> Keys:
        info, _, keys, _ = self._entry(name)
        if not keys.kind:
            raise Error(f"{self._path}: the rows of tensor {name!r} have no keys", Code.INVALID_ARGUMENT)
        return Keys(blocks, keys, info.shape[0] - info.keyless_rows, name, self._held)


def _load(path: str, max_read: float) -> memoryview:
    """Maps a file, or reads one that cannot be mapped. Memory grows with the bytes that have arrived."""
    with Path(path).open("rb") as file:
        status = os.fstat(file.fileno())
        if stat.S_ISREG(status.st_mode) and status.st_size:
            with contextlib.suppress(OSError):
                return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        data = bytearray(file.read(_index.HEADER_SIZE))
        size = _index.parse_header(path, bytes(data)).file_size
        if size > max_read:
            problem = f"cannot be mapped, and its {size} bytes are over the limit of {max_read}"
            raise Error(f"{path}: {problem}; raise max_read_size", Code.RESOURCE_EXHAUSTED)
        while len(data) <= size and (more := file.read(1 << 20)):
            data += more
        return memoryview(data).toreadonly()


def _nulls_of(name: str) -> str:
    return f"the nulls of tensor {name!r}"


def _digest_item(blocks: Blocks, entry: Entry) -> bytes:
    info, data, keys, nulls = entry
    return b"".join(
        (
            _bebop.string(info.name),
            _bebop.string(info.dtype),
            _bebop.array([_bebop.u64(size) for size in info.shape]),
            h128(blocks.unchecked(data)),
            bytes((keys.kind + (128 if nulls.size else 0),)),
            h128(blocks.unchecked(keys.column)),
            h128(blocks.unchecked(nulls)) if nulls.size else b"",
        )
    )
