"""Sample tensors, and files of them that are written without tensorbop."""

import enum
import json
import math
import uuid
from typing import NamedTuple

import gguf
import ml_dtypes
import numpy as np

PLAIN = {
    "BOOL": np.bool_, "U8": np.uint8, "I8": np.int8, "U16": np.uint16, "I16": np.int16,
    "U32": np.uint32, "I32": np.int32, "U64": np.uint64, "I64": np.int64,
    "F16": np.float16, "BF16": ml_dtypes.bfloat16, "F32": np.float32, "F64": np.float64,
    "F8_E4M3": ml_dtypes.float8_e4m3fn, "F8_E5M2": ml_dtypes.float8_e5m2,
    "F8_E4M3FNUZ": ml_dtypes.float8_e4m3fnuz, "F8_E5M2FNUZ": ml_dtypes.float8_e5m2fnuz,
    "F8_E8M0": ml_dtypes.float8_e8m0fnu, "C64": np.complex64, "C128": np.complex128,
}  # fmt: skip
BITS = {"F4": 4, "F6_E2M3": 6, "F6_E3M2": 6}
# The gguf package counts the two float16 scales of a Q8_1 block as float32, which ggml does not.
gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType.Q8_1] = (32, 36)
# The package also lacks ggml's type 42.
gguf.GGML_QUANT_SIZES[enum.IntEnum("Later", {"Q2_0": 42}).Q2_0] = (64, 18)
QUANTIZED = {kind.name: kind for kind, (elements, _) in gguf.GGML_QUANT_SIZES.items() if elements > 1}
METADATA = {"größe": "大", "empty": "", "a": "1"}

WORDS = ["cat", "New York", "東京", "\u00e9", "e\u0301", "🙂", "ключ", "مفتاح", "7", "x" * 5000]
WORDS += [f"wörd{n}" for n in range(3000)]
KEYS = {
    "string": WORDS,
    "uint64": [0, 7, 2**63, 2**64 - 1, *range(1000, 1500)],
    "uuid": [uuid.UUID(int=n * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128) for n in range(500)],
}
ABSENT = {"string": "Cat", "uint64": 8, "uuid": uuid.UUID(int=1)}


class Sample(NamedTuple):
    dtype: str
    shape: tuple[int, ...]
    array: np.ndarray


def noise(dtype, shape, seed=0):
    """Returns random bits, NaNs and all."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    data = np.random.default_rng(seed).integers(2 if dtype is np.bool_ else 256, size=size, dtype=np.uint8)
    return data.view(dtype).reshape(shape)


def table(kind):
    return np.arange(len(KEYS[kind]) * 6, dtype=np.float32).reshape(-1, 2, 3)


def _samples():
    for name, dtype in PLAIN.items():
        for form, shape in {"matrix": (5, 3), "0-d": (), "empty": (0, 4), "hollow": (5, 0)}.items():
            yield f"{name}/{form}", Sample(name, shape, noise(dtype, shape, len(name)))
    for name, bits in BITS.items():
        yield f"{name}/matrix", Sample(name, (5, 8), noise(np.uint8, (5, bits)))
        yield f"{name}/empty", Sample(name, (0, 8), noise(np.uint8, (0, bits)))
        yield f"{name}/odd", Sample(name, (8, 3), noise(np.uint8, (3 * bits,)))
    for kind in QUANTIZED.values():
        elements, size = gguf.GGML_QUANT_SIZES[kind]
        yield f"{kind.name}/matrix", Sample(kind.name, (5, 2 * elements), noise(np.uint8, (5, 2 * size)))
    yield "重み.é🙂", Sample("F32", (2,), np.float32([1, 2]))


SAMPLES = dict(_samples())


def write_samples(folder):
    """Writes each sample in a format that has its dtype, and returns the files."""
    paths = [folder / name for name in ("plain.safetensors", "complex.npz", "quantized.gguf")]
    blocks = gguf.GGUFWriter(paths[2], "sample")
    header, data, wide = {"__metadata__": METADATA}, b"", {}
    for name, (dtype, shape, array) in SAMPLES.items():
        if dtype == "C128":
            wide[name] = array
        elif dtype in PLAIN or dtype in BITS:
            header[name] = {
                "dtype": dtype,
                "shape": shape,
                "data_offsets": [len(data), len(data) + array.nbytes],
            }
            data += array.tobytes()
        else:
            blocks.add_tensor(name, array, raw_dtype=QUANTIZED[dtype])
    text = json.dumps(header).encode()
    paths[0].write_bytes(len(text).to_bytes(8, "little") + text + data)
    np.savez(paths[1], **wide)
    blocks.write_header_to_file()
    blocks.write_kv_data_to_file()
    blocks.write_tensors_to_file()
    blocks.close()
    return paths


def assert_same(got, want):
    """Compares bits, so that NaNs count too."""
    assert (got.dtype, got.shape) == (want.dtype, want.shape)
    assert got.tobytes() == want.tobytes()
