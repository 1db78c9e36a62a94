"""Uploads a file to a server."""

import logging
import os
import stat
from collections.abc import Iterator
from typing import BinaryIO

from xxhash import xxh3_64_intdigest as h64

from . import _records
from ._call import Call
from ._errors import ChangedError
from ._messages import tensorstore_bop as msg

_STEP = 1 << 20

_log = logging.getLogger("tensorbop")


def push(call: Call, file: BinaryIO, name: str, replace: bool) -> bool:
    """Sends a whole file, and reports whether the server serves its tensors."""
    call.upload(msg.TensorStoreIDs.push, _messages(file, name, replace))
    reply = call.read(call.next() or 0)
    not_served = _records.decode(msg.PushResponse, reply, call.url, "the reply to a push").not_served
    call.finish()
    if not_served is not None:
        _log.warning("%s is stored but not served: %s", name, not_served)
    return not_served is None


def _messages(file: BinaryIO, name: str, replace: bool) -> Iterator[bytes]:
    before = os.fstat(file.fileno())
    if not stat.S_ISREG(before.st_mode):
        raise ValueError(f"{file.name} is not a regular file")
    checksum = h64(name.encode(), int(replace))
    yield msg.PushRequest(name=name, size=before.st_size, replace=replace, checksum=checksum).encode()
    for at in range(0, before.st_size, _STEP):
        data = file.read(min(_STEP, before.st_size - at))
        yield msg.PushRequest(checksum=h64(data, at), data=data).encode()
    after = os.fstat(file.fileno())
    if (after.st_size, after.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
        raise ChangedError(f"{file.name} was written to while it was being pushed")
