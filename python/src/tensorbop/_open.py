"""Opens a file or a folder."""

import functools
import os
from collections.abc import Iterable
from pathlib import Path

from . import _partitioned
from ._file import File


def open(
    path: str | os.PathLike[str],
    *,
    checksums: bool = True,
    max_header_size: int = 100 << 20,
    max_read_size: int | None = None,
    partitions: Iterable[int] | None = None,
) -> File:
    """Maps a .tbop file or a folder of partitions, and checks its header and index.

    Args:
        path: The file. A pipe, or a file that cannot be mapped, is read into memory. A folder of
            partitions opens as one table.
        checksums: Checks each block of data the first time that a method touches it.
        max_header_size: The most bytes in the index; 0 means no limit.
        max_read_size: The most bytes to read into memory. The default is half of the machine's or
            container's; 0 means no limit.
        partitions: The numbers of the only partitions to open. A key of another is an error of OUT_OF_RANGE.
    """
    open_file = functools.partial(
        File, checksums=checksums, max_header_size=max_header_size, max_read_size=max_read_size
    )
    if Path(path).is_dir():
        return _partitioned.open_folder(Path(path), partitions, open_file)
    if partitions is not None:
        raise ValueError(f"{os.fspath(path)}: only a folder has partitions to choose from")
    return open_file(path)
