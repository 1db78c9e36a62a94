"""What files and servers both take and return."""

import math
import operator
import uuid
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._dtypes import Array
from ._errors import Code, Error, KeyTypeError

Key = str | int | np.integer[Any] | uuid.UUID
RowNumbers = Iterable[int] | NDArray[np.integer[Any]]

_USE_KEYS = "; to find rows by key, write keys="


@dataclass(frozen=True)
class TensorInfo:
    """Describes a tensor, after any slicing and conversion.

    Attributes:
        name: The tensor's name.
        dtype: As safetensors or GGUF spell it: "BF16", "Q4_K".
        shape: Counts elements, also where the array holds packed bytes.
        nbytes: The size of the data.
        key_kind: "string", "uint64", "int64" or "uuid" if the rows have keys.
        first_row: The stored row that is row 0 of a slice.
        keyless_rows: How many of the last rows have no keys, as in a padded table.
        has_nulls: Whether the stored tensor has rows that are null.
        key_group: Unless 0, the same for the tensors that share their keys: the columns of a table.
    """

    name: str
    dtype: str
    shape: tuple[int, ...]
    nbytes: int
    key_kind: str | None = None
    first_row: int = 0
    keyless_rows: int = 0
    has_nulls: bool = False
    key_group: int = 0


@dataclass(frozen=True)
class Listing:
    """Describes tensors, by name. Equal versions mean equal content, in a file or on a server."""

    tensors: dict[str, TensorInfo]
    metadata: dict[str, str]
    version: str | None


@dataclass(frozen=True)
class Selection:
    """Chooses one tensor by `name` or several by the glob `match`, and optionally a slice of each.

    The slice is along `dim`: from `start` up to `stop`, or part `rank` of `ranks` as
    `numpy.array_split` divides it.
    """

    name: str | None = None
    _: KW_ONLY
    match: str | None = None
    dim: int | None = None
    start: int | None = None
    stop: int | None = None
    rank: int | None = None
    ranks: int | None = None


class Model(dict[str, Array]):
    """The arrays of a pull by name, with the `listing` that describes them."""

    listing: Listing


class Rows(NamedTuple):
    """Rows in the order asked for. `missing` has the positions of the keys that no row has: zeros."""

    array: Array
    missing: list[int]


class Columns(dict[str, Array]):
    """The rows of each column by name, in the order asked for. A missing row or a null is zeros.

    Attributes:
        found: For each key, whether a row has it.
        nulls: For each column and key, whether the row exists and is null in that column.
    """

    found: NDArray[np.bool_]
    nulls: dict[str, NDArray[np.bool_]]


def column_names(columns: str | Iterable[str] | None) -> list[str]:
    """Returns the names of distinct columns, or none for all."""
    if columns is None:
        return []
    names = [columns] if isinstance(columns, str) else list(columns)
    if not names:
        raise ValueError("the list of columns is empty; leave it out to choose them all")
    if len(set(names)) < len(names):
        raise ValueError(f"a column is named twice in {names}")
    return names


def check_query(rows: RowNumbers | None, keys: Iterable[Key] | None, call: str = "gather") -> None:
    if (rows is None) == (keys is None):
        raise TypeError(f"{call} takes either rows or keys")
    argument, given = ("rows", rows) if keys is None else ("keys", keys)
    if isinstance(given, str | bytes) or not _is_iterable(given):
        argument = "keys" if isinstance(given, str) else argument
        raise KeyTypeError(f"{call} takes a list, such as {argument}=[{given!r}]")


def _is_iterable(value: object) -> bool:
    """Does not call iter(), which would start a data loader's workers."""
    return (isinstance(value, Iterable) or hasattr(value, "__getitem__")) and getattr(value, "ndim", 1) > 0


def not_negative(value: float, what: str) -> float:
    if not value >= 0:
        raise ValueError(f"{what} must be 0 or more, not {value}")
    return value


def limit(value: float, what: str) -> float:
    """Returns a limit that the caller gave, in which 0 means none."""
    return not_negative(value, what) or math.inf


def unsigned(value: Any, what: str, bits: int = 64) -> int:  # noqa: ANN401
    """Returns an integer that fits an unsigned field."""
    if isinstance(value, bool):
        raise TypeError(f"{what} must be an integer, not a bool")
    number = operator.index(value)
    if not 0 <= number < 1 << bits:
        raise Error(f"{what} {number} is not between 0 and 2**{bits} - 1", Code.OUT_OF_RANGE)
    return number


def row_numbers(rows: RowNumbers) -> NDArray[np.int64]:
    """Returns rows as little-endian int64, refusing what a cast would silently change."""
    if not isinstance(rows, np.ndarray):
        return np.array([_row_number(row) for row in rows], "<i8")
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        problem = f"rows must be integers in one dimension, not {rows.dtype} of shape {rows.shape}"
        raise KeyTypeError(problem + (_USE_KEYS if rows.dtype.kind in "OTU" else ""))
    if rows.size:
        unsigned(rows.min(), "row", 63)
        unsigned(rows.max(), "row", 63)
    return rows.astype("<i8", copy=False)


def _row_number(row: object) -> int:
    try:
        return unsigned(row, "row", 63)
    except TypeError:
        problem = f"a row number is an integer, not the {type(row).__name__} {row!r}"
        raise KeyTypeError(problem + (_USE_KEYS if isinstance(row, str | uuid.UUID) else "")) from None


def key_list(keys: Iterable[Key]) -> list[Key]:
    """Returns keys as a list. An array or a torch tensor gives Python's own integers and strings."""
    return list(keys.tolist() if hasattr(keys, "tolist") else keys)


def key_text(key: Key) -> str:
    """Returns a key as text, refusing what would only seem to be missing: bytes, floats, None."""
    if isinstance(key, str):
        return key
    if isinstance(key, bool) or not isinstance(key, int | np.integer | uuid.UUID):
        raise KeyTypeError(f"a key is a str, an int or a UUID, not the {type(key).__name__} {key!r}")
    return str(key)
