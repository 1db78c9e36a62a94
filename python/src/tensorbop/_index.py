"""Parses and checks the header and index of a .tbop file."""

import collections
import dataclasses
import itertools
import struct
from typing import NamedTuple

from xxhash import xxh3_64_intdigest as h64

from . import _dtypes
from ._bebop import Reader
from ._blocks import Geometry, Span
from ._errors import Code, CorruptError, Error
from ._keys import INT64, KINDS, KeysEntry
from ._types import TensorInfo

_MAGIC = b"\x89TBOP\r\n\x1a"
_HEADER = struct.Struct("<8sIIQQQ")
# Version 2 adds rows without keys, int64 keys, shared keys and nulls.
_VERSIONS = (1, 2)
HEADER_SIZE = _HEADER.size


class Header(NamedTuple):
    index_size: int
    file_size: int
    index_checksum: int
    version: int


class Entry(NamedTuple):
    info: TensorInfo
    data: Span
    keys: KeysEntry
    nulls: Span = Span(0, 0)  # the null bitmap, which is empty if there is none


class Index(NamedTuple):
    geometry: Geometry
    digest: bytes
    metadata: dict[str, str]
    entries: dict[str, Entry]


def parse(path: str, data: memoryview, max_size: float) -> Index:
    """Returns a file's index, in which every span is in bounds and has the size that it must."""
    header = parse_header(path, bytes(data[:HEADER_SIZE]))
    encoded = _index_bytes(path, data, header, max_size)
    reader = Reader(encoded, f"{path}: the index")

    def refuse_records() -> None:
        raise Error(f"{path}: holds records of {reader.string()}, and not tensors", Code.UNIMPLEMENTED)

    fields = reader.message(
        {
            1: reader.u32,
            2: reader.u64,
            3: reader.u64,
            4: reader.blob,
            5: reader.string_map,
            6: lambda: reader.array(lambda: _entry(path, reader, header.version)),
            7: refuse_records,
        }
        | ({8: lambda: reader.array(lambda: _span(reader))} if header.version >= 2 else {})
    )
    reader.finish()
    if not fields.keys() >= {1, 2, 3, 4} or len(fields[4]) != 16:
        raise CorruptError(f"{path}: the index lacks the block size, the table of checksums or the digest")
    geometry = Geometry(_HEADER.size + len(encoded), fields[2], fields[1], fields[3])
    _check_geometry(path, geometry, len(data))
    entries: dict[str, Entry] = {}
    for entry in fields.get(6, ()):
        if entries.setdefault(entry.info.name, entry) is not entry:
            raise CorruptError(f"{path}: two tensors are called {entry.info.name!r}")
    _add_nulls(path, entries, fields.get(8, []))
    if header.version >= 2:
        _add_key_groups(path, entries)
    _check_spans(path, geometry, entries)
    return Index(geometry, fields[4], fields.get(5, {}), entries)


def parse_header(path: str, start: bytes) -> Header:
    """Checks the first HEADER_SIZE bytes of a file, or all of a shorter one."""
    if not _MAGIC.startswith(start[: len(_MAGIC)]):
        raise CorruptError(f"{path}: not a .tbop file: {_guess(start)}")
    if len(start) < _HEADER.size:
        raise CorruptError(f"{path}: truncated: {len(start)} bytes are too few for a header")
    _, version, index_size, file_size, index_checksum, checksum = _HEADER.unpack(start)
    if h64(start[:-8]) != checksum:
        raise CorruptError(f"{path}: the header fails its checksum")
    if version not in _VERSIONS:
        raise Error(
            f"{path}: has format version {version}, and this release reads 1 and 2", Code.UNIMPLEMENTED
        )
    return Header(index_size, file_size, index_checksum, version)


def _index_bytes(path: str, data: memoryview, header: Header, max_size: float) -> bytes:
    index_size, file_size, index_checksum, _ = header
    if len(data) != file_size:
        problem = "truncated" if len(data) < file_size else "too long"
        raise CorruptError(f"{path}: {problem}: it has {len(data)} bytes, and its header says {file_size}")
    if _HEADER.size + index_size > file_size:
        raise CorruptError(f"{path}: an index of {index_size} bytes does not fit in the file")
    if index_size > max_size:
        problem = f"the index has {index_size} bytes, over the limit of {max_size}; raise max_header_size"
        raise Error(f"{path}: {problem}", Code.RESOURCE_EXHAUSTED)
    index = data[_HEADER.size : _HEADER.size + index_size]
    if h64(index) != index_checksum:
        raise CorruptError(f"{path}: the index fails its checksum")
    return bytes(index)


