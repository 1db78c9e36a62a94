"""Writes the patch from one content to another."""

from typing import BinaryIO

import numpy as np
from xxhash import xxh3_128_digest as h128

from . import _bebop, _patch_chunks, _patch_codec, _patch_keys
from ._content import Content, Item, Part, shape_bytes
from ._errors import Code, Error
from ._key_column import KIND_NUMBERS, KeyColumn
from ._patch_codec import FrameWriter, Kind

# By each column of the result: the name of the base's tensor that has its old keys, if there is one.
_KeySets = dict[KeyColumn, str | None]


def write(file: BinaryIO, base: Content, result: Content) -> None:
    """Reads each side once, and checks it against the sums and the digest that it is known by."""
    key_sets: _KeySets = {}
    for name, item in result.items.items():
        old = base.items.get(name)
        if item.keys and key_sets.get(item.keys) is None:
            key_sets[item.keys] = name if old and old.keys and old.keys.kind == item.keys.kind else None
    index = _index(base, result, key_sets)
    if len(index) > _patch_codec.MAX_INDEX_SIZE - 8:
        problem = f"the patch's index would have {len(index)} bytes, over the format's limit of 128 MiB"
        raise Error(problem, Code.RESOURCE_EXHAUSTED)
    out = FrameWriter(file)
    out.write(Kind.INDEX, _bebop.u32(len(index)) + _patch_codec.block(index))
    for name, item in result.items.items():
        old = base.items.get(name)
        _write_part(out, old.data if old else None, item.data, _patch_chunks.width_of(item.dtype))
        if item.nulls:
            _write_part(out, old.nulls if old else None, item.nulls, 1)
    for keys, holder in key_sets.items():
        old_keys = None if holder is None else base.items[holder].keys
        for payload in _patch_keys.encode(old_keys, keys):
            out.write(Kind.KEYS, payload)
        out.write(Kind.SUMS, (old_keys.sum if old_keys else h128(b"")) + keys.sum)
    out.write(Kind.END, bytes.fromhex(base.digest() + result.digest()))


def _write_part(out: FrameWriter, old: Part | None, new: Part, width: int) -> None:
    old_chunks = old.chunks() if old else iter(())
    for number, after in enumerate(new.chunks()):
        before = next(old_chunks, None)
        grew = before is not None and len(before) < len(after)
        if before is not None:
            before = np.pad(before, (0, len(after) - len(before))) if grew else before[: len(after)]
        if frame := _patch_chunks.encode(number, before, after, width, always=grew):
            out.write(*frame)
    for _ in old_chunks:  # to their check
        pass
    out.write(Kind.SUMS, (old.sum() if old else h128(b"")) + new.sum())


def _index(base: Content, result: Content, key_sets: _KeySets) -> bytes:
    numbers: dict[KeyColumn | None, int] = {keys: number for number, keys in enumerate(key_sets, 1)}
    entries = [
        _bebop.string(name)
        + _form(item)
        + _form(base.items.get(name))
        + bytes((item.nulls is not None,))
        + _bebop.u32(numbers.get(item.keys, 0))
        for name, item in result.items.items()
    ]
    removed = [_bebop.string(name) for name in base.items if name not in result.items]
    sets = [
        bytes((KIND_NUMBERS[keys.kind],))
        + _bebop.u64(keys.rows)
        + bytes((holder is not None,))
        + _bebop.string(holder or "")
        for keys, holder in key_sets.items()
    ]
    metadata = _bebop.string_map(dict(sorted(result.metadata.items())))
    return metadata + _bebop.array(entries) + _bebop.array(removed) + _bebop.array(sets)


def _form(item: Item | None) -> bytes:
    return _bebop.string(item.dtype if item else "") + shape_bytes(item.shape if item else ())
