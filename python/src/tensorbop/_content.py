"""What a file holds, apart from where its bytes are: in a caller's tensors, in a file, or behind patches."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_128, xxh3_128_digest

from . import _bebop, _buffers, _dtypes, _tensors
from ._dtypes import Bytes
from ._errors import ChangedError, Code, CorruptError, Error
from ._key_column import KIND_NUMBERS, KeyColumn
from ._tensors import Metadata, TensorLike
from ._types import Listing, Model, TensorInfo, limit

# Bytes are handled in the chunks of the patch format, which stay in the cache through a copy and a hash.
CHUNK_SIZE = 1 << 20
_HAS_NULLS = 128

# Fills a buffer of at most CHUNK_SIZE from the start of the numbered chunk, with zeros past the part's end.
Fill = Callable[[int, Bytes], None]


class Part:
    """A tensor's data or its null bitmap. `load` runs for each pass, so its copies are short-lived."""

    def __init__(
        self, what: str, size: int, load: Callable[[], Bytes] | None, known_sum: bytes | None = None
    ) -> None:
        self.what = what
        self.size = size
        self._load = load
        self._sum = known_sum

    def load(self) -> Bytes:
        """Returns all the bytes. A subclass without `load` computes them in its own `open`."""
        return self._load() if self._load else self.copy()

    def open(self) -> Fill:
        data = self.load()

        def fill(chunk: int, out: Bytes) -> None:
            piece = data[chunk * CHUNK_SIZE :][: len(out)]
            out[: len(piece)] = piece
            out[len(piece) :] = 0

        return fill

    def chunks(self) -> Iterator[Bytes]:
        """Yields copies of the chunks in one buffer. Ends with an error unless they have the part's sum."""
        fill, hasher, buffer = self.open(), xxh3_128(), np.empty(min(self.size, CHUNK_SIZE), np.uint8)
        for chunk, start in enumerate(range(0, self.size, CHUNK_SIZE)):
            out = buffer[: self.size - start]
            fill(chunk, out)
            hasher.update(out.data)
            yield out
        if self._sum not in (None, hasher.digest()):
            raise self.mismatch()
        self._sum = hasher.digest()

    def mismatch(self) -> Error:
        return ChangedError(f"{self.what} was written to while it was in use")

    def verify(self) -> None:
        for _ in self.chunks():
            pass

    def sum(self) -> bytes:
        """Returns the XXH3-128 of the bytes, which takes a pass only if none has been made."""
        if self._sum is None:
            self._sum = xxh3_128_digest(self.load().data)
        return self._sum

    def copy(self) -> Bytes:
        """Returns the checked bytes in new memory."""
        data = _buffers.allocate(self.size)
        for number, chunk in enumerate(self.chunks()):
            data[number * CHUNK_SIZE :][: len(chunk)] = chunk
        return data


def in_memory(what: str, data: Bytes, known_sum: bytes | None = None) -> Part:
    return Part(what, len(data), lambda: data, known_sum)


class Item(NamedTuple):
    """A tensor. Tied tensors have the same `data` object, and the columns of a table the same `keys`."""

    dtype: str
    shape: tuple[int, ...]
    data: Part
    nulls: Part | None = None
    keys: KeyColumn | None = None


@dataclass
class Content:
    """Metadata and tensors. `claimed` is the digest that their file or patch states."""

    what: str
    metadata: dict[str, str]
    items: dict[str, Item]
    claimed: str | None = None

    @property
    def size(self) -> int:
        return sum(item.data.size for item in self.items.values())

    def with_metadata(self, metadata: Metadata | None) -> "Content":
        if not metadata:
            return self
        return Content(self.what, self.metadata | _tensors.metadata_text(metadata), self.items)

    def digest(self) -> str:
        """Computes the digest from the parts' sums, and checks it against the claimed one."""
        digest = digest_of(self.metadata, {name: _sums(item) for name, item in self.items.items()})
        if self.claimed not in (None, digest):
            raise CorruptError(f"{self.what}: the content does not match its digest")
        return digest


def shape_bytes(shape: tuple[int, ...]) -> bytes:
    return _bebop.array([_bebop.u64(size) for size in shape])


class Sums(NamedTuple):
    """What the digest takes from a tensor. `nulls` is empty without a bitmap."""

    dtype: str
    shape: tuple[int, ...]
    data: bytes
    nulls: bytes
    key_kind: int = 0
    key_column: bytes = xxh3_128_digest(b"")


def _sums(item: Item) -> Sums:
    keys = (KIND_NUMBERS[item.keys.kind], item.keys.sum) if item.keys else ()
    return Sums(item.dtype, item.shape, item.data.sum(), item.nulls.sum() if item.nulls else b"", *keys)


def digest_of(metadata: Mapping[str, str], tensors: Mapping[str, Sums]) -> str:
    items = [
        _bebop.string(name)
        + _bebop.string(sums.dtype)
        + shape_bytes(sums.shape)
        + sums.data
        + bytes((sums.key_kind + (_HAS_NULLS if sums.nulls else 0),))
        + sums.key_column
        + sums.nulls
        for name, sums in sorted(tensors.items())
    ]
    return xxh3_128_digest(_bebop.string_map(dict(sorted(metadata.items()))) + _bebop.array(items)).hex()


def of_tensors(tensors: Mapping[str, TensorLike]) -> Content:
    """Describes a caller's tensors without reading them. A `Model` brings its metadata."""
    parts: dict[Hashable, Part] = {}
    items = {}
    for name, tensor in _tensors.describe(tensors).items():
        part = parts.setdefault(tensor.identity, Part(f"tensor {name!r}", tensor.info.nbytes, tensor.bytes))
        items[name] = Item(tensor.info.dtype, tensor.info.shape, part)
    listing = getattr(tensors, "listing", None)
    return Content("the tensors", dict(listing.metadata) if isinstance(listing, Listing) else {}, items)


def copy_of(content: Content) -> Content:
    """Returns content that has been read whole as a copy in memory, with equal parts held once."""
    copies: dict[bytes, Part] = {}

    def copy(part: Part) -> Part:
        if part.sum() not in copies:
            copies[part.sum()] = in_memory(f"the copy of {part.what}", part.copy(), part.sum())
        return copies[part.sum()]

    items = {
        name: item._replace(data=copy(item.data), nulls=item.nulls and copy(item.nulls))
        for name, item in content.items.items()
    }
    return Content("the copy of the last version", dict(content.metadata), items, content.digest())


def size_limit(max_size: int | None) -> float:
    return _buffers.machine_memory() if max_size is None else limit(max_size, "max_size")


def to_model(content: Content, max_size: int | None) -> Model:
    """Reads and checks every tensor into a new array."""
    if content.size > (most := size_limit(max_size)):
        problem = f"the tensors take {content.size} bytes, over the limit of {most}; raise max_size"
        raise Error(f"{content.what}: {problem}", Code.RESOURCE_EXHAUSTED)
    model, infos = Model(), {}
    for name, item in content.items.items():
        if item.nulls:
            problem = f"tensor {name!r} has nulls, which only a file holds; use Repository.download"
            raise Error(f"{content.what}: {problem}", Code.UNIMPLEMENTED)
        model[name] = _dtypes.view(item.data.copy(), item.dtype, item.shape)
        infos[name] = TensorInfo(name, item.dtype, item.shape, item.data.size)
    model.listing = Listing(infos, content.metadata, content.digest())
    return model
