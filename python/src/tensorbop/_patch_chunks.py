"""Encodes and applies the difference of one chunk of a tensor."""

import struct

import numpy as np

from . import _bebop, _dtypes, _patch_codec
from ._dtypes import Array, Bytes
from ._errors import ChangedError
from ._patch_codec import Frame, Kind

HEAD = struct.Struct("<IB")
_SPARSE_SAMPLES, _DENSE_SAMPLES = 127, 1021


def width_of(dtype: str) -> int:
    """Returns the size of a dtype's numbers. A complex number is two."""
    if dtype not in _dtypes.BY_NUMPY_NAME.values():
        return 1
    return _dtypes.block_bytes(dtype) // (2 if dtype.startswith("C") else 1)


def encode(
    number: int, old: Bytes | None, new: Bytes, width: int, *, always: bool
) -> tuple[Kind, bytes] | None:
    """Returns the smallest frame for a chunk. One that has not changed needs none, unless `always`."""
    after, options = new.view(f"<u{width}"), []
    changed = len(after)
    if old is not None:
        before = old.view(after.dtype)
        differs = before != after
        changed = int(np.count_nonzero(differs))
        if not changed and not always:
            return None
        if 0 < changed <= len(after) // 2:
            options.append((Kind.SPARSE, _sparse(before, after, np.flatnonzero(differs))))
        if not 0 < changed <= len(after) // 8:
            options.append(
                (Kind.DENSE, _patch_codec.planes(before ^ after) + before[::_DENSE_SAMPLES].tobytes())
            )
    if changed > len(after) // 8:
        options.append((Kind.NEW, _patch_codec.planes(after)))
    kind, rest = min(options, key=lambda option: len(option[1]))
    return kind, HEAD.pack(number, width) + rest


def _sparse(before: Array, after: Array, positions: Array) -> bytes:
    old = before[positions]
    difference = after[positions] - old
    zigzag = difference << 1 ^ -(difference >> 8 * difference.itemsize - 1)
    gaps = _patch_codec.gaps(positions)
    sizes = _bebop.u32(len(positions)) + _bebop.u32(len(gaps))
    return sizes + _patch_codec.block(gaps) + _patch_codec.planes(zigzag) + old[::_SPARSE_SAMPLES].tobytes()


def apply(frame: Frame, data: Bytes, what: str) -> None:
    """Turns a chunk's old bytes into its new ones."""
    reader = _bebop.Reader(bytes(frame.payload), what)
    _, width = HEAD.unpack(reader.take(HEAD.size))
    if width not in (1, 2, 4, 8) or len(data) % width:
        raise reader.fail(f"{len(data)} bytes are not integers of {width}")
    elements = data.view(f"<u{width}")

    def check(samples: Array) -> None:
        if reader.take(samples.nbytes) != samples.tobytes():
            raise ChangedError(f"{what} was made from other values than those that it is applied to")

    if frame.kind == Kind.SPARSE:
        count, gaps_size = reader.u32(), reader.u32()
        positions = _patch_codec.read_positions(reader, gaps_size, count, len(elements))
        zigzag, old = _patch_codec.read_planes(reader, count, width), elements[positions]
        check(old[::_SPARSE_SAMPLES])
        elements[positions] = old + (zigzag >> 1 ^ -(zigzag & 1))
    elif frame.kind == Kind.DENSE:
        mask = _patch_codec.read_planes(reader, len(elements), width)
        check(elements[::_DENSE_SAMPLES])
        elements ^= mask
    else:
        elements[:] = _patch_codec.read_planes(reader, len(elements), width)
    reader.finish()
