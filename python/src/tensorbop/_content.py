"""What a file holds, apart from where its bytes are: in a caller's tensors, in a file, or behind patches."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_128, xxh3_128_digest

from . import _bebop, _buffers, _tensors
from ._dtypes import Bytes
from ._errors import ChangedError, CorruptError, Error
from ._key_column import KIND_NUMBERS, KeyColumn
from ._tensors import Metadata, TensorLike
from ._types import Listing

# Bytes are handled in the chunks of the patch format, which stay in the cache through a copy and a hash.
CHUNK_SIZE = 1 << 20
_HAS_NULLS = 128

# Fills a buffer of at most CHUNK_SIZE from the start of the numbered chunk, with zeros past the part's end.
Fill = Callable[[int, Bytes], None]


class Part:
    """A tensor's data or its null bitmap. `load` runs for each pass, so its copies are short-lived."""

    def __init__(
        self, what: str, size: int, load: Callable[[], Bytes], known_sum: bytes | None = None
    ) -> None:
        self.what = what
        self.size = size
        self.load = load
        self._sum = known_sum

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
        items = [_digest_item(name, self.items[name]) for name in sorted(self.items)]
        metadata = _bebop.string_map(dict(sorted(self.metadata.items())))
        digest = xxh3_128_digest(metadata + _bebop.array(items)).hex()
        if self.claimed not in (None, digest):
            raise CorruptError(f"{self.what}: the content does not match its digest")
        return digest


def shape_bytes(shape: tuple[int, ...]) -> bytes:
    return _bebop.array([_bebop.u64(size) for size in shape])


def _digest_item(name: str, item: Item) -> bytes:
    kind = (KIND_NUMBERS[item.keys.kind] if item.keys else 0) + (_HAS_NULLS if item.nulls else 0)
    return b"".join(
        (
            _bebop.string(name),
            _bebop.string(item.dtype),
            shape_bytes(item.shape),
            item.data.sum(),
            bytes((kind,)),
            item.keys.sum if item.keys else xxh3_128_digest(b""),
            item.nulls.sum() if item.nulls else b"",
        )
    )


def of_tensors(tensors: Mapping[str, TensorLike]) -> Content:
    """Describes a caller's tensors without reading them. A `Model` brings its metadata."""
    parts: dict[Hashable, Part] = {}
    items = {}
    for name, tensor in _tensors.describe(tensors).items():
        part = parts.setdefault(tensor.identity, Part(f"tensor {name!r}", tensor.info.nbytes, tensor.bytes))
        items[name] = Item(tensor.info.dtype, tensor.info.shape, part)
    listing = getattr(tensors, "listing", None)
    return Content("the tensors", dict(listing.metadata) if isinstance(listing, Listing) else {}, items)
