"""Converts each file FROM in a folder to every float dtype, as FROM-TO."""
import os
import sys

import ml_dtypes
import numpy as np

DTYPES = {
    "F64": np.float64,
    "F32": np.float32,
    "F16": np.float16,
    "BF16": ml_dtypes.bfloat16,
    "F8_E4M3": ml_dtypes.float8_e4m3fn,
    "F8_E5M2": ml_dtypes.float8_e5m2,
    "F8_E4M3FNUZ": ml_dtypes.float8_e4m3fnuz,
    "F8_E5M2FNUZ": ml_dtypes.float8_e5m2fnuz,
}

os.chdir(sys.argv[1])
np.seterr(all="ignore")
for source, source_type in DTYPES.items():
    values = np.fromfile(source, source_type)
    for target, target_type in DTYPES.items():
        values.astype(target_type).tofile(f"{source}-{target}")
