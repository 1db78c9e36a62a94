"""Which partition of a table has a key, and how a partition's file is named and labelled."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh64_intdigest

from ._errors import Code, Error

NOT_HELD = "tensor.not-held"  # the reason of an error
MAX_PARTITIONS = 4096
INDEX_KEY = "tensorbop.partition"
BUILD_KEY = "tensorbop.build"
HELD_KEY = "tensorbop.held"

_SEED = 42  # that of Spark's xxhash64
_FILE_NAME = re.compile(r"part-([0-9]{5})-of-([0-9]{5})\.tbop")
_INDEX = re.compile(r"(0|[1-9][0-9]{0,3})/([1-9][0-9]{0,3})")
_BUILD = re.compile(r"[0-9a-f]{32}")
_HELD = re.compile(r"((?:[0-9]{1,4}(?:-[0-9]{1,4})?,){0,4095}[0-9]{1,4}(?:-[0-9]{1,4})?) of ([0-9]{1,4})")
_PRIMES = (0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5)


class Label(NamedTuple):
    """Says which partition a file is."""

    number: int
    total: int
    build: str

    def metadata(self) -> dict[str, str]:
        return {INDEX_KEY: f"{self.number}/{self.total}", BUILD_KEY: self.build}


class Held(NamedTuple):
    """The partitions whose keys a file or a folder can answer for."""

    numbers: frozenset[int]
    total: int

    def __str__(self) -> str:
        return f"{format_list(self.numbers)} of {self.total}"

    def error(self, where: str, key: object, number: int) -> Error:
        problem = f"the key {key!r} belongs to partition {number}, and this holds only {self}"
        error = Error(f"{where}: partition not held: {problem}", Code.OUT_OF_RANGE)
        error.reasons = (NOT_HELD,)
        return error


def partition_of(key: bytes, total: int) -> int:
    """Returns which of total partitions has a key, given as a key index holds it."""
    return (xxh64_intdigest(key, _SEED) >> 32) * total >> 32


def partitions_of(keys: NDArray[np.integer[Any]], total: int) -> NDArray[np.intp]:
    """Is `partition_of` for each of an array of integers."""
    p1, p2, p3, p4, p5 = map(np.uint64, _PRIMES)

    def rotate(x: NDArray[np.uint64], bits: int) -> NDArray[np.uint64]:
        return x << np.uint64(bits) | x >> np.uint64(64 - bits)

    # XXH64 of eight bytes. Its last step changes only the low half, which is dropped.
    h = rotate(keys.astype(np.uint64) * p2, 31) * p1 ^ (p5 + np.uint64(_SEED + 8))
    h = rotate(h, 27) * p1 + p4
    h = (h ^ h >> np.uint64(33)) * p2
    h = (h ^ h >> np.uint64(29)) * p3
    return np.asarray((h >> np.uint64(32)) * np.uint64(total) >> np.uint64(32), np.intp)


def format_list(numbers: Iterable[int]) -> str:
    """Spells numbers as "0,2-5"."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][-1] == number - 1:
            runs[-1][1:] = [number]
        else:
            runs.append([number])
    return ",".join("-".join(map(str, run)) for run in runs)


def parse_held(metadata: Mapping[str, str]) -> Held | None:
    """Returns what a partition, or a copy of several, holds. Malformed metadata is a ValueError."""
    if label := parse_label(metadata):
        return Held(frozenset([label.number]), label.total)
    if HELD_KEY not in metadata:
        return None
    if match := _HELD.fullmatch(metadata[HELD_KEY]):
        runs = [[int(end) for end in run.split("-")] for run in match[1].split(",")]
        held = Held(frozenset(n for run in runs for n in range(run[0], run[-1] + 1)), int(match[2]))
        if str(held) == match[0] and max(held.numbers) < held.total <= MAX_PARTITIONS:
            return held
    raise ValueError(f"the metadata entry {HELD_KEY} is not a list of partitions")


def file_name(number: int, total: int) -> str:
    return f"part-{number:05}-of-{total:05}.tbop"


def parse_file_name(name: str) -> tuple[int, int] | None:
    """Reverses file_name."""
    return _pair(_FILE_NAME.fullmatch(name))


def parse_label(metadata: Mapping[str, str]) -> Label | None:
    """Returns the label in a file's metadata, if it has one. A malformed label is a ValueError."""
    if INDEX_KEY not in metadata:
        return None
    pair, build = _pair(_INDEX.fullmatch(metadata[INDEX_KEY])), metadata.get(BUILD_KEY, "")
    if pair is None or not _BUILD.fullmatch(build):
        raise ValueError(
            f"the metadata entries {INDEX_KEY} and {BUILD_KEY} do not name a partition and a build"
        )
    return Label(*pair, build)


def _pair(match: re.Match[str] | None) -> tuple[int, int] | None:
    if match is None:
        return None
    number, total = int(match[1]), int(match[2])
    return (number, total) if number < total <= MAX_PARTITIONS else None
