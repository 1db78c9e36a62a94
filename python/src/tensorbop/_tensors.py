"""A caller's numpy arrays and torch tensors, described and read as the formats store them."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from . import _dtypes
from ._dtypes import Bytes
from ._types import Listing, TensorInfo

# A numpy array or a torch tensor. This package does not import torch.
TensorLike = Any
Metadata = Mapping[str, str | int | float]

# PyTorch counts this dtype's last dimension in bytes, which hold two values each.
TORCH_F4 = "float4_e2m1fn_x2"


def is_torch(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


class Tensor:
    """A caller's tensor, which is not copied until its bytes are asked for.

    Attributes:
        value: The array, or the torch tensor without its history.
        info: Its name, dtype and shape.
        identity: Equal for tensors that are tied: the same view of the same memory.
    """

    def __init__(self, name: str, value: TensorLike, packed: TensorInfo | None = None) -> None:
        """`packed` gives the real dtype and shape of an array that holds packed bytes."""
        what = f"tensor {text(name, 'the name of a tensor')!r}"
        if is_torch(value):
            self.value = _plain_torch(value, what)
            dtype, shape = _torch_form(self.value, what)
            place = (
                str(value.device),
                self.value.data_ptr(),
                value.stride(),
                value.is_conj(),
                value.is_neg(),
            )
            self.identity: Hashable = (place, dtype, shape)
        else:
            self.value = array = _plain_array(value, what)
            dtype, shape = _numpy_dtype(array.dtype, what), array.shape
            if packed and _dtypes.array_form(packed.dtype, packed.shape, what) == (array.dtype, shape):
                dtype, shape = packed.dtype, packed.shape
            self.identity = (array.__array_interface__["data"][0], array.strides, array.dtype, dtype, shape)
        self.info = TensorInfo(name, dtype, shape, _dtypes.size_of(dtype, shape, what))

    def bytes(self) -> Bytes:
        """Returns the elements, little-endian and row-major: a view if the CPU has them so, or a copy."""
        if not self.info.nbytes:
            return np.empty(0, np.uint8)
        if isinstance(self.value, np.ndarray):
            dtype, _ = _dtypes.array_form(self.info.dtype, self.info.shape, "the tensor")
            return np.ascontiguousarray(self.value, dtype).reshape(-1).view(np.uint8)
        data: Bytes = torch_bytes(self.value.resolve_conj().resolve_neg().contiguous()).cpu().numpy()
        return data


def torch_bytes(tensor: TensorLike) -> TensorLike:
    """Returns a contiguous torch tensor as flat uint8, without a copy."""
    return tensor.as_strided((tensor.numel(),), (1,)).view(sys.modules["torch"].uint8)


def describe(tensors: Mapping[str, TensorLike]) -> dict[str, Tensor]:
    """Checks tensors by name. The packed arrays of a `File` or a `Model` keep their real dtypes."""
    if not isinstance(tensors, Mapping):
        hint = "; pass its state_dict()" if hasattr(tensors, "state_dict") else ""
        raise TypeError(f"the tensors must be a mapping by name, not a {type(tensors).__name__}{hint}")
    listing = getattr(tensors, "listing", None)
    known = listing.tensors if isinstance(listing, Listing) else {}
    return {name: Tensor(name, value, known.get(name)) for name, value in tensors.items()}


def text(value: object, what: str) -> str:
    """Returns a string that has a UTF-8 form."""
    if not isinstance(value, str):
        raise TypeError(f"{what} must be a str, not the {type(value).__name__} {value!r}")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise ValueError(f"{what} has no UTF-8 form: {value!r}") from None
    return value


def metadata_text(metadata: Metadata | None) -> dict[str, str]:
    """Returns metadata as it is stored, with numbers as text."""
    entries = {}
    for key, value in (metadata or {}).items():
        number = isinstance(value, int | float | np.integer | np.floating)
        entries[text(key, "a metadata key")] = str(value) if number else text(value, f"metadata {key!r}")
    return entries


def _plain_array(value: object, what: str) -> _dtypes.Array:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError(f"{what} must be a numpy array or a torch tensor, not a {type(value).__name__}")
    if np.ma.is_masked(value):
        raise ValueError(f"{what} has masked values; fill them, and mark whole rows with save(nulls=...)")
    return np.asarray(value)


def _numpy_dtype(dtype: np.dtype[Any], what: str) -> str:
    try:
        return _dtypes.name_of(
            dtype.newbyteorder("<") if dtype.kind in "iufc" and dtype.itemsize > 1 else dtype
        )
    except ValueError:
        raise ValueError(f"{what} has the dtype {dtype}, which no file holds") from None


def _plain_torch(value: TensorLike, what: str) -> TensorLike:
    torch = sys.modules["torch"]
    if hasattr(value, "full_tensor"):
        raise ValueError(f"{what} is spread over ranks; pass its full_tensor()")
    if value.is_meta:
        raise ValueError(f"{what} is on the meta device, and has no values")
    if value.layout != torch.strided or value.is_nested:
        raise ValueError(f"{what} is sparse or nested; make it dense first")
    return value.detach()


def _torch_form(tensor: TensorLike, what: str) -> tuple[str, tuple[int, ...]]:
    name, shape = str(tensor.dtype).removeprefix("torch."), tuple(tensor.shape)
    if name == TORCH_F4 and shape:
        return "F4", (*shape[:-1], 2 * shape[-1])
    if name not in _dtypes.BY_NUMPY_NAME:
        raise ValueError(f"{what} has the dtype {tensor.dtype}, which no file holds")
    return _dtypes.BY_NUMPY_NAME[name], shape
