"""Where a follower gets versions and patches: a repository, or a server."""

import datetime
import itertools
import threading
import time
from typing import Protocol

from . import _history, _manifest, _records, _spool
from ._call import Call, Deadline, Settings
from ._content import Content
from ._errors import Code, Error, NotFoundError, UnavailableError
from ._history import History
from ._manifest import Manifest, Pointer, Version
from ._messages import tensorstore_bop as msg
from ._patch_reader import ParsedPatch

# A wait for a server wakes this often, to see whether the follower was closed.
_WAKE_INTERVAL = 0.2
# A server sends a heartbeat every 10 s, so a watch allows at least this much silence.
_LEAST_STALL = 25.0
_EPOCH = datetime.datetime.fromtimestamp(0, datetime.UTC)


class Origin(Protocol):
    """`patches` and `content` are for the version that `wait` last returned."""

    # The bytes of patches and snapshots fetched so far.
    received: int

    def wait(self, held: Version | None, seconds: float, closed: threading.Event) -> Version | None:
        """Returns the current version once it is not `held`, or None after so long."""

    def patches(self, version: Version, base: str) -> list[ParsedPatch] | None:
        """Returns the patches from a digest to the version, or None if it is better read afresh."""

    def content(self, version: Version) -> Content:
        """Fetches the whole version."""


class RepositoryOrigin:
    def __init__(self, history: History, poll_interval: float | None) -> None:
        self.received = 0
        self._history = history
        self._interval = poll_interval or history.folder.poll_interval
        self._pointer = Pointer(0, {})

    def wait(self, held: Version | None, seconds: float, closed: threading.Event) -> Version | None:
        end = time.monotonic() + seconds
        while True:
            self._pointer, _ = self._history.pointer()
            try:
                if self._pointer.current and (version := self._manifest().version()) != held:
                    return version
            except NotFoundError:
                if self._history.pointer()[0] == self._pointer:
                    raise
                continue
            if (left := end - time.monotonic()) <= 0 or closed.wait(min(left, self._interval)):
                return None

    def patches(self, version: Version, base: str) -> list[ParsedPatch] | None:
        route = self._history.route(self._pointer, self._manifest(), _manifest.lone_file(version), base)
        self.received += sum(entry.size for entry in route or ())
        return None if route is None else [self._history.patch(entry) for entry in route]

    def content(self, version: Version) -> Content:
        file = self._manifest().files[_manifest.lone_file(version)]
        self.received += _history.afresh_size(file)
        return self._history.content(file)

    def _manifest(self) -> Manifest:
        return self._history.manifest(self._pointer, self._pointer.current)


class ServerOrigin:
    def __init__(self, settings: Settings, max_size: float) -> None:
        self.received = 0
        self._settings, self._max_size = settings, max_size

    def wait(self, held: Version | None, seconds: float, closed: threading.Event) -> Version | None:
        end = time.monotonic() + seconds
        stall = max(self._settings.stall, _LEAST_STALL)
        with Call(self._settings._replace(stall=stall), Deadline(None)) as call:
            try:
                call.start(msg.TensorStoreIDs.watch, msg.WatchRequest().encode())
            except NotFoundError as error:
                problem = f"{error.detail}; is the server of a release that can be followed?"
                raise Error(problem, Code.UNIMPLEMENTED) from error
            while (size := call.next()) is not None:
                version = _decode_version(call.read(size), call.url)
                call.cursor()
                if version not in (None, held):
                    return version
                heard = time.monotonic()
                while not call.has_more(min(end - time.monotonic(), _WAKE_INTERVAL)):
                    if closed.is_set() or time.monotonic() >= end:
                        return None
                    if time.monotonic() - heard > stall:
                        raise UnavailableError(f"{call.url}: the server was silent for {stall:g} s")
        raise UnavailableError(f"{call.url}: the server ended the watch")

    def patches(self, version: Version, base: str) -> list[ParsedPatch] | None:
        try:
            return [] if base == version.digest else self._fetch(version, base)
        except NotFoundError:  # the server does not know the base
            return None

    def content(self, version: Version) -> Content:
        content = Content("no tensors", {}, {})
        for patch in self._fetch(version, None):
            content = patch.on(content)
        return content

    def _fetch(self, version: Version, base: str | None) -> list[ParsedPatch]:
        _manifest.lone_file(version)
        request = msg.PatchRequest(result=version.digest, base=base)
        ends = [0]
        with Call(self._settings, Deadline(None)) as call, _spool.create() as file:
            call.start(msg.TensorStoreIDs.patch, request.encode())
            while (size := call.next()) is not None:
                frame = _records.decode(msg.PatchFrame, call.read(size), call.url, "a frame of a patch")
                call.cursor()
                self.received += file.write(frame.data)
                if file.tell() > self._max_size:
                    problem = f"the patches are over the limit of {self._max_size} bytes; raise max_size"
                    raise Error(f"{call.url}: {problem}", Code.RESOURCE_EXHAUSTED)
                if frame.last:
                    ends.append(file.tell())
            data = _spool.contents(file)
        patches = [ParsedPatch(data[a:b], f"the patch from {call.url}") for a, b in itertools.pairwise(ends)]
        digests = [base or Content("no tensors", {}, {}).digest(), *(patch.result for patch in patches)]
        if ends[-1] != len(data) or digests != [*(patch.base for patch in patches), version.digest]:
            raise call.corrupt(f"the patches do not lead to the version {version.digest}")
        return patches


def _decode_version(data: bytes, url: str) -> Version | None:
    info = _records.decode(msg.VersionInfo, data, url, "the version")
    if not info.digest or not info.files:  # a heartbeat, or nothing is served yet
        return None
    when = _EPOCH + datetime.timedelta(microseconds=info.time // 1000) if info.time else None
    names, size = tuple(file.name or "" for file in info.files), sum(file.size or 0 for file in info.files)
    return Version(info.number or 0, info.parent or 0, when, info.metadata or {}, info.digest, names, size)
