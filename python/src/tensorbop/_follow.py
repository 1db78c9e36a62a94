"""Keeps tensors at the current version of a repository or a server."""

import importlib
import logging
import math
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Self

from . import _backoff, _content, _dtypes, _tensors
from ._call import Deadline
from ._client import Client
from ._content import Content, Item
from ._dtypes import Array
from ._errors import ChangedError, CorruptError, NotFoundError, UnavailableError
from ._in_place import Targets
from ._manifest import Version
from ._origins import Origin, RepositoryOrigin, ServerOrigin
from ._patch_reader import ParsedPatch
from ._repository import Repository
from ._tensors import TensorLike
from ._types import Model

_SERVERS = ("tcp://", "tls://", "unix://")
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0

_log = logging.getLogger("tensorbop")


class Update:
    """A follower's step to another version. The follower makes it.

    Attributes:
        version: The version that the follower holds after the step.
        changed: The names of the tensors that the step changed or added.
        received: The bytes of patches and snapshots that it fetched.
    """

    version: Version
    changed: list[str]
    received: int
    _items: Callable[[], Mapping[str, Item]]

    def __repr__(self) -> str:
        return f"<tensorbop.Update to version {self.version.number}, {len(self.changed)} tensors changed>"

    def arrays(self, *, unchanged: bool = False) -> Iterator[tuple[str, Array]]:
        """Yields the name and a copy of each changed tensor, one at a time; with `unchanged`, of all.

        It raises ChangedError once the follower has gone on to another version.
        """
        for name, item in self._chosen(unchanged):
            yield name, _dtypes.view(item.data.copy(), item.dtype, item.shape)

    def weights(self, *, unchanged: bool = False) -> Iterator[tuple[str, TensorLike]]:
        """Is `arrays` with torch tensors on the CPU, as `load_weights` of vLLM and SGLang takes them."""
        torch = importlib.import_module("torch")
        for name, item in self._chosen(unchanged):
            dtype, shape = _dtypes.array_form(item.dtype, item.shape, f"tensor {name!r}")
            kind = getattr(torch, _tensors.TORCH_F4 if item.dtype == "F4" else dtype.name)
            if item.data.size:
                yield name, torch.from_numpy(item.data.copy()).view(kind).reshape(shape)
            else:
                yield name, torch.empty(shape, dtype=kind)

    def _chosen(self, unchanged: bool) -> Iterator[tuple[str, Item]]:
        for name in list(self._items()) if unchanged else self.changed:
            yield name, self._items()[name]


