"""Brings a caller's tensors to other values, in their own memory, once all those values are checked."""

import itertools
import sys
from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from . import _dtypes, _tensors
from ._content import CHUNK_SIZE, Item, Part
from ._dtypes import Bytes
from ._errors import Code, Error
from ._tensors import Tensor, TensorLike


class Targets:
    """Tensors that are written to. Each use looks at them afresh, since a model may have been moved.

    Attributes:
        items: Their present values. Tied tensors have the same part.
    """

    def __init__(self, into: Mapping[str, TensorLike] | TensorLike) -> None:
        given = into.state_dict() if hasattr(into, "state_dict") else into
        self._groups: dict[Hashable, list[Tensor]] = {}
        self.items: dict[str, Item] = {}
        for name, tensor in _tensors.describe(given).items():
            _check_writable(name, tensor, given[name])
            group = self._groups.setdefault(tensor.identity, [])
            group.append(tensor)
            first = self.items.get(group[0].info.name)
            part = first.data if first else Part(f"tensor {name!r}", tensor.info.nbytes, tensor.bytes)
            self.items[name] = Item(tensor.info.dtype, tensor.info.shape, part)
        if not self.items:
            raise ValueError("there are no tensors to write to")

    def plan(self, new: Mapping[str, Item], what: str) -> list[tuple[list[Tensor], Part]]:
        """Returns each group of tied tensors that changes, with its new values, after checking those."""
        steps = []
        for group in self._groups.values():
            part = _source(group, new, what)
            if part.sum() != self.items[group[0].info.name].data.sum():
                part.verify()
                steps.append((group, part))
        return steps

    def write(self, steps: list[tuple[list[Tensor], Part]]) -> list[str]:
        """Carries out a plan, and returns the names of the tensors that it changed."""
        # A patch reads the old values, so it must read those of overlapping views before any is written.
        overlapping = _overlapping(group[0] for group in self._groups.values())
        staged = [(group[0], part.copy()) for group, part in steps if group[0] in overlapping]
        for (tensor, *_), part in steps:
            if tensor in overlapping:
                continue
            if not _is_direct(tensor.value):
                _store(tensor, part.copy())
                continue
            data, fill = tensor.bytes(), part.open()
            for chunk, start in enumerate(range(0, part.size, CHUNK_SIZE)):
                fill(chunk, data[start : start + CHUNK_SIZE])
        for tensor, data in staged:
            _store(tensor, data)
        for (tensor, *_), part in steps:
            if tensor in overlapping and Part("", part.size, tensor.bytes).sum() != part.sum():
                raise _unfit(f"tensor {tensor.info.name!r} overlaps another that takes different values")
        return [tensor.info.name for group, _ in steps for tensor in group]


def _unfit(problem: str) -> Error:
    return Error(problem, Code.INVALID_ARGUMENT)


def _source(group: list[Tensor], new: Mapping[str, Item], what: str) -> Part:
    """Returns the new values of tied tensors, of which `new` needs to name only one."""
    info, names = group[0].info, [tensor.info.name for tensor in group if tensor.info.name in new]
    if not names:
        raise _unfit(f"{what} has no tensor called {info.name!r}")
    for name in names:
        item = new[name]
        if (item.dtype, item.shape) != (info.dtype, info.shape):
            forms = (
                f"{item.dtype} of shape {item.shape}, and its target is {info.dtype} of shape {info.shape}"
            )
            raise _unfit(f"in {what}, tensor {name!r} is {forms}")
        if item.nulls:
            raise _unfit(f"in {what}, tensor {name!r} has nulls, which only a file holds")
        if item.data.sum() != new[names[0]].data.sum():
            raise _unfit(f"tensors {names[0]!r} and {name!r} are tied here, and differ in {what}")
    return new[names[0]].data


def _check_writable(name: str, tensor: Tensor, given: TensorLike) -> None:
    value = tensor.value
    if isinstance(value, np.ndarray):
        sound = isinstance(given, np.ndarray) and value.flags.writeable
    else:
        sound = not value.is_conj() and not value.is_neg()
    repeats = any(size > 1 and not step for size, step in zip(value.shape, _strides(value), strict=True))
    if not sound or (repeats and tensor.info.nbytes):
        raise ValueError(f"tensor {name!r} cannot be written to: it is read-only, a scalar or a lazy view")


def _strides(value: TensorLike) -> tuple[int, ...]:
    if isinstance(value, np.ndarray):
        return value.strides
    return tuple(step * value.element_size() for step in value.stride())


def _is_direct(value: TensorLike) -> bool:
    """Reports whether `Tensor.bytes` gives the tensor's own memory."""
    if isinstance(value, np.ndarray):
        return value.flags.c_contiguous and (value.dtype.isnative and sys.byteorder == "little")
    return bool(value.device.type == "cpu" and value.is_contiguous())


def _store(tensor: Tensor, data: Bytes) -> None:
    value = tensor.value
    if isinstance(value, np.ndarray):
        value[...] = _dtypes.view(data, tensor.info.dtype, tensor.info.shape)
        return
    torch = sys.modules["torch"]
    # As integers, which every device copies bit for bit.
    kind = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}.get(
        value.element_size(), value.dtype
    )
    with torch.inference_mode():
        value.view(kind).copy_(torch.from_numpy(data).view(kind).reshape(value.shape))


def _overlapping(tensors: Iterable[Tensor]) -> set[Tensor]:
    """Returns the tensors whose range of addresses meets that of another."""
    found: set[Tensor] = set()
    bounds = sorted(
        ((_bounds(tensor.value), tensor) for tensor in tensors if tensor.info.nbytes), key=lambda b: b[0]
    )
    for _, on_device in itertools.groupby(bounds, key=lambda b: b[0][0]):
        end, furthest = 0, None
        for (_, start, stop), tensor in on_device:
            if furthest and start < end:
                found |= {tensor, furthest}
            if stop > end:
                end, furthest = stop, tensor
    return found


def _bounds(value: TensorLike) -> tuple[str, int, int]:
    if isinstance(value, np.ndarray):
        return "cpu", *np.lib.array_utils.byte_bounds(value)
    reach = sum((size - 1) * step for size, step in zip(value.shape, _strides(value), strict=True))
    return str(value.device), value.data_ptr(), value.data_ptr() + reach + value.element_size()
