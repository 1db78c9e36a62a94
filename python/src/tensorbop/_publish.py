"""Writes a version's objects, and moves the pointer to it."""

import contextlib
import datetime
import logging
import os
import time
from collections.abc import Callable, Iterable

from . import _backoff, _manifest, _patch_writer, _spool, _writer
from ._content import Content
from ._errors import ChangedError, CorruptError, Error, NotFoundError, UnavailableError
from ._history import History
from ._manifest import POINTER, FileEntry, Manifest, PatchEntry, Pointer, SnapshotEntry

# Gives each file's name and content, one at a time, and anew for each attempt.
Files = Callable[[], Iterable[tuple[str, Content]]]

_MAX_ATTEMPTS = 100
_MAX_UNANSWERED_SWAPS = 3
_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 2.0

_log = logging.getLogger("tensorbop")


def publish(
    history: History, files: Files, metadata: dict[str, str], snapshot_every: int, kept: Content | None
) -> Manifest:
    """Starts again whenever another publisher gets there first. `kept` spares reading a parent like it."""
    pause = _FIRST_PAUSE
    for _ in range(_MAX_ATTEMPTS):
        if manifest := _Attempt(history, snapshot_every, kept).run(files, metadata):
            return manifest
        time.sleep(_backoff.jitter(pause))
        pause = min(2 * pause, _LONGEST_PAUSE)
    raise ChangedError(f"{history.folder.location('')}: other publishers came first {_MAX_ATTEMPTS} times")


class _Attempt:
    """One try at publishing, under one number and against one parent."""

    def __init__(self, history: History, snapshot_every: int, kept: Content | None) -> None:
        self._history, self._folder = history, history.folder
        self._snapshot_every, self._kept = snapshot_every, kept
        self._pointer, self._stamp = history.pointer()
        self._number = self._pointer.highest + 1
        self._written: list[str] = []

    def run(self, files: Files, metadata: dict[str, str]) -> Manifest | None:
        try:
            parent = self._parent_files()
            entries = {name: self._file(name, content, parent.get(name)) for name, content in files()}
            now = datetime.datetime.now(datetime.UTC)
            manifest = Manifest(self._number, self._pointer.current, now, metadata, entries)
            name, _ = self._put("manifest", manifest.encode())
        except Exception:
            self._discard()
            raise
        return manifest if self._swap(name) else None

    def _parent_files(self) -> dict[str, FileEntry]:
        if self._pointer.current:
            try:
                return self._history.manifest(self._pointer, self._pointer.current).files
            except (CorruptError, NotFoundError) as error:
                _log.warning("publishing a snapshot, since the current version cannot be read: %s", error)
        return {}

    def _file(self, name: str, content: Content, old: FileEntry | None) -> FileEntry:
        if old is not None and content.claimed == old.digest:
            return old
        patch = old and self._diff(old, content)
        if old is None or patch is None:
            return self._with_snapshot(name, content, ())
        if (digest := content.digest()) == old.digest:
            return old
        entry = PatchEntry(*self._put("patch", patch), old.digest, digest)
        patches = (*old.after_snapshot, entry)
        if len(patches) >= self._snapshot_every or 2 * sum(p.size for p in patches) > old.snapshot.size:
            return self._with_snapshot(name, content, (entry,))
        return FileEntry(name, digest, content.size, old.snapshot, patches)

    def _diff(self, old: FileEntry, content: Content) -> memoryview | None:
        try:
            base = (
                self._kept if self._kept and self._kept.claimed == old.digest else self._history.content(old)
            )
            with _spool.create() as file:
                _patch_writer.write(file, base, content)
                return _spool.contents(file)
        except (CorruptError, ChangedError, NotFoundError) as error:
            # If the fault is the new content's, writing the snapshot raises it again.
            _log.warning("publishing a snapshot of %s, since no patch can be made: %s", old.name, error)
            return None

    def _with_snapshot(self, name: str, content: Content, patches: tuple[PatchEntry, ...]) -> FileEntry:
        target = self._new_object("tbop")
        with self._folder.create(target) as file:
            _writer.write(file, content)
            size = file.seek(0, os.SEEK_END)
        digest = content.digest()
        return FileEntry(name, digest, content.size, SnapshotEntry(target, size, digest), patches)

    def _put(self, extension: str, data: bytes | memoryview) -> tuple[str, int]:
        target = self._new_object(extension)
        with self._folder.create(target) as file:
            file.write(data)
        return target, len(data)

    def _new_object(self, extension: str) -> str:
        self._written.append(_manifest.new_object(self._number, extension))
        return self._written[-1]

    def _swap(self, manifest: str) -> bool:
        """Reports whether the pointer lists the manifest. After a swap without an answer, a read tells."""
        pointer, stamp, unanswered = self._pointer, self._stamp, 0
        for _ in range(_MAX_ATTEMPTS):
            new = Pointer(self._number, pointer.manifests | {self._number: manifest})
            failure = None
            try:
                if self._folder.swap(POINTER, new.encode(), stamp):
                    return True
            except UnavailableError as error:
                failure, unanswered = error, unanswered + 1
            pointer, stamp = self._history.pointer()
            if pointer.manifests.get(self._number) == manifest:
                return True
            if (pointer.highest, pointer.current) != (self._pointer.highest, self._pointer.current):
                # If the number is gone, this version may be published and pruned, its objects in use.
                if self._number in pointer.manifests:
                    self._discard()
                return False
            if failure and unanswered == _MAX_UNANSWERED_SWAPS:
                raise failure
            time.sleep(_backoff.jitter(_FIRST_PAUSE))
        raise ChangedError(f"{self._folder.location(POINTER)} refused {_MAX_ATTEMPTS} conditional writes")

    def _discard(self) -> None:
        """Removes objects that no version names. What it cannot remove is left to `prune`."""
        with contextlib.suppress(Error, OSError):
            for name in self._written:
                self._folder.delete(name)
