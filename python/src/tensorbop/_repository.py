"""Published versions, in a folder or a bucket."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from . import _bucket, _content, _manifest, _publish, _save, _stored, _tensors
from ._bucket import S3Client
from ._content import Content
from ._errors import ChangedError, NotFoundError
from ._folder import Folder
from ._history import History
from ._manifest import FILE_NAME, LONE_FILE, MAX_FILES, MAX_PATCHES, Manifest, Version
from ._tensors import Metadata, TensorLike
from ._types import Model

T = TypeVar("T")
Location = str | os.PathLike[str]

_PARTITION, _BUILD = "tensorbop.partition", "tensorbop.build"


class Repository:
    """The versions of a model or a table: a snapshot every few versions, and patches between.

    Any number of publishers, in Python or Go, may use one repository at once. Threads may share the object.

    Args:
        location: A folder, or "s3://bucket/prefix". The first `publish` makes the repository.
        s3: A boto3 client of S3. The default uses the standard AWS settings, with `AWS_ENDPOINT_URL`.
        snapshot_every: Adds a snapshot when a new reader would otherwise need so many patches.
        keep_last: Keeps a copy in memory of what `publish` last published. Without it, each `publish`
            reads the current version back from the repository.
    """

    def __init__(
        self,
        location: Location,
        *,
        s3: S3Client | None = None,
        snapshot_every: int = 16,
        keep_last: bool = True,
    ) -> None:
        if not 1 <= snapshot_every <= MAX_PATCHES:
            raise ValueError(f"snapshot_every must be from 1 to {MAX_PATCHES}, not {snapshot_every}")
        self._history = History(_bucket.folder_at(location, s3))
        self._s3, self._snapshot_every, self._keep_last = s3, snapshot_every, keep_last
        self._kept: Content | None = None
        self._publishing = threading.Lock()

    def __repr__(self) -> str:
        return f"<tensorbop.Repository {self._history.folder.location('')}>"

    def publish(self, tensors: Mapping[str, TensorLike], *, metadata: Metadata | None = None) -> Version:
        """Makes tensors, as `save` takes them, the current version. They must not change during the call.

        `metadata` describes the version, such as its step, and is not part of its digest.
        """
        if isinstance(tensors, str | os.PathLike):
            raise TypeError("publish takes tensors by name; publish_files takes a path")
        content, described = _stored.content_of(tensors), _tensors.metadata_text(metadata)
        if not content.items:
            raise ValueError("there are no tensors to publish")
        with self._publishing:
            version = self._publish(lambda: [(LONE_FILE, content)], described)
            self._kept = None
            # The version is published, and a failure here only costs the next one a read.
            with contextlib.suppress(ChangedError, MemoryError):
                self._kept = _content.copy_of(content) if self._keep_last else None
        return version

    def publish_files(
        self, files: Location | Iterable[Location], *, metadata: Metadata | None = None
    ) -> Version:
        """Makes .tbop files the current version: one file, or all the partitions of a table.

        `files` is a path or an s3:// URL, of a file or of a folder of them, or a list of those of files.
        """
        found, described = self._find(files), _tensors.metadata_text(metadata)
        with self._publishing:
            return self._publish(lambda: _contents(found), described)

    def versions(self) -> list[Version]:
        """Returns the versions that the repository keeps, oldest first."""
        while True:
            pointer, _ = self._history.pointer()
            try:
                return [self._history.manifest(pointer, number).version() for number in pointer.manifests]
            except NotFoundError:
                if self._history.pointer()[0] == pointer:
                    raise

    def current(self) -> Version | None:
        """Returns the version that followers take, which after a rollback is not the newest."""
        return self._with_manifest(None, Manifest.version) if self._history.pointer()[0].current else None

    def read(self, number: int | None = None, *, max_size: int | None = None) -> Model:
        """Returns a version of a model, by default the current one, as new arrays. Tables need `download`.

        `max_size` is the most bytes to allocate: by default the machine's memory, and with 0 any number.
        """

        def read(manifest: Manifest) -> Model:
            file = manifest.files[_manifest.lone_file(manifest.version())]
            return _content.to_model(self._history.content(file), max_size)

        return self._with_manifest(number, read)

    def download(self, folder: Location, number: int | None = None) -> list[Path]:
        """Writes a version's .tbop files, with their keys and nulls, into a folder. Returns their paths."""
        if "://" in os.fspath(folder):
            raise ValueError(f"{folder} is not a local folder")

        def download(manifest: Manifest) -> list[Path]:
            Path(folder).mkdir(parents=True, exist_ok=True)
            for name, file in manifest.files.items():
                _save.save_content(Path(folder, name), self._history.content(file))
            return [Path(folder, name) for name in manifest.files]

        return self._with_manifest(number, download)

    def _with_manifest(self, number: int | None, use: Callable[[Manifest], T]) -> T:
        """Starts again if an object is missing because the version was pruned meanwhile."""
        while True:
            pointer, _ = self._history.pointer()
            try:
                return use(self._history.manifest(pointer, pointer.current if number is None else number))
            except NotFoundError:
                if self._history.pointer()[0] == pointer:
                    raise

    def _publish(self, files: _publish.Files, metadata: dict[str, str]) -> Version:
        return _publish.publish(self._history, files, metadata, self._snapshot_every, self._kept).version()

    def _find(self, files: Location | Iterable[Location]) -> list[tuple[Folder, str]]:
        if isinstance(files, str | os.PathLike) and not os.fspath(files).endswith(".tbop"):
            if Path(files).is_file():
                raise ValueError(f"{files} is not a .tbop file; `tensorbop publish` takes the other formats")
            folder = _bucket.folder_at(files, self._s3)
            found = [(folder, name) for name in sorted(folder.names()) if FILE_NAME.fullmatch(name)]
        else:
            places = [_split(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
            folders = {
                parent: _bucket.folder_at(parent, self._s3) for parent in {parent for parent, _ in places}
            }
            found = [(folders[parent], name) for parent, name in sorted(places, key=lambda place: place[1])]
        if not 1 <= len(found) <= MAX_FILES:
            raise ValueError(f"a version has from 1 to {MAX_FILES} .tbop files, and {len(found)} were found")
        return found


def _split(file: Location) -> tuple[str, str]:
    if (location := os.fspath(file)).startswith("s3://"):
        parent, _, name = location.rpartition("/")
        return parent, name
    return str(Path(location).parent), Path(location).name


def _contents(found: list[tuple[Folder, str]]) -> Iterator[tuple[str, Content]]:
    """Opens one file at a time. Several files must be all the partitions of one build of a table."""
    builds = set()
    for index, (folder, name) in enumerate(found):
        content = _stored.parse(folder.location(name), folder.open(name))
        if len(found) == 1 and _PARTITION not in content.metadata:
            yield LONE_FILE, content
            return
        builds.add(content.metadata.get(_BUILD))
        due = (f"part-{index:05}-of-{len(found):05}.tbop", f"{index}/{len(found)}", 1)
        if (name, content.metadata.get(_PARTITION), len(builds)) != due:
            problem = f"{content.what} is not {due[0]} of the same build as the others"
            raise ValueError(f"{problem}; a version is one file, or all the partitions of a table")
        yield name, content
