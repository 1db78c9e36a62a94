"""Trades tensors between numpy and the Go library. Arguments: LIBRARY MODEL."""
import ctypes
import sys
import threading
from ctypes import c_size_t

import numpy as np

from capsules import FromGo, go, to_go

# A tensor in a file that Go has already closed.
address = c_size_t()
held = [np.from_dlpack(FromGo(go.exportMapped(sys.argv[2].encode(), ctypes.byref(address))))]
assert held[0].ctypes.data == address.value
assert not held[0].flags.writeable
held = [held[0][1]]
assert go.deletions() == 0 and held[0].tolist() == [3, 4, 5]
thread = threading.Thread(target=held.clear)  # a thread that Go has never seen
thread.start()
thread.join()
assert go.deletions() == 1

# There and back. Each export of numpy's holds one reference until its deleter runs.
dtypes = "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32 float64 complex64 complex128".split()
for i, dtype in enumerate(dtypes):
    for clone in 0, 1:
        ours = np.arange(24).reshape(2, 3, 4).astype(dtype)
        ours.flags.writeable = i % 2 == 0
        references, deletions = sys.getrefcount(ours), go.deletions()
        back = np.from_dlpack(FromGo(go.echo(to_go(ours), clone)))
        assert go.deletions() == deletions and sys.getrefcount(ours) == references + 1
        assert back.dtype == ours.dtype and np.array_equal(back, ours)
        assert (back.ctypes.data == ours.ctypes.data) == (not clone)
        assert back.flags.writeable == ours.flags.writeable
        del back
        assert go.deletions() == deletions + 1 and sys.getrefcount(ours) == references

transposed = np.zeros((2, 3)).T
references = sys.getrefcount(transposed)
assert go.echo(to_go(transposed), 0) is None
assert sys.getrefcount(transposed) == references
print("exchanged", len(dtypes), "dtypes")
