"""Holds bytes of any size: a few in memory, and many in a mapped file."""

import mmap
import os
import tempfile
from typing import BinaryIO, cast

_IN_MEMORY = 64 << 20


def create() -> BinaryIO:
    """Returns a temporary file that moves from memory to the system's temporary folder as it grows."""
    return cast(BinaryIO, tempfile.SpooledTemporaryFile(_IN_MEMORY))


def contents(file: BinaryIO) -> memoryview:
    """Returns a whole file, as a view that stays valid after the file is closed or removed."""
    if file.seekable():
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        if size > _IN_MEMORY:
            return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    return memoryview(file.read())
