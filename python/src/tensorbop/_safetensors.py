"""Writes the safetensors format."""

import json
from typing import BinaryIO

from . import _bebop, _dtypes
from ._content import Content

_METADATA = "__metadata__"
# Where the data starts. Spaces after the JSON make up the distance.
_DATA_ALIGNMENT = 64
_PACKED_FLOATS = ("F4", "F6_E2M3", "F6_E3M2")
# Go's encoder escapes these too, and a file has the same bytes from either language.
_ESCAPES = {ord(c): f"\\u{ord(c):04x}" for c in "<>&\u2028\u2029"}


def write(file: BinaryIO, content: Content) -> None:
    """The format allows no padding, so wider elements go first, which leaves each tensor aligned."""
    ordered = sorted(content.items.items(), key=lambda named: -_alignment(named[1].dtype))
    entries: dict[str, object] = (
        {_METADATA: dict(sorted(content.metadata.items()))} if content.metadata else {}
    )
    end = 0
    for name, (dtype, shape, data, nulls, keys) in ordered:
        if name == _METADATA:
            raise ValueError(f"safetensors reserves the name {_METADATA!r}")
        if dtype == "C128" or dtype not in (*_dtypes.BY_NUMPY_NAME.values(), *_PACKED_FLOATS):
            raise ValueError(f"tensor {name!r}: safetensors has no dtype {dtype}; a .tbop file can hold it")
        if keys or nulls:
            raise ValueError(f"tensor {name!r}: safetensors cannot hold keys or nulls; a .tbop file can")
        entries[name] = {"dtype": dtype, "shape": shape, "data_offsets": (end, end + data.size)}
        end += data.size
    header = json.dumps(entries, ensure_ascii=False, separators=(",", ":")).translate(_ESCAPES).encode()
    header += b" " * (-(8 + len(header)) % _DATA_ALIGNMENT)
    file.write(_bebop.u64(len(header)) + header)
    for _, item in ordered:
        file.writelines(chunk.data for chunk in item.data.chunks())


def _alignment(dtype: str) -> int:
    size = _dtypes.block_bytes(dtype)
    return size & -size
