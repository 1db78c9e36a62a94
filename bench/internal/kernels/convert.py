"""Times one conversion for the benchmark, into an array that is reused.

Arguments: the two dtypes and the input's size in bytes. Reads the input and
writes the output, then answers each line that holds a count with the
nanoseconds that so many conversions took.
"""
import sys
import time

import ml_dtypes
import numpy as np

DTYPES = {"F32": np.float32, "F16": np.float16, "BF16": ml_dtypes.bfloat16}

stdin, stdout = sys.stdin.buffer, sys.stdout.buffer
src = np.frombuffer(stdin.read(int(sys.argv[3])), DTYPES[sys.argv[1]]).copy()
dst = np.empty(len(src), DTYPES[sys.argv[2]])
np.copyto(dst, src, "unsafe")
stdout.write(dst.tobytes())
stdout.flush()
for line in stdin:
    start = time.perf_counter_ns()
    for _ in range(int(line)):
        np.copyto(dst, src, "unsafe")
    stdout.write(b"%d\n" % (time.perf_counter_ns() - start))
    stdout.flush()