def _guess(start: bytes) -> str:
    if start.startswith(b"version https://git-lfs"):
        return "it is a Git LFS pointer; run `git lfs pull`"
    if start.lstrip().lower().startswith((b"<!doctype", b"<html")):
        return "it is an HTML page, perhaps from a failed download"
    if start.startswith((b"GGUF", b"\x93NUMPY")) or start[8:9] == b"{":
        return "`tensorbop convert` makes one from safetensors, GGUF or npy"
    return f"it starts with {start[:8]!r}"


def _span(reader: Reader) -> Span:
    offset, size = reader.u64(), reader.u64()
    return Span(offset if size else 0, size)


def _entry(path: str, reader: Reader, version: int) -> Entry:
    name, dtype, shape, data = reader.string(), reader.string(), reader.shape(), _span(reader)
    keys = KeysEntry(reader.u8(), reader.u64(), _span(reader), _span(reader), _span(reader))
    what = f"{path}: tensor {name!r}"
    size = _dtypes.size_of(dtype, shape, what)
    if size != data.size:
        raise CorruptError(f"{what} has {data.size} bytes, and {dtype} of shape {shape} takes {size}")
    rows = shape[0] if shape else 0
    keyed = min(keys.key_count(), rows) if keys.kind and version >= 2 else rows
    known = keys.kind != INT64 or version >= 2
    if keys.kind and not (known and _dtypes.has_rows(dtype, shape) and keys.fits(keyed)):
        raise CorruptError(f"{what} has keys that do not fit its shape {shape}")
    return Entry(TensorInfo(name, dtype, shape, size, KINDS.get(keys.kind), 0, rows - keyed), data, keys)


def _add_nulls(path: str, entries: dict[str, Entry], spans: list[Span]) -> None:
    """Gives the entries their null bitmaps."""
    if spans and len(spans) != len(entries):
        raise CorruptError(f"{path}: the index has {len(spans)} null bitmaps for {len(entries)} tensors")
    nulls = {name: span for name, span in zip(entries, spans, strict=False) if span.size}
    for name, span in nulls.items():
        info = entries[name].info
        if not _dtypes.has_rows(info.dtype, info.shape) or span.size != (info.shape[0] + 7) // 8:
            raise CorruptError(f"{path}: tensor {name!r} has nulls that do not fit its shape {info.shape}")
        entries[name] = entries[name]._replace(info=dataclasses.replace(info, has_nulls=True), nulls=span)


def _add_key_groups(path: str, entries: dict[str, Entry]) -> None:
    """Numbers the sets of entries that share their keys."""
    sharing = collections.defaultdict(list)
    for entry in entries.values():
        if entry.keys.kind:
            sharing[entry.keys].append(entry)
    for number, group in enumerate((group for group in sharing.values() if len(group) > 1), 1):
        first = group[0].info
        for entry in group:
            name = entry.info.name
            if entry.info.shape[0] != first.shape[0]:
                problem = f"tensors {first.name!r} and {name!r} share their keys, and differ in their rows"
                raise CorruptError(f"{path}: {problem}")
            entries[name] = entry._replace(info=dataclasses.replace(entry.info, key_group=number))


def _check_geometry(path: str, geometry: Geometry, file_size: int) -> None:
    if geometry.block_size.bit_count() != 1 or not 512 <= geometry.block_size <= 1 << 24:
        raise CorruptError(
            f"{path}: the block size {geometry.block_size} is no power of two from 512 to 2**24"
        )
    if geometry.table_offset < geometry.body or geometry.table_offset + 8 * geometry.blocks != file_size:
        raise CorruptError(f"{path}: a table of checksums at {geometry.table_offset} does not end the file")


def _check_spans(path: str, geometry: Geometry, entries: dict[str, Entry]) -> None:
    owned: list[tuple[str, Span]] = []
    groups = set()
    for name, (info, data, keys, nulls) in entries.items():
        owned += [(name, data), (name, nulls)]
        if not info.key_group or info.key_group not in groups:
            owned += [(name, span) for span in (keys.column, keys.offsets, keys.slots)]
        groups.add(info.key_group)
    spans = sorted((span.offset, span.offset + span.size, name) for name, span in owned if span.size)
    for start, stop, name in spans:
        if start < geometry.body or stop > geometry.table_offset:
            raise CorruptError(
                f"{path}: tensor {name!r} has bytes {start} to {stop}, outside the file's body"
            )
    for (_, stop, name), (start, _, other) in itertools.pairwise(spans):
        if start < stop:
            raise CorruptError(f"{path}: tensors {name!r} and {other!r} overlap")
