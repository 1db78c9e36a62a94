"""Saves tensors as a .tbop or safetensors file."""

import os
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from . import _atomic, _content, _dtypes, _key_column, _safetensors, _stored, _writer
from ._content import Content, Item, Part
from ._dtypes import Bytes
from ._key_column import KeyColumn, KeySequence
from ._tensors import Metadata, TensorLike


def save(
    path: str | os.PathLike[str],
    tensors: Mapping[str, TensorLike],
    *,
    metadata: Metadata | None = None,
    keys: KeySequence | Mapping[str, KeySequence] | None = None,
    key_kind: str | None = None,
    nulls: Mapping[str, TensorLike] | None = None,
    align: int | None = None,
) -> str:
    """Writes a file, which replaces any at `path` only once it is whole, and returns the content's digest.

    Args:
        path: Ends in .tbop or .safetensors. Only .tbop takes the arguments from `keys` on.
        tensors: Numpy arrays or torch tensors by name, with any strides and on any device. Tied tensors
            are stored under each of their names. A `File` brings its metadata, keys and nulls.
        metadata: Strings by name. Numbers are stored as text.
        keys: A distinct key for each row, which makes the tensors the columns of one table; or such keys
            by the name of a tensor. They are a list, or a numpy, torch, pandas or pyarrow array.
        key_kind: "string", "uint64", "int64" or "uuid". By default an array's dtype decides, and a list
            of integers is "uint64" unless one is negative.
        nulls: By the name of a tensor, a bool for each row: True where the row has no value.
        align: Starts each tensor at a multiple of this power of two, from 64 (the default) to 2 MiB.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"save takes the path first and then the tensors, and got a {type(path).__name__} first"
        )
    content = _stored.content_of(tensors).with_metadata(metadata)
    if keys is not None or nulls:
        content.claimed = None
    if keys is not None:
        _add_keys(
            content, keys if isinstance(keys, Mapping) else dict.fromkeys(content.items, keys), key_kind
        )
    elif key_kind is not None:
        raise ValueError("key_kind needs keys")
    for name, rows in (nulls or {}).items():
        content.items[name] = _with_nulls(name, _with_rows(content, name, "nulls"), rows)
    return save_content(path, content, align)


def save_content(path: str | os.PathLike[str], content: Content, align: int | None = None) -> str:
    name = os.fspath(path)
    if "://" in name:
        raise ValueError(f"{name}: only a local file can be saved; a Repository publishes to a bucket")
    check_format(name, align)
    with _atomic.create(path) as file:
        write(file, name, content, align)
        return content.digest()


def check_format(name: str, align: int | None = None) -> None:
    if not name.lower().endswith((".tbop", ".safetensors")):
        raise ValueError(f"{name}: the name must end in .tbop or .safetensors")
    if align is None:
        return
    if not name.lower().endswith(".tbop"):
        raise ValueError(f"{name}: align needs a .tbop file: safetensors has a layout of its own")
    if not _writer.MIN_ALIGN <= align <= _writer.MAX_ALIGN or align & (align - 1):
        raise ValueError(
            f"align is {align}, not a power of two from {_writer.MIN_ALIGN} to {_writer.MAX_ALIGN}"
        )


def write(file: BinaryIO, name: str, content: Content, align: int | None = None) -> None:
    """Writes the format that a checked name ends in."""
    if name.lower().endswith(".tbop"):
        _writer.write(file, content, align or _writer.MIN_ALIGN)
    else:
        _safetensors.write(file, content)


def _with_rows(content: Content, name: str, argument: str) -> Item:
    if name not in content.items:
        raise ValueError(f"{argument} names {name!r}, and no tensor is called that")
    item = content.items[name]
    if not _dtypes.has_rows(item.dtype, item.shape):
        raise ValueError(f"{argument} need rows, and tensor {name!r} is {item.dtype} of shape {item.shape}")
    return item


def _add_keys(content: Content, keys: Mapping[str, KeySequence], kind: str | None) -> None:
    """Tensors that are given the same object share one index."""
    columns: dict[int, KeyColumn] = {}
    for name, given in list(keys.items()):
        item = _with_rows(content, name, "keys")
        if id(given) not in columns:
            columns[id(given)] = _key_column.encode(given, kind)
        column = columns[id(given)]
        if column.rows != item.shape[0]:
            raise ValueError(f"tensor {name!r} has {column.rows} keys for its {item.shape[0]} rows")
        content.items[name] = item._replace(keys=column)


def _with_nulls(name: str, item: Item, given: TensorLike) -> Item:
    rows = np.asarray(given)
    if rows.shape != item.shape[:1] or (rows.size and rows.dtype != np.bool_):
        due = f"{item.shape[0]} bools, not {rows.dtype} of shape {rows.shape}"
        raise ValueError(f"the nulls of tensor {name!r} must be {due}")
    if item.nulls:
        rows = rows | np.unpackbits(item.nulls.load(), count=len(rows), bitorder="little").view(np.bool_)
    if not rows.any():
        return item

    def zeroed() -> Bytes:
        data = item.data.load().copy()
        data.reshape(len(rows), len(data) // len(rows))[rows] = 0
        return data

    bitmap = _content.in_memory(f"the nulls of tensor {name!r}", np.packbits(rows, bitorder="little"))
    return item._replace(data=Part(item.data.what, item.data.size, zeroed), nulls=bitmap)
