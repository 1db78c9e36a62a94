"""The frames of a patch, and the blocks, planes and gaps inside them."""

import enum
import struct
import threading
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest as h64

from . import _bebop
from ._dtypes import Array, Bytes
from ._errors import Code, CorruptError, Error

_MAGIC = b"\x89TBPAT\r\n"
_VERSION = 1
_START = _MAGIC + _bebop.u32(_VERSION)
_HEAD = struct.Struct("<BI")
_CHECKSUM_SIZE = 8
MAX_PAYLOAD = 4 << 20
MAX_INDEX_SIZE = 128 << 20
_MAX_WINDOW = 128 << 20
_SKIP = 255


class Kind(enum.IntEnum):
    INDEX = 1
    SPARSE = 2
    DENSE = 3
    NEW = 4
    KEYS = 5
    SUMS = 6
    END = 7


class Frame(NamedTuple):
    kind: Kind
    payload: memoryview


class FrameWriter:
    """Writes frames, each with a checksum that covers those before it."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._checksum = 0
        file.write(_START)

    def write(self, kind: Kind, payload: bytes) -> None:
        frame = _HEAD.pack(kind, len(payload)) + payload
        self._checksum = h64(frame, self._checksum)
        self._file.writelines((frame, _bebop.u64(self._checksum)))


def frames(data: memoryview, what: str) -> Iterator[Frame]:
    """Yields the frames of a patch, each after checking it."""
    if not _MAGIC.startswith(data[: len(_MAGIC)]):
        raise CorruptError(f"{what}: not a patch: it starts with {bytes(data[:8])!r}")
    if len(data) >= len(_START) and (version := int.from_bytes(data[8:12], "little")) != _VERSION:
        raise Error(f"{what}: has format version {version}, and this release reads 1", Code.UNIMPLEMENTED)
    at, checksum = len(_START), 0
    while at + _HEAD.size <= len(data):
        kind, size = _HEAD.unpack_from(data, at)
        end = at + _HEAD.size + size
        if end + _CHECKSUM_SIZE > len(data):
            break
        checksum = h64(data[at:end], checksum)
        if data[end : end + _CHECKSUM_SIZE] != _bebop.u64(checksum):
            raise CorruptError(f"{what}: the frame at byte {at} fails its checksum")
        if not Kind.INDEX <= kind <= Kind.END or size > (
            MAX_INDEX_SIZE if kind == Kind.INDEX else MAX_PAYLOAD
        ):
            raise CorruptError(f"{what}: no frame has the kind {kind} and {size} bytes, as at byte {at}")
        if kind == Kind.END and end + _CHECKSUM_SIZE != len(data):
            raise CorruptError(f"{what}: bytes follow the end of the patch")
        yield Frame(Kind(kind), data[at + _HEAD.size : end])
        at = end + _CHECKSUM_SIZE
    raise CorruptError(f"{what}: truncated: the patch has no end frame in its {len(data)} bytes")


_local = threading.local()


def _zstd() -> Any:  # noqa: ANN401
    """Returns this thread's codecs. A program that uses no patches never loads the library."""
    if not hasattr(_local, "library"):
        import zstandard

        # Planes have few repeats, so short matches only spoil their entropy coding.
        settings = zstandard.ZstdCompressionParameters.from_level(1, min_match=7, write_content_size=False)
        _local.compressor = zstandard.ZstdCompressor(compression_params=settings)
        _local.decompressor = zstandard.ZstdDecompressor(max_window_size=_MAX_WINDOW)
        _local.library = zstandard
    return _local


def block(data: bytes) -> bytes:
    if data == bytes(len(data)):
        return _bebop.u32(0)
    packed: bytes = _zstd().compressor.compress(data)
    stored = packed if len(packed) < len(data) else data
    return _bebop.u32(len(stored)) + stored


def read_block(reader: _bebop.Reader, size: int) -> Bytes:
    stored = reader.blob()
    if not stored:
        return np.zeros(size, np.uint8)
    if len(stored) < size:
        zstd = _zstd()
        try:
            # The library would allocate whatever size a frame states.
            if zstd.library.frame_content_size(stored) in (-1, size):
                stored = zstd.decompressor.decompress(stored, max_output_size=size, allow_extra_data=False)
        except zstd.library.ZstdError as error:
            raise reader.fail(f"a block does not decompress: {error}") from None
    if len(stored) != size:
        raise reader.fail(f"a block does not hold the {size} bytes that are due")
    return np.frombuffer(stored, np.uint8)


def planes(integers: Array) -> bytes:
    little = integers.astype(f"<u{integers.itemsize}", copy=False)
    return b"".join(block(plane.tobytes()) for plane in little.view(np.uint8).reshape(len(integers), -1).T)


def read_planes(reader: _bebop.Reader, count: int, width: int) -> Array:
    data = np.empty((count, width), np.uint8)
    for plane in data.T:
        plane[:] = read_block(reader, count)
    return data.reshape(-1).view(f"<u{width}")


def gaps(positions: NDArray[np.intp]) -> bytes:
    skips, rests = np.divmod(np.diff(positions, prepend=-1) - 1, _SKIP)
    places = np.cumsum(skips + 1) - 1
    data = np.full(places[-1] + 1, _SKIP, np.uint8)
    data[places] = rests
    return data.tobytes()


def read_positions(reader: _bebop.Reader, size: int, count: int, end: int) -> NDArray[np.int64]:
    """Returns `count` ascending positions below `end`, from a block of `size` bytes of gaps."""
    if not 1 <= count <= size <= end:
        raise reader.fail(f"{size} bytes of gaps cannot give {count} of {end} positions")
    data = read_block(reader, size)
    marks = data != _SKIP
    positions: NDArray[np.int64] = np.cumsum(data + marks, dtype=np.int64)[marks] - 1
    if len(positions) != count or not marks[-1] or positions[-1] >= end:
        raise reader.fail(f"the gaps do not give {count} positions below {end}")
    return positions
