"""A folder of partitions as one table."""

import dataclasses
import itertools
import operator
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128_hexdigest

from . import _partition, _split
from ._blocks import Blocks
from ._dtypes import Array
from ._errors import Code, CorruptError, Error, NotFoundError, NullError
from ._file import File
from ._partition import Held
from ._types import Columns, Key, Listing, RowNumbers, Rows, check_query, column_names, row_numbers

# How often a folder is read that is replaced each time.
_ATTEMPTS = 8


def open_folder(folder: Path, numbers: Iterable[int] | None, open_file: Callable[[Path], File]) -> File:
    """Starts again if the folder was replaced meanwhile, which looks like missing or stale partitions."""
    wanted = None if numbers is None else sorted(set(map(operator.index, numbers)))
    if wanted == []:
        raise ValueError("the list of partitions is empty; leave it out to open them all")
    for _ in range(_ATTEMPTS - 1):
        before = _stamp(folder)
        try:
            return _open_once(folder, wanted, open_file)
        except (Error, OSError):
            if _stamp(folder) == before:
                raise
    return _open_once(folder, wanted, open_file)


def _stamp(folder: Path) -> tuple[int, int]:
    status = folder.stat()
    return status.st_ino, status.st_mtime_ns


def _open_once(folder: Path, wanted: list[int] | None, open_file: Callable[[Path], File]) -> File:
    present = {pair for path in folder.iterdir() if (pair := _partition.parse_file_name(path.name))}
    if not (totals := {total for _, total in present}):
        raise IsADirectoryError(f"{folder} is a folder, and holds no partitions: name a .tbop file")
    if len(totals) > 1:
        raise CorruptError(f"{folder}: the partitions are of different builds: remove the stale ones")
    total = totals.pop()
    numbers = range(total) if wanted is None else wanted
    if missing := [number for number in numbers if (number, total) not in present]:
        raise NotFoundError(
            f"{folder}: the folder lacks partition {_partition.format_list(missing)} of {total}"
        )
    parts = {number: open_file(folder / _partition.file_name(number, total)) for number in numbers}
    first = parts[numbers[0]]
    build = first.listing.metadata.get(_partition.BUILD_KEY, "")
    for number, part in parts.items():
        label = _partition.parse_label(part.listing.metadata)
        if label is None or (label.number, label.total) != (number, total):
            raise CorruptError(f"{part._path}: the file is not the partition that its name says")
        if label.build != build:
            raise CorruptError(
                f"{first._path} and {part._path} are of different builds: one of them is stale"
            )
        if _columns_of(part) != _columns_of(first):
            raise CorruptError(f"{first._path} and {part._path} differ in their columns or their kind of key")
    return PartitionedFile(str(folder), parts, total)


def _columns_of(part: File) -> dict[str, object]:
    infos = part.listing.tensors
    if len(part._table([])) != len(infos) or any(info.keyless_rows for info in infos.values()):
        raise CorruptError(f"{part._path}: the tensors of a partition must be the columns of one table")
    return {name: (info.dtype, info.shape[1:], info.key_kind) for name, info in infos.items()}


class PartitionedFile(File):
    """The rows of several partitions, end to end. A whole column is a copy, not a view."""

    def __init__(self, path: str, parts: dict[int, File], total: int) -> None:
        self._path, self._parts, self._holding = path, parts, Held(frozenset(parts), total)
        first = next(iter(parts.values()))
        self._entries = first._entries
        some = next(iter(first))
        self._starts = np.cumsum([0, *(part.listing.tensors[some].shape[0] for part in parts.values())])
        tensors = {
            name: dataclasses.replace(
                info,
                shape=(int(self._starts[-1]), *info.shape[1:]),
                nbytes=sum(part.listing.tensors[name].nbytes for part in parts.values()),
                has_nulls=any(part.listing.tensors[name].has_nulls for part in parts.values()),
            )
            for name, info in first.listing.tensors.items()
        }
        metadata = dict(first.listing.metadata)
        del metadata[_partition.INDEX_KEY], metadata[_partition.BUILD_KEY]
        if len(parts) < total:
            metadata[_partition.HELD_KEY] = str(self._holding)
        digests = sorted(str(part.listing.version) for part in parts.values())
        version = digests[0] if len(digests) == 1 else xxh3_128_hexdigest("\n".join(digests).encode())
        self.listing, self._kind = Listing(tensors, metadata, version), str(tensors[some].key_kind)

    def __getitem__(self, name: str) -> Array:
        array, nulls = self.with_nulls(name)
        if nulls.any():
            raise self._null_error(name, int(nulls.argmax()))
        return array

    def with_nulls(self, name: str) -> tuple[Array, NDArray[np.bool_]]:
        self._entry(name)
        arrays, nulls = zip(*(part.with_nulls(name) for part in self._parts.values()), strict=True)
        array = np.concatenate(arrays)
        array.flags.writeable = False
        return array, np.concatenate(nulls)

    def lookup(self, name: str, key: Key) -> Array:
        return self._parts[int(self._route([key])[0])].lookup(name, key)

    def gather(self, name: str, *, rows: RowNumbers | None = None, keys: Iterable[Key] | None = None) -> Rows:
        check_query(rows, keys)
        got = self.lookup_columns(keys, name, rows=rows)
        if (nulls := got.nulls[name]).any():
            problem = f"position {nulls.argmax()} is null in tensor {name!r}"
            raise NullError(f"{self._path}: {problem}: lookup_columns tells nulls from values")
        return Rows(got[name], np.flatnonzero(~got.found).tolist())

    def lookup_columns(
        self,
        keys: Iterable[Key] | None = None,
        columns: str | Iterable[str] | None = None,
        *,
        rows: RowNumbers | None = None,
    ) -> Columns:
        check_query(rows, keys, "lookup_columns")
        names, numbers = self._table(column_names(columns)), list(self._parts)
        answers = []
        if keys is not None:
            batch = _split.batch_of(keys)
            places = self._route(batch)
            for number in np.unique(places).tolist() or numbers[:1]:
                at = np.flatnonzero(places == number)
                answers.append((at, self._parts[number].lookup_columns(_split.pick(batch, at), names)))
            return _split.merge(len(batch), answers)
        chosen = row_numbers([] if rows is None else rows)
        if chosen.size and chosen.max() >= (count := self._starts[-1]):
            raise Error(
                f"{self._path}: row {chosen.max()} is outside the {count} of the table", Code.OUT_OF_RANGE
            )
        places = np.searchsorted(self._starts, chosen, "right") - 1
        for place in np.unique(places).tolist() or [0]:
            at = np.flatnonzero(places == place)
            own = chosen[at] - self._starts[place]
            answers.append((at, self._parts[numbers[place]].lookup_columns(None, names, rows=own)))
        return _split.merge(len(chosen), answers)

    def row_keys(self, name: str) -> list[str] | list[int] | list[uuid.UUID]:
        keys: list[Any] = list(itertools.chain(*(part.row_keys(name) for part in self._parts.values())))
        return keys

    def verify(self) -> None:
        for part in self._parts.values():
            part.verify()

    def close(self) -> None:
        for part in self._parts.values():
            part.close()

    def _route(self, keys: _split.Batch) -> _split.Positions:
        places = _split.partitions(keys, self._kind, self._holding.total, next(iter(self._parts)))
        if (foreign := np.flatnonzero(~np.isin(places, list(self._parts)))).size:
            raise self._holding.error(self._path, keys[int(foreign[0])], int(places[foreign[0]]))
        return places

    def _blocks(self) -> Blocks:
        raise ValueError(f"{self._path}: a partitioned table is several files: give them one at a time")
