"""Objects by name, in a folder or under a prefix of a bucket."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Protocol

from . import _atomic, _spool
from ._errors import NotFoundError


class Folder(Protocol):
    """Names use "/". Reading an object that is missing raises NotFoundError."""

    # The seconds between a follower's looks at the pointer.
    poll_interval: float

    def location(self, name: str) -> str:
        """Returns the path or URL of an object."""

    def names(self) -> list[str]:
        """Lists the objects that lie directly in the folder."""

    def read(self, name: str, size: int) -> tuple[bytes, object]:
        """Returns up to `size` bytes from an object's start, and a stamp for `swap`."""

    def open(self, name: str) -> memoryview:
        """Returns a whole object of any size."""

    def create(self, name: str) -> contextlib.AbstractContextManager[BinaryIO]:
        """Gives a seekable file, which becomes the object if the block ends without an exception."""

    def swap(self, name: str, data: bytes, stamp: object) -> bool:
        """Replaces an object if it has the stamp, or with None if it is missing. Reports whether it did."""

    def delete(self, name: str) -> None:
        """Removes an object."""


class LocalFolder:
    """A `Folder` on a file system. An object's stamp is its bytes."""

    poll_interval = 0.2

    def __init__(self, path: str) -> None:
        self._path = Path(path).absolute()

    def location(self, name: str) -> str:
        return str(self._path / name)

    def names(self) -> list[str]:
        return [path.name for path in self._path.iterdir()]

    def read(self, name: str, size: int) -> tuple[bytes, object]:
        with self._reader(name) as file:
            data = file.read(min(size, os.fstat(file.fileno()).st_size))
        return data, data

    def open(self, name: str) -> memoryview:
        with self._reader(name) as file:
            return _spool.contents(file)

    def create(self, name: str) -> contextlib.AbstractContextManager[BinaryIO]:
        _make_folder((self._path / name).parent)
        return _atomic.create(self._path / name)

    def swap(self, name: str, data: bytes, stamp: object) -> bool:
        with _locked(self._path / f".{name}.lock"):
            try:
                present = (self._path / name).read_bytes()
            except FileNotFoundError:
                present = None
            if present != stamp:
                return False
            with _atomic.create(self._path / name) as file:
                file.write(data)
        return True

    def delete(self, name: str) -> None:
        (self._path / name).unlink(missing_ok=True)

    def _reader(self, name: str) -> BinaryIO:
        try:
            return (self._path / name).open("rb")
        except FileNotFoundError:
            raise NotFoundError(f"{self.location(name)} does not exist") from None


def _make_folder(path: Path) -> None:
    if not path.is_dir():
        _make_folder(path.parent)
        path.mkdir(exist_ok=True)
        _atomic.sync_folder(path.parent)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Holds a lock that the system releases if the process dies."""
    with path.open("ab") as file:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_LOCK, 1)
            try:
                yield
            finally:
                msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
            try:
                yield
            finally:  # Closing would not do: a child that was forked meanwhile shares the lock.
                fcntl.flock(file, fcntl.LOCK_UN)
