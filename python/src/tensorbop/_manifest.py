"""A repository's documents: the pointer, and the manifest of each version."""

import datetime
import itertools
import json
import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from xxhash import xxh3_64_hexdigest, xxh3_128_hexdigest

from ._errors import Code, CorruptError, Error

T = TypeVar("T")

POINTER = "tensorbop-repository"
_MANIFEST = "tensorbop-manifest"
LONE_FILE = "model.tbop"
FILE_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9._=-]{0,249}\.tbop")
MAX_DOCUMENT_SIZE = 64 << 20
MAX_FILES = 65_536
MAX_PATCHES = 1024
_MAX_NUMBER = 9_999_999_999
_DIGEST = re.compile("[0-9a-f]{32}")
_LINE = re.compile(rb"([a-z-]+) ([0-9]{1,9}) ([0-9a-f]{16})\n")


@dataclass(frozen=True)
class Version:
    """A published version.

    Attributes:
        number: Counts from 1. It is 0 on a server that follows no repository.
        parent: The version that was current when this one was published, or 0.
        time: When it was published, if it comes from a repository.
        metadata: What the publisher said about it, such as its step.
        digest: Equal digests mean equal content. A server of this version has it as `Listing.version`.
        files: The names of its files: "model.tbop", or the partitions of a table.
        size: The bytes of its tensors.
    """

    number: int
    parent: int
    time: datetime.datetime | None
    metadata: dict[str, str]
    digest: str
    files: tuple[str, ...]
    size: int


class SnapshotEntry(NamedTuple):
    object: str
    size: int
    digest: str


class PatchEntry(NamedTuple):
    object: str
    size: int
    base: str
    result: str


class FileEntry(NamedTuple):
    name: str
    digest: str
    size: int
    snapshot: SnapshotEntry
    patches: tuple[PatchEntry, ...]

    @property
    def after_snapshot(self) -> tuple[PatchEntry, ...]:
        """The patches that lead from the snapshot to the file."""
        return () if self.snapshot.digest == self.digest else self.patches


class Manifest(NamedTuple):
    number: int
    parent: int
    time: datetime.datetime
    metadata: dict[str, str]
    files: dict[str, FileEntry]

    def version(self) -> Version:
        files = self.files.values()
        digest, size = version_digest(file.digest for file in files), sum(file.size for file in files)
        return Version(
            self.number, self.parent, self.time, dict(self.metadata), digest, tuple(self.files), size
        )

    def encode(self) -> bytes:
        files = [
            file._asdict()
            | {"snapshot": file.snapshot._asdict(), "patches": [p._asdict() for p in file.patches]}
            for file in self.files.values()
        ]
        time = self.time.isoformat().replace("+00:00", "Z")
        return _encode(_MANIFEST, self._asdict() | {"time": time, "files": files})


class Pointer(NamedTuple):
    """`manifests` has the name of each version's manifest, by ascending number."""

    current: int
    manifests: dict[int, str]

    @property
    def highest(self) -> int:
        return max(self.manifests, default=0)

    def encode(self) -> bytes:
        return _encode(POINTER, {"current": self.current, "manifests": list(self.manifests.values())})


def version_digest(digests: Iterable[str]) -> str:
    ordered = sorted(digests)
    return ordered[0] if len(ordered) == 1 else xxh3_128_hexdigest("\n".join(ordered).encode())


def new_object(number: int, extension: str) -> str:
    if number > _MAX_NUMBER:
        raise Error(f"the repository has used all its {_MAX_NUMBER} version numbers", Code.RESOURCE_EXHAUSTED)
    return f"objects/{number:010}-{secrets.token_hex(8)}.{extension}"


def _encode(magic: str, value: object) -> bytes:
    body = json.dumps(value, ensure_ascii=False, separators=(",", ":")).encode() + b"\n"
    data = f"{magic} 1 {xxh3_64_hexdigest(body)}\n".encode() + body
    _check_size(data, "the document to be written")
    return data


def _check_size(data: bytes, what: str) -> None:
    if len(data) > MAX_DOCUMENT_SIZE:
        raise Error(
            f"{what} is over the format's limit of {MAX_DOCUMENT_SIZE} bytes", Code.RESOURCE_EXHAUSTED
        )


