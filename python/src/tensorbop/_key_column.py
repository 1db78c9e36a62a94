"""A caller's keys, checked and encoded as the column of a .tbop file."""

import functools
import sys
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128_digest

from ._dtypes import Bytes
from ._types import key_list

# A sequence of keys: a list, a numpy array, a torch tensor, a pandas series or a pyarrow array.
KeySequence = Any

KIND_NUMBERS = {"string": 1, "uint64": 2, "uuid": 3, "int64": 4}
WIDTHS = {"uint64": 8, "uuid": 16, "int64": 8}
MAX_KEY_SIZE = 65_535
# A string's length comes before its bytes, and a zero byte after them.
LENGTH_SIZE, FRAMING = 4, 5
_INTEGERS = {"uint64": np.dtype("<u8"), "int64": np.dtype("<i8")}


@dataclass(frozen=True, eq=False)
class KeyColumn:
    """Keys in row order. For strings, `starts` has where each entry starts in `data`, and then its end."""

    kind: str
    rows: int
    data: Bytes
    starts: NDArray[np.int64] | None = None

    @functools.cached_property
    def sum(self) -> bytes:
        return xxh3_128_digest(self.data.data)

    def raw(self, start: int, stop: int) -> list[bytes]:
        """Returns the bytes of the keys of those rows from `start` to `stop` that have keys."""
        if self.starts is None:
            fixed: list[bytes] = self.data.view(f"V{WIDTHS[self.kind]}")[start:stop].tolist()
            return fixed
        if start >= self.rows:
            return []
        bounds = self.starts[start : stop + 1]
        data, bounds = self.data[bounds[0] : bounds[-1]].tobytes(), bounds - bounds[0]
        slices = map(slice, (bounds[:-1] + LENGTH_SIZE).tolist(), (bounds[1:] - 1).tolist())
        return list(map(data.__getitem__, slices))

    def key(self, row: int) -> str | int | uuid.UUID:
        if self.starts is not None:
            return self.data[self.starts[row] + LENGTH_SIZE : self.starts[row + 1] - 1].tobytes().decode()
        if self.kind == "uuid":
            return uuid.UUID(bytes=self.data[16 * row : 16 * row + 16].tobytes())
        return int(self.data.view(_INTEGERS[self.kind])[row])


def encode(keys: KeySequence, kind: str | None) -> KeyColumn:
    """Without a `kind`, an array's dtype decides, and a list of integers is signed if one is negative."""
    if kind is not None and kind not in KIND_NUMBERS:
        raise ValueError(f"key_kind is {kind!r}, and must be one of {', '.join(KIND_NUMBERS)}")
    if isinstance(keys, str | bytes | set | frozenset) or getattr(keys, "ndim", 1) != 1:
        raise TypeError("keys must be a list or an array of one dimension, with a key for each row in order")
    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(keys, arrow.Array | arrow.ChunkedArray):
        if keys.null_count:
            raise ValueError(f"the key of row {keys.is_null().index(True).as_py()} is null")
        plain = keys.cast(keys.type.value_type) if arrow.types.is_dictionary(keys.type) else keys
        if str(plain.type) in ("string", "large_string", "string_view") and kind in (None, "string"):
            return _from_arrow_strings(plain.cast(arrow.large_string()))
        keys = plain.to_numpy() if arrow.types.is_integer(plain.type) else plain.to_pylist()
    if not np.ma.is_masked(keys) and hasattr(keys, "__array__"):
        array = np.asarray(keys)
        if array.dtype.kind in "iu" and kind in (None, *_INTEGERS):
            return _from_integers(array, kind or ("int64" if array.dtype.kind == "i" else "uint64"))
    return _from_list(key_list(keys), kind)


def _from_list(keys: list[Any], kind: str | None) -> KeyColumn:
    first = keys[0] if keys else ""
    guess = "string" if isinstance(first, str) else "uuid" if isinstance(first, uuid.UUID) else None
    wanted = kind or guess or "integer"
    allowed = {"string": (str,), "uuid": (uuid.UUID, str)}.get(wanted, (int, np.integer))
    if wrong := {t for t in set(map(type, keys)) if t is bool or not issubclass(t, allowed)}:
        row = next(row for row, key in enumerate(keys) if type(key) in wrong)
        raise TypeError(
            f"the key of row {row} is the {type(keys[row]).__name__} {keys[row]!r}, not a {wanted} key"
        )
    if wanted == "string":
        encoded = [_parse(str.encode, key, row, "has no UTF-8 form") for row, key in enumerate(keys)]
        sizes = np.fromiter(map(len, encoded), np.int64, len(encoded))
        return from_strings(np.frombuffer(b"".join(encoded), np.uint8), sizes)
    if wanted == "uuid":
        encoded = [_parse(_uuid_bytes, key, row, "is not a UUID") for row, key in enumerate(keys)]
        return KeyColumn("uuid", len(keys), np.frombuffer(b"".join(encoded), np.uint8))
    numbers = np.array(list(map(int, keys)), object)
    return _from_integers(numbers, kind or ("int64" if numbers.min() < 0 else "uint64"))


def _uuid_bytes(key: str | uuid.UUID) -> bytes:
    return (uuid.UUID(key) if isinstance(key, str) else key).bytes


def _parse(parse: Any, key: object, row: int, problem: str) -> bytes:  # noqa: ANN401
    try:
        data: bytes = parse(key)
    except ValueError:
        raise ValueError(f"the key of row {row} {problem}: {key!r}") from None
    return data


def _from_integers(keys: NDArray[Any], kind: str) -> KeyColumn:
    bounds = np.iinfo(_INTEGERS[kind])
    for row in (keys.argmin(), keys.argmax()) if keys.size else ():
        if not bounds.min <= int(keys[row]) <= bounds.max:
            raise ValueError(f"the key of row {row}, {keys[row]}, does not fit the kind {kind}")
    return KeyColumn(kind, len(keys), np.ascontiguousarray(keys, _INTEGERS[kind]).view(np.uint8))


def _from_arrow_strings(keys: KeySequence) -> KeyColumn:
    array = keys.combine_chunks() if hasattr(keys, "chunks") else keys
    if not len(array):
        return _from_list([], "string")
    array.validate(full=True)  # that the strings are UTF-8
    _, offsets, data = array.buffers()
    ends = np.frombuffer(offsets, np.int64)[array.offset : array.offset + len(array) + 1]
    return from_strings(np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]], np.diff(ends))


def from_strings(joined: Bytes, sizes: NDArray[np.int64]) -> KeyColumn:
    """Frames strings that lie end to end."""
    if sizes.size and sizes.max() > MAX_KEY_SIZE:
        row = sizes.argmax()
        raise ValueError(f"the key of row {row} has {sizes[row]} bytes, over the limit of {MAX_KEY_SIZE}")
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes + FRAMING, out=starts[1:])
    data = np.zeros(starts[-1], np.uint8)
    data[starts[:-1]], data[starts[:-1] + 1] = sizes & 0xFF, sizes >> 8
    is_text = np.ones(len(data), np.bool_)
    for at in range(LENGTH_SIZE):
        is_text[starts[:-1] + at] = False
    is_text[starts[1:] - 1] = False
    data[is_text] = joined
    return KeyColumn("string", len(sizes), data, starts)
