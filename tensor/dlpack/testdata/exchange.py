"""Trades tensors between numpy and the Go library. Arguments: LIBRARY MODEL."""
import ctypes
import sys
import threading
from ctypes import c_char_p, c_int, c_size_t, c_void_p, py_object

import numpy as np

NAME, USED = b"dltensor_versioned", b"used_dltensor_versioned"


def declare(function, result, *arguments):
    function.restype, function.argtypes = result, arguments
    return function


go = ctypes.CDLL(sys.argv[1])
declare(go.exportMapped, c_void_p, c_char_p, c_void_p)
declare(go.echo, c_void_p, c_void_p, c_int)
new_capsule = declare(ctypes.pythonapi.PyCapsule_New, py_object, c_void_p, c_char_p, c_void_p)
open_capsule = declare(ctypes.pythonapi.PyCapsule_GetPointer, c_void_p, py_object, c_char_p)
rename_capsule = declare(ctypes.pythonapi.PyCapsule_SetName, c_int, py_object, c_char_p)


class FromGo:
    def __init__(self, managed):
        self.managed = managed

    def __dlpack__(self, **_):
        return new_capsule(self.managed, NAME, None)

    def __dlpack_device__(self):
        return 1, 0


def to_go(array):
    capsule = array.__dlpack__(max_version=(1, 1))
    managed = open_capsule(capsule, NAME)
    rename_capsule(capsule, USED)
    return managed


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
