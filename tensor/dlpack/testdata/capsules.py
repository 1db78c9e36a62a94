"""Loads the Go library named by the first argument, and passes DLPack capsules to and from it."""
import ctypes
import sys
from ctypes import c_char_p, c_int, c_void_p, py_object

NAME, USED = b"dltensor_versioned", b"used_dltensor_versioned"


def declare(function, result, *arguments):
    function.restype, function.argtypes = result, arguments
    return function


go = ctypes.CDLL(sys.argv[1])
declare(go.exportMapped, c_void_p, c_char_p, c_void_p)
declare(go.echo, c_void_p, c_void_p, c_int)
declare(go.describe, c_char_p, c_void_p)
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