class Follower:
    """Follows the current version of a repository or a server, through rollbacks too.

    Tensors change only inside `update`, and iterating calls that for each new version until `close`. So
    call it where the model is not running. Only `close` may be called from another thread.

    Args:
        source: A `Repository` or its location, or a `Client` or its URL.
        into: A torch module, or arrays or torch tensors by name, to patch in place. They may be only some
            of the version's tensors. Without it, the follower holds a copy of its own, for `Update.weights`.
        poll_interval: The seconds between looks at a repository: by default 0.2 in a folder, 2 in a bucket.
        max_size: The most bytes in the follower's own copy, or in a server's patches for one update. The
            default is the machine's or container's memory; 0 means no limit.

    Attributes:
        version: The version that the tensors hold. It is None before the first update, and after one that
            was interrupted while it wrote.
    """

    version: Version | None

    def __init__(
        self,
        source: Repository | Client | str | os.PathLike[str],
        *,
        into: Mapping[str, TensorLike] | TensorLike | None = None,
        poll_interval: float | None = None,
        max_size: int | None = None,
    ) -> None:
        if poll_interval is not None and not 0 < poll_interval < math.inf:
            raise ValueError(f"poll_interval must be more than 0, not {poll_interval}")
        if into is not None:
            Targets(into)  # refuses now what cannot be written to
        self._own_client = None
        if isinstance(source, str) and source.startswith(_SERVERS):
            source = self._own_client = Client(source)
        most = _content.size_limit(max_size)
        if isinstance(source, Client):
            self._client = source  # which closes when it is dropped
            self._origin: Origin = ServerOrigin(source._settings, most)
        else:
            repository = source if isinstance(source, Repository) else Repository(source)
            self._origin = RepositoryOrigin(repository._history, poll_interval)
        self.version = None
        self._into, self._max_size = into, max_size
        self._copy: Model | None = None
        self._closed = threading.Event()

    def update(self, timeout: float | None = 0) -> Update | None:
        """Takes the current version if it is another than the one held, and else returns None.

        It waits `timeout` seconds for such a version, or with None until `close`, and meanwhile outlasts a
        source that is unavailable. Everything is fetched and checked before a tensor changes, so after an
        Error the tensors are as they were, and `update` may be called again.
        """
        deadline, pause = Deadline(timeout), _FIRST_PAUSE
        while not self._closed.is_set():
            try:
                version = self._origin.wait(self.version, deadline.left(), self._closed)
                if version is None:
                    return None
                if update := self._unless_replaced(version):
                    return update
            except UnavailableError as error:
                if deadline.left() <= 0:
                    raise
                _log.warning("still following: %s", error)
                self._closed.wait(min(_backoff.jitter(pause), deadline.left()))
                pause = min(2 * pause, _LONGEST_PAUSE)
            except ValueError:
                if not self._closed.is_set():  # else it is about the closed client
                    raise
        return None

    def __iter__(self) -> Iterator[Update]:
        while update := self.update(None):
            yield update

    def close(self) -> None:
        """Ends the iteration, and makes `update` return None."""
        self._closed.set()
        if self._own_client is not None:
            self._own_client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _unless_replaced(self, version: Version) -> Update | None:
        """Returns None if the version went away while it was fetched, and another is current."""
        received = self._origin.received
        try:
            changed = self._take(version)
        except (NotFoundError, ChangedError):
            if self._origin.wait(version, 0, self._closed) is None:
                raise
            return None
        self.version = version
        update, items = Update(), self._held().items

        def held_items() -> Mapping[str, Item]:
            if self.version is not version:
                raise ChangedError(f"the follower no longer holds version {version.number}")
            return items

        update.version, update.changed, update._items = version, changed, held_items
        update.received = self._origin.received - received
        return update

    def _held(self) -> Content:
        if self._into is None:
            return _content.of_tensors(self._copy if self._copy is not None else {})
        return Content("the tensors", {}, Targets(self._into).items)

    def _take(self, version: Version) -> list[str]:
        tensors = self._copy if self._into is None else self._into
        targets = Targets(tensors) if self._into is not None or self._copy else None
        if targets is not None:
            # A model that was loaded from a checkpoint may be a version already.
            base = self.version.digest if self.version else Content("the tensors", {}, targets.items).digest()
            try:
                if (patches := self._origin.patches(version, base)) is not None:
                    return self._write(targets, _patched(targets, patches, self._into is None), version)
            except (CorruptError, ChangedError, NotFoundError) as error:
                _log.warning(
                    "reading version %d whole, since it cannot be patched to: %s", version.number, error
                )
        content = self._origin.content(version)
        content.digest()  # checks a snapshot's sums, which then check its bytes
        return self._write(targets, content.items, version)

    def _write(self, targets: Targets | None, new: Mapping[str, Item], version: Version) -> list[str]:
        whole = self._into is None and self.version is None  # the caller may have none of it yet
        if targets is None or (self._into is None and _forms(targets.items) != _forms(new)):
            old = targets.items if targets else {}
            self._copy = _content.to_model(
                Content(f"version {version.number}", {}, dict(new)), self._max_size
            )
            return [name for name in new if whole or not _is_same(old.get(name), new[name])]
        steps = targets.plan(new, f"version {version.number}")
        self.version = None
        changed = targets.write(steps)
        return list(new) if whole else changed


def _patched(targets: Targets, patches: list[ParsedPatch], everything: bool) -> Mapping[str, Item]:
    items = targets.items
    for patch in patches:
        items = patch.on_some(items, with_added=everything)
    return items


def _forms(items: Mapping[str, Item]) -> dict[str, tuple[str, tuple[int, ...]]]:
    return {name: (item.dtype, item.shape) for name, item in items.items()}


def _is_same(old: Item | None, new: Item) -> bool:
    return old is not None and (old.dtype, old.shape, old.data.sum()) == (
        new.dtype,
        new.shape,
        new.data.sum(),
    )
