"""Fails unless a copy holds the original's tensors, with the floats converted as numpy would."""

import sys

import ml_dtypes
import numpy as np
from safetensors import safe_open

DTYPES = {"same": None, "bf16": ml_dtypes.bfloat16, "f16": np.float16}


def main(original: str, copy: str, dtype: str) -> None:
    with safe_open(original, "np") as a, safe_open(copy, "np") as b:
        names = sorted(a.keys())
        assert names == sorted(b.keys())
        assert a.metadata() == b.metadata()
        for name in names:
            want, got = a.get_tensor(name), b.get_tensor(name)
            if DTYPES[dtype] and want.dtype.kind == "f":
                want = want.astype(DTYPES[dtype])
            assert (got.dtype, got.shape) == (want.dtype, want.shape), name
            assert got.tobytes() == want.tobytes(), name
    print(len(names))


if __name__ == "__main__":
    main(*sys.argv[1:])
