"""The content of a .tbop file."""

import functools
import os
from collections.abc import Mapping

import numpy as np

from . import _content, _index
from ._blocks import Blocks, Span
from ._content import Content, Item, Part
from ._dtypes import Bytes
from ._file import File
from ._index import Entry
from ._key_column import FRAMING, MAX_KEY_SIZE, KeyColumn
from ._keys import KeysEntry
from ._tensors import TensorLike
from ._writer import MAX_INDEX_SIZE

# Tensors by name, an open file, or the path of a .tbop file.
Source = Mapping[str, TensorLike] | str | os.PathLike[str]


def content_of(source: Source) -> Content:
    """A file brings its metadata, keys and nulls."""
    if isinstance(source, str | os.PathLike):
        source = File(source)
    if not isinstance(source, File):
        return _content.of_tensors(source)
    items = _items(source._blocks(), source._entries)
    return Content(source._path, dict(source.listing.metadata), items, source.listing.version)


def parse(what: str, data: memoryview) -> Content:
    index = _index.parse(what, data, MAX_INDEX_SIZE)
    items = _items(Blocks(what, data, index.geometry, checksums=True), index.entries)
    return Content(what, index.metadata, items, index.digest.hex())


def _items(blocks: Blocks, entries: Mapping[str, Entry]) -> dict[str, Item]:
    def part(span: Span, what: str) -> Part:
        return Part(what, span.size, functools.partial(_read, blocks, span, what))

    columns: dict[KeysEntry, KeyColumn] = {}
    items = {}
    for name, entry in entries.items():
        what, info = f"tensor {name!r}", entry.info
        if entry.keys.kind and entry.keys not in columns:
            columns[entry.keys] = _column(blocks, entry, f"the keys of {what}")
        nulls = part(entry.nulls, f"the nulls of {what}") if entry.nulls.size else None
        items[name] = Item(info.dtype, info.shape, part(entry.data, what), nulls, columns.get(entry.keys))
    return items


def _read(blocks: Blocks, span: Span, what: str) -> Bytes:
    return np.frombuffer(blocks.read(span, 0, span.size, what), np.uint8)


def _column(blocks: Blocks, entry: Entry, what: str) -> KeyColumn:
    kind, rows = str(entry.info.key_kind), entry.info.shape[0] - entry.info.keyless_rows
    data = _read(blocks, entry.keys.column, what)
    if kind != "string":
        return KeyColumn(kind, rows, data)
    starts = np.append(_read(blocks, entry.keys.offsets, what).view("<i8"), len(data))
    sizes = np.diff(starts) - FRAMING
    if starts[0] or (rows and not 0 <= sizes.min() <= sizes.max() <= MAX_KEY_SIZE):
        raise blocks.corrupt(f"{what} have offsets that do not fit their column")
    return KeyColumn(kind, rows, data, starts)
