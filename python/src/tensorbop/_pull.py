"""A pull: its header, its shards, and resuming it."""

import logging
import re
import struct
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from xxhash import xxh3_64_intdigest as h64

from . import _backoff, _buffers, _dtypes, _records
from ._buffers import Buffer, Destination
from ._call import Call, Deadline, Settings
from ._dtypes import Bytes
from ._errors import Code, CorruptError, Error, UnavailableError
from ._messages import tensorstore_bop as msg
from ._types import Listing, Model, TensorInfo

Into = Mapping[str, Buffer] | Callable[[TensorInfo], Buffer | None]

# What is read before the rest, which is then checked or goes straight to its place. Each starts with the
# union's length and branch. Then: checksum; or tensor, offset, checksum, flags and the length of the data.
_HEADER = struct.Struct("<IBQ")
_SHARD = struct.Struct("<IBIQQB2xI")
_HEADER_BRANCH, _SHARD_BRANCH = 1, 2
_BRANCH_START = 5
_OVERFLOWED, _FLUSHED, _UNSCALED = 1, 2, 4
_CONVERTED_OR_INTEGER = re.compile(r"F64|F32|B?F16|F8_E[45]M\w+|BOOL|[IU]\d+")

_MAX_REPEATS = 2
_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0

_log = logging.getLogger("tensorbop")


