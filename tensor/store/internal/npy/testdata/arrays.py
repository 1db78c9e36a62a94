"""Writes arrays with numpy, and checks the copies that tensorbop wrote."""
import hashlib
import json
import math

import ml_dtypes
import numpy as np

DTYPES = {
    "BOOL": "?", "U8": "u1", "I8": "i1", "U16": "u2", "I16": "i2", "U32": "u4", "I32": "i4",
    "U64": "u8", "I64": "i8", "F16": "f2", "F32": "f4", "F64": "f8", "C64": "c8", "C128": "c16",
    "BF16": ml_dtypes.bfloat16, "F8_E5M2": ml_dtypes.float8_e5m2,
}


def arrays():
    """Yields a name, a dtype's name, the plain array, and the array to save."""
    random = np.random.default_rng(1)
    for name, dtype in DTYPES.items():
        dtype = np.dtype(dtype)
        shapes = [(33, 2, 1, 3, 35)]
        if name == "F32":
            shapes += [(), (0, 4), (5,), (1, 5), (70, 40), (2, 3, 4, 5, 6)]
        for number, shape in enumerate(shapes):
            raw = random.integers(0, 2 if name == "BOOL" else 256, math.prod(shape) * dtype.itemsize, "u1")
            plain = raw.view(dtype).reshape(shape)
            big = plain.byteswap().view(dtype.newbyteorder(">")) if dtype.itemsize > 1 else plain
            for order in "CF":
                for endian, array in ("little", plain), ("big", big):
                    yield f"{name}-{number}-{order}-{endian}", name, plain, array.copy(order)


def write():
    expected, members = {}, {}
    for i, (name, dtype, plain, saved) in enumerate(arrays()):
        with open(name + ".npy", "wb") as f:
            np.lib.format.write_array(f, saved, version=(1 + i % 3, 0))
        members[name] = saved
        expected[name + ".npy"] = [{
            "name": name, "dtype": dtype, "shape": plain.shape, "bytes": plain.nbytes,
            "sha256": hashlib.sha256(plain.tobytes()).hexdigest(),
        }]
    expected["stored.npz"] = expected["deflated.npz"] = sum(expected.values(), [])
    np.savez("stored.npz", **members, labels=np.array(["a", "b"]))
    np.savez_compressed("deflated.npz", **members, config=np.array({}))
    np.savez("empty.npz")
    np.save("object.npy", np.array([{}]))
    expected |= {"empty.npz": [], "object.npy": "a pickle"}
    with open("expected.json", "w") as f:
        json.dump(expected, f)


def check():
    for name, dtype, plain, _ in arrays():
        if name.endswith("-F-big"):
            got = np.load(f"ours-{name}.npy")
            if dtype in ("BF16", "F8_E5M2"):
                assert got.dtype.kind == "V", name
                got = got.view(plain.dtype)
            assert (got.dtype, got.shape, got.tobytes()) == (plain.dtype, plain.shape, plain.tobytes()), name


