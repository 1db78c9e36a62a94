"""The memory that tensors are received into."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from . import _dtypes
from ._dtypes import Bytes
from ._types import TensorInfo

# A numpy array, a torch tensor or any object with the buffer protocol. Python 3.11 has no
# type for the last, and this package does not import torch.
Buffer = Any

_ALIGNMENT = 64


def allocate(size: int) -> Bytes:
    """Returns aligned bytes, whose pages the system provides only as they are written."""
    block = np.empty(size + _ALIGNMENT, np.uint8)
    start = -block.__array_interface__["data"][0] % _ALIGNMENT
    return block[start : start + size]


def machine_memory() -> int:
    """Returns the bytes of memory that the machine has, or the process's container if that has less."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return sys.maxsize
    return min([total, *_group_limits(Path("/"))])


def _group_limits(root: Path) -> Iterator[int]:
    """Yields the limits on memory of the process's control group and those above it, in either version."""
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups[controllers] = path
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(groups[controller].lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                yield int((root / "sys/fs/cgroup" / controller / folder / name).read_text())


class Destination:
    """A caller's buffer: its bytes, and the dtype and shape that it claims."""

    def __init__(self, buffer: Buffer, name: str) -> None:
        self._what = f"the buffer for tensor {name!r}"
        torch = sys.modules.get("torch")
        if torch is not None and isinstance(buffer, torch.Tensor):
            if buffer.device.type != "cpu" or not buffer.is_contiguous():
                raise ValueError(f"{self._what} must be contiguous and on the CPU")
            self._dtype = str(buffer.dtype).removeprefix("torch.")
            self._shape = tuple(buffer.shape)
            self.data: Bytes = buffer.detach().as_strided((buffer.numel(),), (1,)).view(torch.uint8).numpy()
            return
        array = np.asarray(buffer if isinstance(buffer, np.ndarray) else memoryview(buffer))
        if not array.flags.writeable or not array.flags.c_contiguous or array.dtype.hasobject:
            raise ValueError(f"{self._what} must be writable, C-contiguous numbers")
        self._dtype = str(array.dtype)
        self._shape = array.shape
        self.data = array.reshape(-1).view(np.uint8)

    def check_size(self, size: int) -> None:
        if len(self.data) != size:
            raise ValueError(f"{self._what} has {len(self.data)} bytes, and {size} are needed")

    def check(self, info: TensorInfo) -> None:
        """Refuses a buffer through which the caller would misread the tensor."""
        dtype, shape = _dtypes.array_form(info.dtype, info.shape, self._what)
        fits = self._dtype == str(dtype) and (self._shape == shape or len(self._shape) == 1)
        if not fits and self._dtype != "uint8":
            given = f"{self._dtype} of shape {self._shape}"
            raise ValueError(f"{self._what} is {given}, and must be {dtype} of shape {shape}, or bytes")
        self.check_size(info.nbytes)
