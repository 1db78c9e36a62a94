"""The keys of a tensor's rows in a .tbop file, and the hash table over them."""

import struct
import uuid
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest as h64

from ._bebop import Reader, u32, u64
from ._blocks import Blocks, Span
from ._errors import Code, Error
from ._partition import Held, partition_of
from ._types import Key, key_text

_STRING, _UINT64, _UUID, INT64 = 1, 2, 3, 4
KINDS = {_STRING: "string", _UINT64: "uint64", _UUID: "uuid", INT64: "int64"}
_INTEGERS = {_UINT64: "<u8", INT64: "<i8"}

_SLOT = struct.Struct("<QQ")
_BUCKET_SLOTS = 4
_BUCKET_SIZE = _BUCKET_SLOTS * _SLOT.size
_MAX_BUCKETS_PROBED = 4096 // _BUCKET_SLOTS
_ROW_BITS = 40
_TAG_MASK = (1 << 24) - 1


class KeysEntry(NamedTuple):
    kind: int
    seed: int
    column: Span
    offsets: Span
    slots: Span

    def key_count(self) -> int:
        """Returns how many keys the spans' sizes stand for."""
        if self.kind == _STRING:
            return self.offsets.size // 8
        return self.column.size // (8 if self.kind in _INTEGERS else 16)

    def fits(self, rows: int) -> bool:
        """Reports whether the spans have the sizes that so many keys take."""
        if self.kind not in KINDS or not self.slots.size or self.slots.size % _BUCKET_SIZE:
            return False
        if self.kind == _STRING:
            return self.offsets.size == 8 * rows and self.column.size >= 5 * rows
        return self.offsets.size == 0 and self.column.size == rows * (8 if self.kind in _INTEGERS else 16)


class Keys:
    """Finds rows by key, touching only the blocks on the way."""

    def __init__(
        self, blocks: Blocks, entry: KeysEntry, rows: int, name: str, held: Held | None = None
    ) -> None:
        self._held = held
        self._blocks = blocks
        self._entry = entry
        self._rows = rows
        self._what = f"the keys of tensor {name!r}"

    def find(self, key: Key) -> int | None:
        """Returns the row that has a key, if any."""
        _, seed, _, _, slots = self._entry
        data = self._encode(key)
        if self._held and (number := partition_of(data, self._held.total)) not in self._held.numbers:
            raise self._held.error(self._what, key, number)
        digest = h64(data, seed)
        buckets = slots.size // _BUCKET_SIZE
        home = digest * buckets >> 64
        for bucket in range(home, home + min(buckets, _MAX_BUCKETS_PROBED)):
            content = self._blocks.read(slots, bucket % buckets * _BUCKET_SIZE, _BUCKET_SIZE, self._what)
            for word, entry in _SLOT.iter_unpack(content):
                if not entry:
                    return None
                if entry >> _ROW_BITS == digest & _TAG_MASK and self._holds(word, data):
                    row: int = entry % (1 << _ROW_BITS) - 1
                    if not 0 <= row < self._rows:
                        raise self._blocks.corrupt(f"{self._what} name row {row} of {self._rows}")
                    return row
        return None

    def find_by_value(self, key: Key) -> int | None:
        """Is `find`, except that an integer of the other signedness is missing, as in a server's Lookup."""
        if isinstance(key, int | np.integer) and (
            (self._entry.kind == _UINT64 and -(1 << 63) <= int(key) < 0)
            or (self._entry.kind == INT64 and 1 << 63 <= int(key) < 1 << 64)
        ):
            return None
        return self.find(key)

    def all(self) -> list[str] | list[int] | list[uuid.UUID]:
        """Returns the keys in row order."""
        kind, _, span, _, _ = self._entry
        column = bytes(self._blocks.read(span, 0, span.size, self._what))
        if kind in _INTEGERS:
            numbers: list[int] = np.frombuffer(column, _INTEGERS[kind]).tolist()
            return numbers
        if kind == _UUID:
            return [uuid.UUID(bytes=column[at : at + 16]) for at in range(0, len(column), 16)]
        reader = Reader(column, self._blocks.corrupt(f"the column of {self._what}").detail)
        keys = [reader.string() for _ in range(self._rows)]
        reader.finish()
        return keys

    def _holds(self, word: int, key: bytes) -> bool:
        kind, _, column, _, _ = self._entry
        if kind in _INTEGERS:
            return u64(word) == key
        if kind == _UUID:
            return self._blocks.read(column, word, 16, self._what) == key
        return (
            self._blocks.read(column, word, 4, self._what) == u32(len(key))
            and self._blocks.read(column, word + 4, len(key), self._what) == key
        )

    def _encode(self, key: Key) -> bytes:
        kind = KINDS[self._entry.kind]
        if (data := encode(kind, key)) is None:
            raise Error(f"{self._what} are of the kind {kind}, and {key!r} is not", Code.INVALID_ARGUMENT)
        return data


def encode(kind: str, key: Key) -> bytes | None:
    """Returns a key's bytes, unless it is of another kind. Text serves for every kind, as on a server."""
    text = key_text(key)
    try:
        if kind == "string" and isinstance(key, str):
            return key.encode()
        if kind == "uint64" and text.isascii() and text.isdigit():
            return int(text).to_bytes(8, "little")
        if kind == "int64" and text.isascii() and text.removeprefix("-").isdigit():
            return int(text).to_bytes(8, "little", signed=True)
        if kind == "uuid" and isinstance(key, str | uuid.UUID):
            return uuid.UUID(text).bytes
    except (ValueError, OverflowError):
        pass
    return None
