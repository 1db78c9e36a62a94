"""Builds the hash table over a column of keys, in steps that each handle all keys at once."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest as h64

from ._dtypes import Bytes
from ._key_column import KeyColumn

Words = NDArray[Any]  # of uint64

_BUCKET_SLOTS = 4
_MAX_PROBES = 4096
_ROW_BITS = 40
# Keys are hashed so many at a time, which keeps the temporary values in the cache.
_BATCH = 1 << 14
_LOW = 0xFFFFFFFF
# From XXH3: bytes 8 to 15 XOR bytes 16 to 23 of its secret, and its multiplier for 4 to 8 bytes.
_SECRET_FLIP = 0xC73AB174C5ECD5A2
_MULTIPLIER = 0x9FB21C651E98DF25


def build(column: KeyColumn) -> tuple[int, Bytes, Bytes]:
    """Returns the seed, offsets and slots of inserting in row order. A repeated key is a ValueError."""
    seed = h64(column.data.data)
    buckets = 5 * column.rows // 12 + 1
    hashes, homes = np.empty(column.rows, np.uint64), np.empty(column.rows, np.int64)
    for first in range(0, column.rows, _BATCH):
        batch = slice(first, min(first + _BATCH, column.rows))
        hashes[batch] = _hash(column, batch, seed)
        homes[batch] = _multiply_high(hashes[batch], buckets) * _BUCKET_SLOTS
    _refuse_repeats(column, hashes)

    # One more row, of zeros, fills the empty slots.
    rows = np.zeros((column.rows + 1, 2), "<u8")
    offsets = np.empty(0, "<i8") if column.starts is None else column.starts[:-1].astype("<i8")
    if column.kind == "uuid":
        rows[:-1, 0] = np.arange(0, len(column.data), 16)
    else:
        rows[:-1, 0] = column.data.view("<u8") if column.starts is None else offsets
    rows[:-1, 1] = hashes << _ROW_BITS | np.arange(1, column.rows + 1, dtype=np.uint64)
    slots = rows.take(_place(homes, buckets * _BUCKET_SLOTS), axis=0)
    return seed, offsets.view(np.uint8), slots.reshape(-1).view(np.uint8)


def _hash(column: KeyColumn, rows: slice, seed: int) -> Words:
    if column.kind in ("uint64", "int64"):
        return _hash_words(column.data.view("<u8")[rows], seed)
    keys = column.raw(rows.start, rows.stop)
    return np.fromiter(map(h64, keys, itertools.repeat(seed)), np.uint64, len(keys))


def _hash_words(words: Words, seed: int) -> Words:
    """Returns XXH3-64 of the 8 bytes of each word."""
    seed ^= int.from_bytes((seed & _LOW).to_bytes(4, "little"), "big") << 32
    mixed = _rotate(words, 32) ^ np.uint64((_SECRET_FLIP - seed) % 2**64)
    mixed ^= _rotate(mixed, 49) ^ _rotate(mixed, 24)
    mixed *= _MULTIPLIER
    mixed ^= (mixed >> 35) + 8
    mixed *= _MULTIPLIER
    return mixed ^ mixed >> 28


def _rotate(words: Words, left: int) -> Words:
    return words << left | words >> 64 - left


def _multiply_high(words: Words, factor: int) -> Words:
    """Returns the high 64 bits of each product."""
    high, low = words >> 32, words & _LOW
    middle = high * (factor & _LOW) + (low * (factor & _LOW) >> 32)
    carry = (middle & _LOW) + low * (factor >> 32)
    product: Words = high * (factor >> 32) + (middle >> 32) + (carry >> 32)
    return product


def _refuse_repeats(column: KeyColumn, hashes: Words) -> None:
    ordered = np.sort(hashes)
    shared = ordered[1:][ordered[1:] == ordered[:-1]]
    first_rows: dict[object, int] = {}
    for row in map(int, np.flatnonzero(np.isin(hashes, shared))):
        key = column.key(row)
        if (first := first_rows.setdefault(key, row)) != row:
            raise ValueError(f"rows {first} and {row} have the same key, {str(key)!r}")


def _place(homes: NDArray[np.int64], slots: int) -> NDArray[np.int64]:
    """Returns the row in each slot, or the number of rows where there is none.

    In each round, every row without a slot tries its next one. The lowest row gets the slot, and evicts a
    higher row that had it. That ends as linear probing in row order does.
    """
    empty = len(homes)
    owners = np.full(slots, empty, np.int64)
    rows, tried = np.arange(empty), homes
    while rows.size:
        before = owners[tried]
        np.minimum.at(owners, tried, rows)
        losers = np.where(owners[tried] == rows, before, rows)
        left = np.flatnonzero(losers != empty)
        rows, tried = losers[left], (tried[left] + 1) % slots
        if (far := (tried - homes[rows]) % slots >= _MAX_PROBES).any():
            raise ValueError(f"the key of row {rows[far][0]} collides with more than {_MAX_PROBES} others")
    return owners
