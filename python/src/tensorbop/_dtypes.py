"""The dtypes: their sizes, and how numpy sees their bytes."""

import math
from typing import Any, NamedTuple

import ml_dtypes
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._errors import Code, CorruptError, Error

Array = NDArray[Any]
Bytes = NDArray[np.uint8]

MAX_DIMENSIONS = 64
_MAX_SIZE = 2**63 - 1

_PLAIN: dict[str, Any] = {
    "BOOL": np.bool_,
    "U8": np.uint8,
    "I8": np.int8,
    "U16": "<u2",
    "I16": "<i2",
    "U32": "<u4",
    "I32": "<i4",
    "U64": "<u8",
    "I64": "<i8",
    "F16": "<f2",
    "F32": "<f4",
    "F64": "<f8",
    "C64": "<c8",
    "C128": "<c16",
    "BF16": ml_dtypes.bfloat16,
    "F8_E4M3": ml_dtypes.float8_e4m3fn,
    "F8_E5M2": ml_dtypes.float8_e5m2,
    "F8_E4M3FNUZ": ml_dtypes.float8_e4m3fnuz,
    "F8_E5M2FNUZ": ml_dtypes.float8_e5m2fnuz,
    "F8_E8M0": ml_dtypes.float8_e8m0fnu,
}

# Elements and bytes in a block. ml_dtypes has 4-bit and 6-bit floats, but gives each a
# byte of its own, so it cannot view these.
_PACKED = {
    "F4": (2, 1),
    "F6_E2M3": (4, 3),
    "F6_E3M2": (4, 3),
    "Q1_0": (128, 18),
    "Q2_0": (64, 18),
    "Q4_0": (32, 18),
    "Q4_1": (32, 20),
    "Q5_0": (32, 22),
    "Q5_1": (32, 24),
    "Q8_0": (32, 34),
    "Q8_1": (32, 36),
    "Q2_K": (256, 84),
    "Q3_K": (256, 110),
    "Q4_K": (256, 144),
    "Q5_K": (256, 176),
    "Q6_K": (256, 210),
    "Q8_K": (256, 292),
    "IQ1_S": (256, 50),
    "IQ1_M": (256, 56),
    "IQ2_XXS": (256, 66),
    "IQ2_XS": (256, 74),
    "IQ2_S": (256, 82),
    "IQ3_XXS": (256, 98),
    "IQ3_S": (256, 110),
    "IQ4_NL": (32, 18),
    "IQ4_XS": (256, 136),
    "TQ1_0": (256, 54),
    "TQ2_0": (256, 66),
    "MXFP4": (32, 17),
    "NVFP4": (64, 36),
}


class _Layout(NamedTuple):
    numpy: np.dtype[Any]
    block_elements: int
    block_bytes: int


_LAYOUTS = {name: _Layout(np.dtype(kind), 1, np.dtype(kind).itemsize) for name, kind in _PLAIN.items()}
_LAYOUTS |= {name: _Layout(np.dtype(np.uint8), *block) for name, block in _PACKED.items()}
_NAMES = {np.dtype(kind): name for name, kind in _PLAIN.items()}
# PyTorch's dtypes have these names too.
BY_NUMPY_NAME = {dtype.name: name for dtype, name in _NAMES.items()}


def block_bytes(dtype: str) -> int:
    """Returns the size of a dtype's smallest whole unit: an element, or a block of packed ones."""
    return _LAYOUTS[dtype].block_bytes


def name_of(dtype: DTypeLike) -> str:
    """Returns the name of a numpy dtype. Text is left for the server to judge."""
    if isinstance(dtype, str):
        return dtype
    try:
        return _NAMES[np.dtype(dtype)]
    except KeyError:
        raise ValueError(f"no tensor has the dtype {np.dtype(dtype)}") from None


def array_form(dtype: str, shape: tuple[int, ...], what: str) -> tuple[np.dtype[Any], tuple[int, ...]]:
    """Checks a tensor's dtype and shape, and returns those of its array.

    A packed dtype gives bytes: along the last dimension if that fills whole blocks, else flat.
    """
    if dtype not in _LAYOUTS:
        raise Error(f"{what} has the dtype {dtype!r}, which this release does not know", Code.UNIMPLEMENTED)
    numpy, elements, size = _LAYOUTS[dtype]
    if len(shape) > MAX_DIMENSIONS:
        raise CorruptError(f"{what} has {len(shape)} dimensions, and the most is {MAX_DIMENSIONS}")
    if min(shape, default=0) < 0 or math.prod(filter(None, shape)) * size // elements > _MAX_SIZE:
        raise CorruptError(f"{what} has the impossible shape {shape}")
    if elements == 1:
        return numpy, shape
    if math.prod(shape) % elements:
        raise CorruptError(f"{what} has the shape {shape}, which does not fill whole blocks of {dtype}")
    if shape[-1] % elements:
        return numpy, (math.prod(shape) // elements * size,)
    return numpy, (*shape[:-1], shape[-1] // elements * size)


def size_of(dtype: str, shape: tuple[int, ...], what: str) -> int:
    """Checks a tensor's dtype and shape, and returns its size in bytes."""
    numpy, dimensions = array_form(dtype, shape, what)
    return numpy.itemsize * math.prod(dimensions)


def has_rows(dtype: str, shape: tuple[int, ...]) -> bool:
    """Reports whether a tensor has rows that fill whole blocks."""
    return bool(shape) and math.prod(shape[1:]) % _LAYOUTS[dtype].block_elements == 0


def view(data: Bytes, dtype: str, shape: tuple[int, ...]) -> Array:
    """Returns flat bytes as the array of a tensor, without a copy."""
    numpy, dimensions = array_form(dtype, shape, "the tensor")
    return data.view(numpy).reshape(dimensions)
