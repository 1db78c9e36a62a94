"""Parses a patch, and gives its result as content that is computed as it is read."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_128_digest as h128

from . import _bebop, _dtypes, _patch_chunks, _patch_codec, _patch_keys
from ._content import CHUNK_SIZE, Content, Fill, Item, Part, Sums, digest_of
from ._dtypes import Bytes
from ._errors import ChangedError, Code, CorruptError, Error
from ._key_column import KIND_NUMBERS, KeyColumn
from ._patch_codec import Frame, Kind

_SUM_SIZE = 16
_KINDS = {number: kind for kind, number in KIND_NUMBERS.items()}
MAX_TENSORS = 1 << 20


class _Entry(NamedTuple):
    dtype: str
    shape: tuple[int, ...]
    base_dtype: str
    base_shape: tuple[int, ...]
    nulls: int
    keys: int


class _KeySet(NamedTuple):
    kind: int
    rows: int
    has_base: int
    base: str


class _Change(NamedTuple):
    """The frames of one part, and its sums before and after them."""

    frames: list[Frame]
    base_sum: bytes
    result_sum: bytes


class PatchedPart(Part):
    """A part that is its `old` one with chunk frames applied. Through a chain, each chunk is copied once."""

    def __init__(self, what: str, size: int, old: Part | None, change: _Change) -> None:
        super().__init__(what, size, None, change.result_sum)
        self._old = old
        self._frames = {_number(frame): frame for frame in change.frames}

    def _chain(self) -> tuple[Part | None, list["PatchedPart"]]:
        """Returns the part that the first patch applies to, and the patched ones from there to this."""
        part: Part | None = self
        levels = []
        while isinstance(part, PatchedPart):
            levels.append(part)
            part = part._old
        return part, levels[::-1]

    def open(self) -> Fill:
        first, levels = self._chain()
        fill_first = first.open() if first else lambda _, out: out.fill(0)

        def fill(chunk: int, out: Bytes) -> None:
            sizes = [min(max(level.size - chunk * CHUNK_SIZE, 0), CHUNK_SIZE) for level in levels]
            work = out if max(sizes) <= len(out) else np.empty(max(sizes), np.uint8)
            fill_first(chunk, work)
            for level, size in zip(levels, sizes, strict=True):
                work[size:] = 0
                if frame := level._frames.get(chunk):
                    _patch_chunks.apply(frame, work[:size], f"chunk {chunk} of {level.what}")
            if work is not out:
                out[:] = work[: len(out)]

        return fill

    def mismatch(self) -> Error:
        if first := self._chain()[0]:
            first.verify()
        return CorruptError(f"{self.what} does not give the result that it states")


def _number(frame: Frame) -> int:
    return int.from_bytes(frame.payload[:4], "little")


class ParsedPatch:
    """A patch whose frames have passed their checksums, and are in the order that its index implies."""

    def __init__(self, data: memoryview, what: str) -> None:
        self.data, self.what = data, what
        frames = _patch_codec.frames(data, what)
        self._read_index(next(frames))
        self._data: dict[str, _Change] = {}
        self._nulls: dict[str, _Change] = {}
        for name, entry in self.entries.items():
            tensor = f"{what}: tensor {name!r}"
            size = _dtypes.size_of(entry.dtype, entry.shape, tensor)
            old_size = _dtypes.size_of(entry.base_dtype, entry.base_shape, tensor) if entry.base_dtype else 0
            self._check_entry(name, entry)
            self._data[name] = self._read_chunks(frames, size, old_size)
            if entry.nulls:
                self._nulls[name] = self._read_chunks(frames, _bitmap_size(entry), None)
        self._keys = [self._read_change(frames, (Kind.KEYS,)) for _ in self._key_sets]
        self.base, self.result = (digest.hex() for digest in self._pair(next(frames), Kind.END))
        if digest_of(self.metadata, {name: self._sums(name) for name in self.entries}) != self.result:
            raise self._corrupt("the index and the sums do not give the result's digest")

    def _sums(self, name: str) -> Sums:
        entry, nulls = self.entries[name], self._nulls.get(name)
        sums = Sums(entry.dtype, entry.shape, self._data[name].result_sum, nulls.result_sum if nulls else b"")
        if not entry.keys:
            return sums
        key_set, change = self._key_sets[entry.keys - 1], self._keys[entry.keys - 1]
        return sums._replace(key_kind=key_set.kind, key_column=change.result_sum)

    def changed(self) -> list[str]:
        """Returns the names of the result's tensors that the base lacks, or has with other values."""
        return [
            name
            for name, entry in self.entries.items()
            if (entry.dtype, entry.shape) != (entry.base_dtype, entry.base_shape)
            or any(c.base_sum != c.result_sum for c in (self._data[name], self._nulls.get(name)) if c)
        ]

    def on(self, base: Content) -> Content:
        """Returns the result of a whole base. Reading a part of it to its end checks that part."""
        if (digest := base.claimed or base.digest()) != self.base:
            problem = f"is for the base {self.base}, and the digest of {base.what} is {digest}"
            raise ChangedError(f"{self.what} {problem}", Code.FAILED_PRECONDITION)
        columns = [
            None,
            *(self._column(base, *pair) for pair in zip(self._key_sets, self._keys, strict=True)),
        ]
        items = {}
        for name, entry in self.entries.items():
            old, nulls = base.items.get(name), None
            if entry.nulls:
                what = f"{self.what} for the nulls of tensor {name!r}"
                nulls = PatchedPart(what, _bitmap_size(entry), old.nulls if old else None, self._nulls[name])
            items[name] = Item(entry.dtype, entry.shape, self._part(name, old), nulls, columns[entry.keys])
        return Content(self.what, dict(self.metadata), items, self.result)

    def on_some(self, held: Mapping[str, Item], *, with_added: bool = False) -> dict[str, Item]:
        """Returns the results of some of the base's tensors, after checking each. Keys are left out."""
        items = {}
        for name, entry in self.entries.items():
            if (old := held.get(name)) is None and not with_added:
                continue
            if entry.nulls:
                raise Error(
                    f"{self.what}: tensor {name!r} has nulls, which only a file holds", Code.UNIMPLEMENTED
                )
            form = (entry.base_dtype, entry.base_shape, self._data[name].base_sum)
            if ((old.dtype, old.shape, old.data.sum()) if old else ("", (), h128(b""))) != form:
                problem = f"tensor {name!r} is not as it was in the patch's base, {self.base}"
                raise ChangedError(f"{self.what}: {problem}", Code.FAILED_PRECONDITION)
            items[name] = Item(entry.dtype, entry.shape, self._part(name, old))
        return items

    def _part(self, name: str, old: Item | None) -> Part:
        entry, change = self.entries[name], self._data[name]
        if ((old.dtype, old.shape) if old else ("", ())) != (entry.base_dtype, entry.base_shape):
            raise self._corrupt(f"the index misdescribes tensor {name!r} of the base")
        size = _dtypes.size_of(entry.dtype, entry.shape, self.what)
        return PatchedPart(f"{self.what} for tensor {name!r}", size, old.data if old else None, change)

    def _column(self, base: Content, key_set: _KeySet, change: _Change) -> KeyColumn:
        kind, holder = _KINDS[key_set.kind], base.items.get(key_set.base) if key_set.has_base else None
        old = holder.keys if holder else None
        if (old and old.kind != kind) or (old.sum if old else h128(b"")) != change.base_sum:
            raise self._corrupt(f"the index misdescribes the keys of tensor {key_set.base!r} of the base")
        payloads = [frame.payload for frame in change.frames]
        column = _patch_keys.apply(old, kind, key_set.rows, payloads, f"the keys in {self.what}")
        if column.sum != change.result_sum:
            raise self._corrupt("the keys do not have the sum that it states")
        return column

    def _corrupt(self, problem: str) -> CorruptError:
        return CorruptError(f"{self.what} is malformed: {problem}")

    def _read_index(self, frame: Frame) -> None:
        packed = _bebop.Reader(bytes(frame.payload), f"{self.what}: the first frame")
        if frame.kind != Kind.INDEX or (size := packed.u32()) > _patch_codec.MAX_INDEX_SIZE:
            raise self._corrupt("it does not start with an index of at most 128 MiB")
        reader = _IndexReader(_patch_codec.read_block(packed, size).tobytes(), f"{self.what}: the index")
        packed.finish()
        self.metadata = reader.string_map()
        entries = reader.array(lambda: (reader.string(), reader.entry()))
        self.entries = dict(entries)
        self.removed = reader.array(reader.string)
        self._key_sets = reader.array(
            lambda: _KeySet(reader.u8(), reader.u64(), reader.flag(), reader.string())
        )
        reader.finish()
        if len({*self.entries, *self.removed}) != len(entries) + len(self.removed):
            raise self._corrupt("two tensors have one name")
        if {entry.keys for entry in self.entries.values()} | {0} != set(range(len(self._key_sets) + 1)):
            raise self._corrupt("the tensors do not use exactly the key sets of the index")
        if unknown := {key_set.kind for key_set in self._key_sets} - _KINDS.keys():
            raise Error(f"{self.what}: this release knows no keys of kind {min(unknown)}", Code.UNIMPLEMENTED)

    def _check_entry(self, name: str, entry: _Entry) -> None:
        if (entry.nulls or entry.keys) and not _dtypes.has_rows(entry.dtype, entry.shape):
            raise self._corrupt(f"tensor {name!r} has keys or nulls, and no rows")
        if entry.keys and self._key_sets[entry.keys - 1].rows > entry.shape[0]:
            raise self._corrupt(f"tensor {name!r} has more keys than rows")

    def _read_chunks(self, frames: Iterator[Frame], size: int, old_size: int | None) -> _Change:
        change = self._read_change(frames, (Kind.SPARSE, Kind.DENSE, Kind.NEW))
        numbers, chunks = [_number(frame) for frame in change.frames], -(-size // CHUNK_SIZE)
        if numbers != sorted(set(numbers)) or (numbers and numbers[-1] >= chunks):
            raise self._corrupt("chunks are out of order, or past the end of their tensor")
        first_new = chunks if old_size is None or size <= old_size else old_size // CHUNK_SIZE
        if sum(number >= first_new for number in numbers) != chunks - first_new:
            raise self._corrupt("a chunk that the base lacks has no frame")
        return change

    def _read_change(self, frames: Iterator[Frame], kinds: tuple[Kind, ...]) -> _Change:
        found = []
        while (frame := next(frames)).kind in kinds:
            found.append(frame)
        return _Change(found, *self._pair(frame, Kind.SUMS))

    def _pair(self, frame: Frame, kind: Kind) -> tuple[bytes, bytes]:
        if frame.kind != kind or len(frame.payload) != 2 * _SUM_SIZE:
            raise self._corrupt(f"a frame of kind {frame.kind} stands where two sums of kind {kind} are due")
        return bytes(frame.payload[:_SUM_SIZE]), bytes(frame.payload[_SUM_SIZE:])


class _IndexReader(_bebop.Reader):
    """Bounds the index's lists, since a few compressed bytes can state millions of entries."""

    def array(self, element: Callable[[], _bebop.T]) -> list[_bebop.T]:
        if (count := self.u32()) > MAX_TENSORS:
            problem = f"{self._what} has a list of {count} entries, over the limit of {MAX_TENSORS}"
            raise Error(problem, Code.RESOURCE_EXHAUSTED)
        return [element() for _ in range(count)]

    def shape(self) -> tuple[int, ...]:
        if len(shape := super().shape()) > _dtypes.MAX_DIMENSIONS:
            raise self.fail(f"a shape has {len(shape)} dimensions")
        return shape

    def flag(self) -> int:
        if (value := self.u8()) > 1:
            raise self.fail(f"{value} is not a bool")
        return value

    def entry(self) -> _Entry:
        return _Entry(self.string(), self.shape(), self.string(), self.shape(), self.flag(), self.u32())


def _bitmap_size(entry: _Entry) -> int:
    return -(-entry.shape[0] // 8)
