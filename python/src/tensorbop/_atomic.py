"""Writes a file so that its path holds the old content or the new, whole, whenever the process dies."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def create(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yields a new file, which is synced and put at `path` if the block ends without an exception.

    A symbolic link is followed, and a file that is replaced hands on its permissions. On Linux the file
    has no name until it is complete. Elsewhere a crash leaves a hidden .tensorbop-*.tmp.
    """
    target = Path(os.path.realpath(path))
    mode = _mode_of_replaced(os.fspath(path), target)
    temporary = target.with_name(f".tensorbop-{secrets.token_hex(12)}.tmp")
    try:
        unnamed = _open_unnamed(target.parent)
        with temporary.open("xb") if unnamed is None else os.fdopen(unnamed, "wb") as file:
            if mode is not None:
                os.chmod(temporary if unnamed is None else unnamed, mode)  # noqa: PTH101
            yield file
            file.flush()
            os.fsync(file.fileno())
            if unnamed is not None:
                # Python asks the system to follow the link in /proc only if it is given a descriptor.
                os.link(f"/proc/self/fd/{unnamed}", temporary, src_dir_fd=unnamed, follow_symlinks=True)
                os.fsync(unnamed)
        temporary.replace(target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and error.errno and error.filename in (None, str(temporary)):
            error.filename = os.fspath(path)
        raise
    sync_folder(target.parent)


def sync_folder(folder: Path) -> None:
    """Makes the names in a folder last through a power cut, where the system can."""
    if os.name != "posix":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def _mode_of_replaced(path: str, target: Path) -> int | None:
    """Returns the permissions of the file at `target`, if there is one, and refuses what must stay."""
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(mode):
        code = errno.EISDIR if stat.S_ISDIR(mode) else errno.EINVAL
        raise OSError(code, "only a regular file can be replaced", path)
    if target.parent.name == "blobs" and target.parent.parent.name.startswith(("models--", "datasets--")):
        raise PermissionError(errno.EACCES, "it is in the Hugging Face cache; write to another folder", path)
    return stat.S_IMODE(mode)


def _open_unnamed(folder: Path) -> int | None:
    if hasattr(os, "O_TMPFILE") and Path("/proc/self/fd").is_dir():
        with contextlib.suppress(OSError):
            return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    return None
