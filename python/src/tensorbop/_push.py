"""Uploads a file to a server."""

import logging
import os
import stat
from collections.abc import Iterator
from typing import BinaryIO

from xxhash import xxh3_64_intdigest as h64

from . import _bebop
from ._call import Call
from ._errors import ChangedError

_PUSH = 0x77F3767B
_STEP = 1 << 20

_log = logging.getLogger("tensorbop")


def push(call: Call, file: BinaryIO, name: str, replace: bool) -> bool:
    """Sends a whole file, and reports whether the server serves its tensors."""
    call.upload(_PUSH, _messages(file, name, replace))
    reader = _bebop.Reader(call.read(call.next() or 0), f"{call.url}: the reply to a push")
    not_served = reader.message({1: reader.string}).get(1)
    call.finish()
    if not_served is not None:
        _log.warning("%s is stored but not served: %s", name, not_served)
    return not_served is None


def _messages(file: BinaryIO, name: str, replace: bool) -> Iterator[bytes]:
    before = os.fstat(file.fileno())
    if not stat.S_ISREG(before.st_mode):
        raise ValueError(f"{file.name} is not a regular file")
    checksum = _bebop.u64(h64(name.encode(), int(replace)))
    yield _bebop.message(
        {1: _bebop.string(name), 2: _bebop.u64(before.st_size), 3: bytes((replace,)), 4: checksum}
    )
    for at in range(0, before.st_size, _STEP):
        data = file.read(min(_STEP, before.st_size - at))
        yield _bebop.message({4: _bebop.u64(h64(data, at)), 5: _bebop.u32(len(data)) + data})
    after = os.fstat(file.fileno())
    if (after.st_size, after.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
        raise ChangedError(f"{file.name} was written to while it was being pushed")
