"""Reads, writes, fetches and publishes tensors, as numpy arrays or torch tensors.

`open` maps a file, `save` writes one, and `Client` calls a server. A trainer publishes to a
`Repository`, and a `Follower` keeps a model at its current version by applying each `Patch`.
A damaged file or a failed call raises an `Error`, which carries a status `Code`.
"""

from ._client import Client
from ._cluster import Cluster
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
from ._file import File
from ._follow import Follower, Update
from ._manifest import Version
from ._open import open
from ._patch import Patch, diff
from ._repository import Repository
from ._save import save
from ._spark import write_spark_table
from ._types import Columns, Listing, Model, Rows, Selection, TensorInfo

__version__ = "0.1.0"

__all__ = [
    "ChangedError",
    "Client",
    "Cluster",
    "Code",
    "Columns",
    "CorruptError",
    "DeadlineError",
    "Error",
    "File",
    "Follower",
    "Listing",
    "Model",
    "NotFoundError",
    "NullError",
    "Patch",
    "Repository",
    "Rows",
    "Selection",
    "TensorInfo",
    "UnavailableError",
    "Update",
    "Version",
    "diff",
    "open",
    "save",
    "write_spark_table",
]
