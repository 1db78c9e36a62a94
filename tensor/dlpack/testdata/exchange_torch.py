"""Trades tensors between PyTorch and the Go library. Arguments: LIBRARY MODEL."""
import ctypes
import sys

import numpy
import torch

from capsules import FromGo, go, to_go

# The file's F4 tensor of shape [2, 4] is four pairs.
address = ctypes.c_size_t()
mapped = torch.from_dlpack(FromGo(go.exportMapped(sys.argv[2].encode(), ctypes.byref(address))))
assert (mapped.dtype, mapped.shape, mapped.data_ptr()) == (torch.float4_e2m1fn_x2, (2, 2), address.value)
assert mapped.view(torch.uint8).tolist() == [[0x21, 0x43], [0x65, 0x87]]
del mapped
assert go.deletions() == 1

dtypes = {
    "bool": "BOOL", "int8": "I8", "int16": "I16", "int32": "I32", "int64": "I64",
    "uint8": "U8", "uint16": "U16", "uint32": "U32", "uint64": "U64",
    "float16": "F16", "bfloat16": "BF16", "float32": "F32", "float64": "F64", "complex64": "C64", "complex128": "C128",
    "float8_e4m3fn": "F8_E4M3", "float8_e4m3fnuz": "F8_E4M3FNUZ", "float8_e5m2": "F8_E5M2",
    "float8_e5m2fnuz": "F8_E5M2FNUZ", "float8_e8m0fnu": "F8_E8M0", "float4_e2m1fn_x2": "F4",
}
for name, ours in dtypes.items():
    dtype = getattr(torch, name)
    data = (torch.arange(6 * dtype.itemsize) % 2).to(torch.uint8).reshape(2, -1)
    theirs = data.view(dtype)
    assert go.describe(to_go(theirs)).decode() == f"{ours}[2, {6 if ours == 'F4' else 3}]", name
    back = torch.from_dlpack(FromGo(go.echo(to_go(theirs), 1)))
    assert (back.dtype, back.shape) == (dtype, (2, 3)) and torch.equal(back.view(torch.uint8), data), name

# The hazard that the docs give: PyTorch writes to a tensor that is marked read-only.
read_only = numpy.zeros(2)
read_only.flags.writeable = False
torch.from_dlpack(FromGo(go.echo(to_go(read_only), 0))).add_(1)
assert read_only.tolist() == [1, 1]
print("exchanged", len(dtypes), "dtypes")
