"""Reads a repository: its pointer, its manifests, and the objects that they name."""

from . import _manifest, _stored
from ._content import Content
from ._errors import CorruptError, NotFoundError
from ._folder import Folder
from ._manifest import MAX_DOCUMENT_SIZE, POINTER, FileEntry, Manifest, PatchEntry, Pointer, SnapshotEntry
from ._patch_reader import ParsedPatch


class History:
    """An object that `prune` has removed raises NotFoundError: start again from the pointer."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._last: tuple[str, Manifest] | None = None

    def pointer(self) -> tuple[Pointer, object]:
        """Returns the pointer, which lists nothing before the first version, and its stamp."""
        try:
            data, stamp = self.folder.read(POINTER, MAX_DOCUMENT_SIZE + 1)
        except NotFoundError:
            return Pointer(0, {}), None
        return _manifest.parse_pointer(data, self.folder.location(POINTER)), stamp

    def manifest(self, pointer: Pointer, number: int) -> Manifest:
        if number not in pointer.manifests:
            raise NotFoundError(f"{self.folder.location('')} has no version {number or 'yet'}")
        name, last = pointer.manifests[number], self._last
        if last is None or last[0] != name:
            data, _ = self.folder.read(name, MAX_DOCUMENT_SIZE + 1)
            self._last = last = name, _manifest.parse_manifest(data, number, self.folder.location(name))
        return last[1]

    def content(self, file: FileEntry) -> Content:
        """Fetches a file's snapshot and patches. They are checked and applied as the content is read."""
        content = _stored.parse(self.folder.location(file.snapshot.object), self._open(file.snapshot))
        if content.claimed != file.snapshot.digest:
            raise CorruptError(f"{content.what} is not the snapshot that its manifest describes")
        for entry in file.after_snapshot:
            content = self.patch(entry).on(content)
        return content

    def patch(self, entry: PatchEntry) -> ParsedPatch:
        patch = ParsedPatch(self._open(entry), self.folder.location(entry.object))
        if (patch.base, patch.result) != (entry.base, entry.result):
            raise CorruptError(f"{patch.what} is not the patch that its manifest describes")
        return patch

    def route(self, pointer: Pointer, manifest: Manifest, name: str, base: str) -> list[PatchEntry] | None:
        """Returns the patches from a digest to a file, unless there are none or reading it afresh is less."""
        file = manifest.files[name]
        left, wanted, taken = afresh_size(file), file.digest, list[PatchEntry]()
        while wanted != base:
            for entry in reversed(manifest.files[name].patches):
                if entry.result == wanted and wanted != base:
                    left, wanted = left - entry.size, entry.base
                    taken.append(entry)
            if left < 0:
                return None
            if wanted != base:
                if manifest.parent not in pointer.manifests:
                    return None
                manifest = self.manifest(pointer, manifest.parent)
                if name not in manifest.files or manifest.files[name].digest != wanted:
                    return None
        return taken[::-1]

    def _open(self, entry: SnapshotEntry | PatchEntry) -> memoryview:
        if len(data := self.folder.open(entry.object)) != entry.size:
            problem = f"has {len(data)} bytes, and its manifest says {entry.size}"
            raise CorruptError(f"{self.folder.location(entry.object)} {problem}")
        return data


def afresh_size(file: FileEntry) -> int:
    return file.snapshot.size + sum(entry.size for entry in file.after_snapshot)
