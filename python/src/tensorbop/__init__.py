"""Reads .tbop files and fetches tensors from a TensorStore server, as numpy arrays.

`open` maps a file, and `Client` calls a server. A damaged file or a failed call raises
an `Error`, which carries a status `Code`.
"""

from ._client import Client
from ._errors import (
    ChangedError,
    Code,
    CorruptError,
    DeadlineError,
    Error,
    NotFoundError,
    NullError,
    UnavailableError,
)
from ._file import File, open
from ._save import save
from ._types import Columns, Listing, Model, Rows, Selection, TensorInfo

__version__ = "0.1.0"

__all__ = [
    "ChangedError",
    "Client",
    "Code",
    "Columns",
    "CorruptError",
    "DeadlineError",
    "Error",
    "File",
    "Listing",
    "Model",
    "NotFoundError",
    "NullError",
    "Rows",
    "Selection",
    "TensorInfo",
    "UnavailableError",
    "open",
    "save",
]