@dataclass
class Pull:
    """The settings of one pull, and how far it has come."""

    settings: Settings
    deadline: Deadline
    choice: msg.PullRequest
    into: Into | None
    checksums: bool
    shard_size: int | None
    version: str | None
    local_version: bool
    retry_timeout: float
    max_size: float
    progress: Callable[[int, int], object] | None

    def __post_init__(self) -> None:
        self._model = Model()
        # Each tensor that has bytes: its index in the listing, its name and its memory.
        self._targets: list[tuple[int, str, memoryview]] = []
        self._target = self._offset = self._cursor = 0
        self._done = self._total = 0
        self._overflowed: str | None = None

    def run(self) -> Model:
        """Calls the server until the stream has ended, or has stopped making progress."""
        failed_at, give_up, pause, repeats = -1, 0.0, 0.0, 0
        while True:
            call = Call(self.settings, self.deadline)
            try:
                with call:
                    self._attempt(call)
                return self._model
            except (UnavailableError, CorruptError) as error:
                if not self._cursor or self.retry_timeout <= 0:
                    raise
                if self._cursor != failed_at:
                    failed_at, give_up, pause, repeats = (
                        self._cursor,
                        time.monotonic() + self.retry_timeout,
                        _FIRST_PAUSE,
                        0,
                    )
                if isinstance(error, CorruptError):
                    repeats += 1
                    if error is call.status or repeats > _MAX_REPEATS:
                        raise
                elif time.monotonic() >= give_up:
                    where = f"at byte {self._done} of {self._total}, after {self.retry_timeout:g} s"
                    problem = f"{error.detail}; gave up {where} without progress; raise retry_timeout"
                    raise UnavailableError(problem) from error
                _log.warning("resuming at byte %d of %d: %s", self._done, self._total, error)
            time.sleep(max(0, min(_backoff.jitter(pause), self.deadline.left())))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _attempt(self, call: Call) -> None:
        request = msg.PullRequest(
            tensors=self.choice.tensors,
            dtype=self.choice.dtype,
            shard_size=_records.number(self.shard_size, "shard_size", 32),
            checksums=_records.flag(self.checksums),
            version=self.version,
            local_version=_records.flag(self.local_version),
            overflows=_records.flag(self.choice.dtype is not None),
        ).encode()
        # The first answer may wait for the server to compute its version.
        call.start(msg.TensorStoreIDs.pull, request, cursor=self._cursor, slow_start=not self._cursor)
        if not self._cursor:
            self._read_header(call)
        while (size := call.next()) is not None:
            self._read_shard(call, size)
            if self.progress is not None:
                self.progress(self._done, self._total)
        if self._done != self._total:
            raise call.corrupt(f"the stream is truncated: it ended after {self._done} of {self._total} bytes")

    def _read_header(self, call: Call) -> None:
        payload = call.read(call.next() or 0)
        if len(payload) < _HEADER.size:
            raise call.corrupt("the stream does not start with a header")
        length, branch, checksum = _HEADER.unpack_from(payload)
        if (length, branch, checksum) != (len(payload) - 4, _HEADER_BRANCH, h64(payload[_HEADER.size :])):
            raise call.corrupt("the stream's header fails its checksum")
        header = _records.decode(msg.PullHeader, payload[_BRANCH_START:], call.url, "the listing")
        if header.request_checksum != _records.seed(self.choice):
            raise call.corrupt("the server received another request than was sent")
        listing = _records.listing_of(header.listing, call.url)
        cursor = call.cursor()
        if not cursor or listing.version is None:
            raise call.corrupt("the stream's header lacks a cursor or a version")
        self._place(listing)
        for name, info in listing.tensors.items():
            if self.choice.dtype is not None and not _CONVERTED_OR_INTEGER.fullmatch(info.dtype):
                _log.warning("tensor %r stays %s: converting that is unsupported", name, info.dtype)
        self._cursor, self.version = cursor, listing.version

    def _place(self, listing: Listing) -> None:
        """Finds memory for every tensor before any is written, so that a wrong buffer spoils none."""
        given = self._given(listing)
        needed = sum(info.nbytes for name, info in listing.tensors.items() if name not in given)
        if needed > self.max_size:
            problem = f"the tensors take {needed} bytes, over the limit of {self.max_size}; raise max_size"
            raise Error(f"{self.settings.transport.url}: {problem}", Code.RESOURCE_EXHAUSTED)
        self._model.listing = listing
        for index, (name, info) in enumerate(listing.tensors.items()):
            data = given[name] if name in given else _buffers.allocate(info.nbytes)
            self._model[name] = _dtypes.view(data, info.dtype, info.shape)
            if info.nbytes:
                self._targets.append((index, name, data.data))
                self._total += info.nbytes

    def _given(self, listing: Listing) -> dict[str, Bytes]:
        given: dict[str, Bytes] = {}
        if self.into is None:
            return given
        if isinstance(self.into, Mapping) and (unused := self.into.keys() - listing.tensors.keys()):
            raise ValueError(f"into has buffers for tensors that are not pulled: {sorted(unused)}")
        for name, info in listing.tensors.items():
            buffer = self.into.get(name) if isinstance(self.into, Mapping) else self.into(info)
            if buffer is not None:
                destination = Destination(buffer, name)
                destination.check(info)
                given[name] = destination.data
        return given

    def _read_shard(self, call: Call, size: int) -> None:
        if size <= _SHARD.size or self._target == len(self._targets):
            raise call.corrupt(
                f"a message of {size} bytes came after {self._done} of {self._total} bytes of tensors"
            )
        length, branch, tensor, offset, checksum, flags, count = _SHARD.unpack(call.read(_SHARD.size))
        index, name, memory = self._targets[self._target]
        due = (size - 4, _SHARD_BRANCH, index, self._offset, size - _SHARD.size)
        if (length, branch, tensor, offset, count) != due or offset + count > len(memory):
            raise call.corrupt(
                f"the shard that came is not the one due, at byte {self._offset} of tensor {name!r}"
            )
        target = memory[offset : offset + count]
        call.read_into(target)
        if call.cursor() != self._cursor + 1:
            raise call.corrupt(f"the shard at byte {offset} of tensor {name!r} has the wrong cursor")
        if self.checksums and h64(target, flags) != checksum:
            raise call.corrupt(f"the shard at byte {offset} of tensor {name!r} fails its checksum")
        if flags & _OVERFLOWED and self._overflowed != name:
            self._overflowed = name
            _log.warning("converting tensor %r made a value infinite or NaN", name)
        if flags & _FLUSHED:
            _log.warning("converting tensor %r made it all zeros: its values are too small", name)
        if flags & _UNSCALED:
            _log.warning("tensor %r holds quantized weights, which are still unscaled", name)
        self._cursor += 1
        self._done += count
        self._offset += count
        if self._offset == len(memory):
            self._target, self._offset = self._target + 1, 0
