"""Which partition of a table has a key, and how a partition's file is named and labelled."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from xxhash import xxh64_intdigest

MAX_PARTITIONS = 4096
INDEX_KEY = "tensorbop.partition"
BUILD_KEY = "tensorbop.build"

_SEED = 42  # that of Spark's xxhash64
_FILE_NAME = re.compile(r"part-([0-9]{5})-of-([0-9]{5})\.tbop")
_INDEX = re.compile(r"(0|[1-9][0-9]{0,3})/([1-9][0-9]{0,3})")
_BUILD = re.compile(r"[0-9a-f]{32}")


class Label(NamedTuple):
    """Says which partition a file is."""

    number: int
    total: int
    build: str

    def metadata(self) -> dict[str, str]:
        return {INDEX_KEY: f"{self.number}/{self.total}", BUILD_KEY: self.build}


def partition_of(key: bytes, total: int) -> int:
    """Returns which of total partitions has a key, given as a key index holds it."""
    return (xxh64_intdigest(key, _SEED) >> 32) * total >> 32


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