class _Document:
    """Takes checked members out of a document's JSON."""

    def __init__(self, data: bytes, magic: str, what: str) -> None:
        self._what = what
        _check_size(data, what)
        line = _LINE.match(data)
        if not line or line[1].decode() != magic:
            raise self.fail(f"it does not start with a line of {magic}, a version and a checksum")
        if line[2] != b"1":
            problem = f"has format version {line[2].decode()}, and this release reads 1"
            raise Error(f"{what} {problem}", Code.UNIMPLEMENTED)
        if xxh3_64_hexdigest(data[line.end() :]) != line[3].decode():
            raise CorruptError(f"{what} fails its checksum")
        try:
            self.root = json.loads(data[line.end() :].decode())
        except (ValueError, RecursionError) as error:
            raise self.fail(f"its JSON does not parse: {error}") from None

    def fail(self, problem: str) -> CorruptError:
        return CorruptError(f"{self._what} is malformed: {problem}")

    def get(self, owner: object, name: str, kind: type[T], *, optional: bool = False) -> T:
        value = owner.get(name) if isinstance(owner, dict) else None
        if value is None and optional:
            return kind()
        if type(value) is not kind or (isinstance(value, int) and not 0 <= value < 1 << 63):
            raise self.fail(f"{name} is absent, or is not a valid {kind.__name__}")
        return value

    def text(self, owner: object, name: str, pattern: re.Pattern[str] = _DIGEST) -> str:
        if not pattern.fullmatch(value := self.get(owner, name, str)):
            raise self.fail(f"{value[:300]!r} is not a valid {name}")
        return value

    def number_of(self, name: object, extension: str) -> int:
        match = isinstance(name, str) and re.fullmatch(
            rf"objects/([0-9]{{10}})-[0-9a-f]{{16}}\.{extension}", name
        )
        if not match or not int(match[1]):
            raise self.fail(f"{str(name)[:300]!r} is not the name of a .{extension} object")
        return int(match[1])

    def place(self, owner: object, extension: str, number: int) -> tuple[str, int]:
        """Returns the name and the size of an object that version `number` may use."""
        if self.number_of(name := self.get(owner, "object", str), extension) > number:
            raise self.fail(f"{name} belongs to a later version")
        return name, self.get(owner, "size", int)

    def entries(self, owner: object, name: str, most: int) -> list[Any]:
        if len(values := self.get(owner, name, list, optional=True)) > most:
            problem = f"{self._what} has {len(values)} {name}, over the format's limit of {most}"
            raise Error(problem, Code.RESOURCE_EXHAUSTED)
        return values


def parse_pointer(data: bytes, what: str) -> Pointer:
    document = _Document(data, POINTER, what)
    names = document.get(document.root, "manifests", list)
    numbers = [document.number_of(name, "manifest") for name in names]
    current = document.get(document.root, "current", int)
    if numbers != sorted(set(numbers)) or current not in numbers:
        raise document.fail("the manifests do not ascend, or none is the current one")
    return Pointer(current, dict(zip(numbers, names, strict=True)))


def parse_manifest(data: bytes, number: int, what: str) -> Manifest:
    document = _Document(data, _MANIFEST, what)
    root = document.root
    parent = document.get(root, "parent", int, optional=True)
    if document.get(root, "number", int) != number or parent >= number:
        raise document.fail(f"its number is not {number}, or its parent's is not lower")
    try:
        time = datetime.datetime.fromisoformat(document.get(root, "time", str))
    except ValueError:
        raise document.fail("its time is not in the form of RFC 3339") from None
    given = document.get(root, "metadata", dict, optional=True)
    metadata = {key: document.get(given, key, str) for key in given}
    files = [_file(document, entry, number) for entry in document.entries(root, "files", MAX_FILES)]
    by_name = {file.name: file for file in files}
    if not files or len(by_name) < len(files):
        raise document.fail("it has no files, or two of one name")
    return Manifest(number, parent, time, metadata, by_name)


def _file(document: _Document, entry: object, number: int) -> FileEntry:
    name, digest = document.text(entry, "name", FILE_NAME), document.text(entry, "digest")
    given = document.get(entry, "snapshot", dict)
    snapshot = SnapshotEntry(*document.place(given, "tbop", number), document.text(given, "digest"))
    patches = tuple(
        PatchEntry(*document.place(p, "patch", number), document.text(p, "base"), document.text(p, "result"))
        for p in document.entries(entry, "patches", MAX_PATCHES)
    )
    first, last = (patches[0].base, patches[-1].result) if patches else (digest, digest)
    linked = all(before.result == after.base for before, after in itertools.pairwise(patches))
    if not linked or last != digest or snapshot.digest not in (first, digest):
        raise document.fail(f"the snapshot and the patches of {name} do not lead to its digest")
    return FileEntry(name, digest, document.get(entry, "size", int), snapshot, patches)


def lone_file(version: Version) -> str:
    """Returns the name of a version's only file."""
    if len(version.files) != 1:
        problem = (
            f"version {version.number} has {len(version.files)} files, and only one can be held in memory"
        )
        raise Error(f"{problem}; use Repository.download", Code.UNIMPLEMENTED)
    return version.files[0]
