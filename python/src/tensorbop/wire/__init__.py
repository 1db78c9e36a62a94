"""What the records that `tensorbop build --python_out` generates are built on.

A `Record` has `decode` and `encode`. Its numeric arrays are views of the buffer that it was decoded
from, so they change when that does. Bad input raises `DecodeError`, within the limits of a `Decoder`.

The modules `any_bop`, `empty_bop`, `json_bop`, `rpc_bop`, `descriptor_bop` and `plugin_bop` hold the
types of the built-in schemas. The module `codec` is for generated code only.
"""

from ._errors import DecodeError, EncodeError
from ._record import Decoder, Record
from ._time import Duration, Timestamp
from ._values import Bytes, Enum, Flags, UnknownBranch

__all__ = [
    "Bytes",
    "DecodeError",
    "Decoder",
    "Duration",
    "EncodeError",
    "Enum",
    "Flags",
    "Record",
    "Timestamp",
    "UnknownBranch",
]
