"""For generated code only. What is here is kept, so that a generated module runs on every later release."""

from io import BytesIO as Output
from typing import Any

import ml_dtypes
import numpy as np
from numpy import frombuffer as numbers

from ._batch import Row, matrix, read_batch
from ._read import (
    READ_FAULTS,
    bad_frame,
    bad_string,
    bfloat16,
    bools,
    duration,
    int128,
    overrun,
    short,
    timestamp,
    too_deep,
    uint128,
    unended,
    unpacker,
    unreadable,
    uuid,
)
from ._record import Input, State
from ._walk import Holder
from ._write import (
    WRITE_FAULTS,
    bfloat16_bytes,
    duration_bytes,
    int128_bytes,
    packer,
    put_bytes,
    put_count,
    put_length,
    put_numbers,
    put_string,
    put_strings,
    put_unknown,
    timestamp_bytes,
    uint128_bytes,
    unfit,
    uuid_bytes,
    wrong_type,
)

BOOL: np.dtype[Any] = np.dtype("?")
INT8: np.dtype[Any] = np.dtype("i1")
INT16: np.dtype[Any] = np.dtype("<i2")
UINT16: np.dtype[Any] = np.dtype("<u2")
INT32: np.dtype[Any] = np.dtype("<i4")
UINT32: np.dtype[Any] = np.dtype("<u4")
INT64: np.dtype[Any] = np.dtype("<i8")
UINT64: np.dtype[Any] = np.dtype("<u8")
FLOAT16: np.dtype[Any] = np.dtype("<f2")
FLOAT32: np.dtype[Any] = np.dtype("<f4")
FLOAT64: np.dtype[Any] = np.dtype("<f8")
UINT8: np.dtype[Any] = np.dtype("u1")
BFLOAT16: np.dtype[Any] = np.dtype(ml_dtypes.bfloat16)
if not np.little_endian:
    BFLOAT16 = BFLOAT16.newbyteorder("<")

__all__ = [
    "BFLOAT16",
    "BOOL",
    "FLOAT16",
    "FLOAT32",
    "FLOAT64",
    "INT8",
    "INT16",
    "INT32",
    "INT64",
    "READ_FAULTS",
    "UINT8",
    "UINT16",
    "UINT32",
    "UINT64",
    "WRITE_FAULTS",
    "Holder",
    "Input",
    "Output",
    "Row",
    "State",
    "bad_frame",
    "bad_string",
    "bfloat16",
    "bfloat16_bytes",
    "bools",
    "duration",
    "duration_bytes",
    "int128",
    "int128_bytes",
    "matrix",
    "numbers",
    "overrun",
    "packer",
    "put_bytes",
    "put_count",
    "put_length",
    "put_numbers",
    "put_string",
    "put_strings",
    "put_unknown",
    "read_batch",
    "short",
    "timestamp",
    "timestamp_bytes",
    "too_deep",
    "uint128",
    "uint128_bytes",
    "unended",
    "unfit",
    "unpacker",
    "unreadable",
    "uuid",
    "uuid_bytes",
    "wrong_type",
]
