"""The exact difference of two sets of tensors."""

import io
import os
from collections.abc import Mapping
from pathlib import Path

from . import _atomic, _patch_writer, _save, _spool, _stored
from ._in_place import Targets
from ._patch_reader import ParsedPatch
from ._stored import Source
from ._tensors import TensorLike


class Patch:
    """The difference from one set of tensors, its base, to another, its result. `diff` makes one.

    `Patch(source)` takes the bytes of a patch or the path of its file, and checks all their checksums.
    `bytes(patch)` gives the bytes again.

    Attributes:
        base: The digest of the base, as a `Listing` has it.
        result: The digest of the result.
        size: The patch's size in bytes.
        metadata: The result's metadata.
        changed: The names of the tensors that the patch adds or changes.
        removed: The names of the tensors that only the base has.
    """

    base: str
    result: str
    size: int
    metadata: dict[str, str]
    changed: list[str]
    removed: list[str]

    def __init__(self, source: bytes | bytearray | memoryview | str | os.PathLike[str]) -> None:
        if isinstance(source, str | os.PathLike):
            with Path(source).open("rb") as file:
                self._parsed = parsed = ParsedPatch(_spool.contents(file), os.fspath(source))
        else:
            data = source if isinstance(source, bytes) else memoryview(source).tobytes()
            self._parsed = parsed = ParsedPatch(memoryview(data), "the patch")
        self.base, self.result, self.size = parsed.base, parsed.result, len(parsed.data)
        self.metadata, self.changed, self.removed = dict(parsed.metadata), parsed.changed(), parsed.removed

    def __bytes__(self) -> bytes:
        return self._parsed.data.tobytes()

    def __repr__(self) -> str:
        return f"<tensorbop.Patch from {self.base} to {self.result}, {self.size} bytes>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the patch to a file, which appears only once it is whole."""
        with _atomic.create(path) as file:
            file.write(self._parsed.data)

    def apply(self, into: Mapping[str, TensorLike] | TensorLike) -> list[str]:
        """Patches arrays or torch tensors by name, or a torch module, in place. Returns the changed names.

        They may be only some of the base's tensors, and tied ones are patched once. Nothing changes unless
        every check passes: a tensor that is not as in the base raises ChangedError, and one that the patch
        removes or gives another dtype or shape raises an Error of INVALID_ARGUMENT.
        """
        targets = Targets(into)
        return targets.write(targets.plan(self._parsed.on_some(targets.items), "the patch's result"))

    def write_result(self, base: Source, path: str | os.PathLike[str]) -> None:
        """Writes the result as `save` does, with its metadata, keys and nulls. `base` is as for `diff`."""
        _save.save_content(path, self._parsed.on(_stored.content_of(base)))


def diff(base: Source, result: Source) -> Patch:
    """Returns the patch from `base` to `result`: each is tensors by name, a `File` or a .tbop file's path."""
    out = io.BytesIO()
    _patch_writer.write(out, _stored.content_of(base), _stored.content_of(result))
    return Patch(out.getvalue())
