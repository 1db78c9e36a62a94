"""Writes a Spark DataFrame as a partitioned table: the executors' part."""

import itertools
import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

from . import _dtypes, _partition
from ._dtypes import Array
from ._save import save
from ._tensors import Metadata

# An array or a record batch of pyarrow's.
Arrow = Any

RESULT_SCHEMA = "number int, file string, warnings array<string>"
_RESULT = pa.schema({"number": pa.int32(), "file": pa.string(), "warnings": pa.list_(pa.string())})
_FLOATS = ("F16", "BF16", "F32", "F64", "F8_E4M3", "F8_E5M2", "F8_E4M3FNUZ", "F8_E5M2FNUZ")


def _numpy(dtype: str) -> np.dtype[Any]:
    return _dtypes.array_form(dtype, (), "a column")[0]


def float_name(dtype: DTypeLike) -> str:
    """Returns the name of a dtype to which floats can be converted."""
    given = _dtypes.name_of(dtype)
    for name in _FLOATS:
        if given.upper() == name or given == _numpy(name).name:
            return name
    raise ValueError(f"dtype is {given}, and must be one of {', '.join(_FLOATS)}")


class Column(NamedTuple):
    """A column of the table: the dtype of Spark's values, the one to store, and the shape of a row."""

    name: str
    given: str
    stored: str
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Job:
    """What every task knows. Its batches have a partition's number, a key and then the columns."""

    folder: Path
    key_column: str
    key_kind: str
    columns: list[Column]
    partitions: int
    build: str
    metadata: Metadata

    def run(self, batches: Iterable[Arrow]) -> Iterator[Arrow]:
        """Writes each partition of a task, under a name that no other attempt has."""
        for number, pieces in itertools.groupby(_split(batches), key=lambda piece: piece[0]):
            warnings: set[str] = set()
            file = self._write(number, [batch for _, batch in pieces], warnings)
            row = {"number": number, "file": file, "warnings": sorted(warnings)}
            yield pa.RecordBatch.from_pylist([row], _RESULT)

    def write_empty(self, number: int) -> str:
        """Writes a partition to which no key belongs."""
        return self._write(number, [], set())

    def _write(self, number: int, batches: list[Arrow], warnings: set[str]) -> str:
        if not self.folder.is_dir():
            raise FileNotFoundError(f"{self.folder} is missing here: the executors must share the folder")
        keys = self._keys(batches)
        values, nulls = {}, {}
        for place, column in enumerate(self.columns, 2):
            values[column.name] = np.zeros((len(keys), *column.shape), _numpy(column.stored))
            nulls[column.name] = np.zeros(len(keys), np.bool_)
            start = 0
            for batch in batches:
                rows, start = slice(start, start + len(batch)), start + len(batch)
                null = nulls[column.name][rows] = _bools(batch[place].is_null())
                present = _elements(column, batch[place].drop_null(), keys[rows].filter(pa.array(~null)))
                values[column.name][rows][~null] = _convert(column, present, warnings)
        batches.clear()
        label = _partition.Label(number, self.partitions, self.build).metadata()
        name = f"{number}-{secrets.token_hex(8)}.tbop"
        metadata = {**self.metadata, **label}
        save(self.folder / name, values, metadata=metadata, keys=keys, key_kind=self.key_kind, nulls=nulls)
        return name

    def _keys(self, batches: list[Arrow]) -> Arrow:
        kind = pa.int64() if self.key_kind == "int64" else pa.large_string()
        keys = pa.chunked_array([batch[1].cast(kind) for batch in batches], kind).combine_chunks()
        if keys.null_count:
            raise ValueError(f"column {self.key_column!r}: a key is null, or does not fit in 64 bits")
        if len(keys) > 1 and (repeats := _bools(pc.equal(keys[1:], keys[:-1]))).any():  # they are sorted
            key = keys[int(repeats.argmax())].as_py()
            raise ValueError(f"column {self.key_column!r}: the key {key!r} is repeated")
        return keys


def _bools(array: Arrow) -> NDArray[np.bool_]:
    return np.asarray(array.to_numpy(zero_copy_only=False), np.bool_)


def _split(batches: Iterable[Arrow]) -> Iterator[tuple[int, Arrow]]:
    """Cuts the batches where the partition's number changes."""
    for batch in filter(len, batches):
        numbers = batch[0].to_numpy()
        for start, stop in itertools.pairwise([0, *(np.flatnonzero(np.diff(numbers)) + 1), len(batch)]):
            yield int(numbers[start]), batch[start:stop]


def _elements(column: Column, array: Arrow, keys: Arrow) -> Array:
    """Returns rows that are not null as one array. An error names a row by its key."""
    per_row = 1

    def check(wrong: NDArray[np.bool_], problem: str) -> None:
        if wrong.any():
            key = keys[int(wrong.argmax()) // per_row].as_py()
            raise ValueError(f"column {column.name!r}, key {key!r}: {problem}")

    for length in column.shape:
        ragged = pc.list_value_length(array).to_numpy() != length
        check(ragged, f"the rows are ragged: this one does not have the column's shape, {list(column.shape)}")
        array, per_row = array.flatten(), per_row * length
        check(_bools(array.is_null()), "a null inside a list; only a whole row may be null")
    if pa.types.is_decimal(array.type):
        wrapped = array.cast(pa.int64(), safe=False).cast(pa.decimal128(38))
        check(_bools(pc.not_equal(wrapped, array.cast(wrapped.type))), "the number does not fit in 64 bits")
    flat: Array = array.cast(pa.from_numpy_dtype(_numpy(column.given))).to_numpy(zero_copy_only=False)
    return flat.reshape(len(keys), *column.shape)


def _convert(column: Column, values: Array, warnings: set[str]) -> Array:
    if column.stored == column.given:
        return values
    with np.errstate(all="ignore"):
        rounded = _round_to_odd(values) if column.given == "F64" and column.stored != "F32" else values
        result = rounded.astype(_numpy(column.stored))
    if (~np.isfinite(result) & np.isfinite(values)).any():
        warnings.add(f"column {column.name!r} has values too large for {column.stored}")
    return result


def _round_to_odd(values: Array) -> Array:
    """Returns float32s that round to a narrower dtype as the float64s do. ml_dtypes would round twice."""
    narrow = values.astype(np.float32)
    inexact = (narrow != values) & np.isfinite(narrow)
    toward_zero = narrow.view(np.uint32) - (inexact & (np.abs(narrow) > np.abs(values)))
    odd: Array = (toward_zero | inexact).view(np.float32)
    return odd
