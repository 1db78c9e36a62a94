"""The client of a TensorStore server."""

import functools
import os
import ssl
import tempfile
import weakref
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Self

from numpy.typing import DTypeLike

from . import _buffers, _gather, _lookup, _push, _records, _save, _stored
from ._buffers import Buffer, Destination
from ._call import Call, Deadline, Settings, credentials
from ._messages import tensorstore_bop as msg
from ._pull import Into, Pull
from ._records import Tensors
from ._tensors import Metadata, TensorLike
from ._transport import Transport
from ._types import Columns, Key, Listing, Model, RowNumbers, Rows, limit, not_negative


class Client:
    """Calls a TensorStore server. It connects at the first call, and reuses its connections.

    Threads may share a Client, and so may processes forked from its owner: each running call has
    a connection to itself. Every method takes a `timeout` in seconds for the whole call, which
    the server is told too.

    Args:
        url: "tcp://host:port", "tls://host:port" or "unix:///path".
        token: A bearer token to send with every call. Without TLS, anyone on the path can read it.
        tls: The roots and client certificate for "tls://". The default trusts the system's roots.
        stall_timeout: After so many seconds of silence a connection counts as broken; 0 means never.
        max_message_size: The most bytes to accept in a listing or in gathered rows; 0 means no limit.
    """

    def __init__(
        self,
        url: str,
        *,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
        stall_timeout: float = 30.0,
        max_message_size: int = 64 << 20,
    ) -> None:
        limits = limit(stall_timeout, "stall_timeout"), limit(max_message_size, "max_message_size")
        self._settings = Settings(Transport(url, tls), credentials(token), *limits)
        self._close = weakref.finalize(self, self._settings.transport.close)
        self._again = functools.partial(
            Client, url, token=token, tls=tls, stall_timeout=stall_timeout, max_message_size=max_message_size
        )

    def __reduce__(self) -> tuple[Callable[[], "Client"], tuple[()]]:
        """Pickles the arguments without the connections, for a spawned worker."""
        return self._again, ()

    def __repr__(self) -> str:
        return f"<tensorbop.Client {self._settings.transport.url}>"

    def list(
        self,
        tensors: Tensors | None = None,
        *,
        match: str | None = None,
        dtype: DTypeLike | None = None,
        with_version: bool = False,
        checksums: bool = False,
        timeout: float | None = None,
    ) -> Listing:
        """Describes what a pull with the same arguments would get.

        `with_version` asks for the version too, which may cost the server a pass over its files.
        With `checksums`, a damaged request or reply raises CorruptError.
        """
        choice = _records.choice(tensors, match, dtype)
        request = msg.ListRequest(
            tensors=choice.tensors,
            dtype=choice.dtype,
            version=_records.flag(with_version),
            checksums=_records.flag(checksums),
        )
        with Call(self._settings, Deadline(timeout)) as call:
            call.start(msg.TensorStoreIDs.list, request.encode(), slow_start=with_version)
            reply = call.read(call.next() or 0)
            if checksums and not _records.is_sound_listing(reply, choice):
                raise call.corrupt("the listing fails its checksum")
            listing = _records.listing_of(
                _records.decode(msg.Listing, reply, call.url, "the listing"), call.url
            )
            call.finish()
        return listing

    def pull(
        self,
        tensors: Tensors | None = None,
        *,
        match: str | None = None,
        dtype: DTypeLike | None = None,
        into: Into | None = None,
        checksums: bool = False,
        version: str | None = None,
        local_version: bool = False,
        shard_size: int | None = None,
        max_size: int | None = None,
        progress: Callable[[int, int], object] | None = None,
        retry_timeout: float = 30.0,
        timeout: float | None = None,
    ) -> Model:
        """Receives tensors straight into arrays, and resumes if the connection breaks.

        Args:
            tensors: Names and `Selection`s. The default is the names in `into`, or else all.
            match: A glob that chooses more tensors.
            dtype: The server converts the float tensors to this, except the scales of quantized
                weights. The logger "tensorbop" warns of a tensor that overflows, becomes all zeros,
                is still unscaled or cannot be converted.
            into: Buffers by name, or a function from a `TensorInfo` to a buffer or None. A buffer is
                a numpy array, a torch tensor on the CPU or anything with the buffer protocol:
                contiguous, and of the tensor's dtype and shape or else of as many bytes. The
                result's arrays are views of these. After an exception their content is undefined.
            checksums: Checks each shard where it landed, and asks again for a damaged one.
            version: Raises ChangedError unless the server has this version.
            local_version: Spares the server from computing its version. The pull then cannot
                resume after the server reloads or restarts.
            shard_size: The most bytes in a shard: 1 MiB by default, and up to 16 MiB.
            max_size: The most bytes to allocate. The default is the machine's or container's memory;
                0 means no limit.
            progress: Called after each shard, with the bytes done and the total.
            retry_timeout: For how many seconds without progress to go on resuming; 0 never resumes.
            timeout: Seconds for the whole pull, resuming included.
        """
        if tensors is None and match is None and isinstance(into, Mapping):
            tensors = into.keys()
        return Pull(
            settings=self._settings,
            deadline=Deadline(timeout),
            choice=_records.choice(tensors, match, dtype),
            into=into,
            checksums=checksums,
            shard_size=shard_size,
            version=version,
            local_version=local_version,
            retry_timeout=not_negative(retry_timeout, "retry_timeout"),
            max_size=_buffers.machine_memory() if max_size is None else limit(max_size, "max_size"),
            progress=progress,
        ).run()

    def gather(
        self,
        name: str,
        *,
        rows: RowNumbers | None = None,
        keys: Iterable[Key] | None = None,
        dtype: DTypeLike | None = None,
        into: Buffer | None = None,
        checksums: bool = False,
        version: str | None = None,
        timeout: float | None = None,
    ) -> Rows:
        """Returns rows of one tensor, chosen by number or by key, and converted to `dtype` if given.

        The row of a missing key is zeros: see `Rows.missing`. A null raises NullError.
        `into` is a buffer for all the rows, as in
        `pull`. With `checksums`, a damaged request or reply raises CorruptError. With `version`, a server
        that has another raises ChangedError.
        """
        query, count = _gather.request(name, rows, keys, dtype)
        request, seed = query.encode(), None
        if checksums or version is not None:
            options = msg.GatherRequest(checksums=_records.flag(checksums), version=version)
            request, seed = _records.extended(request, options, checksums)
        destination = None if into is None else Destination(into, name)
        with Call(self._settings, Deadline(timeout)) as call:
            call.start(msg.TensorStoreIDs.gather, request)
            return _gather.receive(call, name, count, destination, seed)

    def push(
        self,
        source: Mapping[str, TensorLike] | str | os.PathLike[str],
        name: str | None = None,
        *,
        metadata: Metadata | None = None,
        replace: bool = False,
        timeout: float | None = None,
    ) -> bool:
        """Uploads a tensor file, or tensors by name, to a server that accepts pushes.

        Returns whether the tensors are served. If another served file has one of their names, the file is
        only stored, and the logger "tensorbop" says so. A failed push leaves nothing, and is not repeated.

        Args:
            source: The path of a file, or tensors as for `save`, which go through a temporary file.
            name: The file's name on the server, by default its own. Tensors need one that ends in .tbop
                or .safetensors.
            metadata: The metadata of the file that is made of tensors.
            replace: Replaces a file of that name, which is otherwise an error of ALREADY_EXISTS.
            timeout: Seconds for the whole push.
        """
        call = Call(self._settings, Deadline(timeout))
        if isinstance(source, str | os.PathLike):
            if metadata is not None:
                raise ValueError("a file is pushed as it is, without more metadata")
            with Path(source).open("rb") as file, call:
                return _push.push(call, file, name or Path(source).name, bool(replace))
        if not name:
            raise ValueError('tensors need the name of a file, such as "adapter.tbop"')
        _save.check_format(name)
        content = _stored.content_of(source).with_metadata(metadata)
        with tempfile.TemporaryFile() as temporary, call:
            _save.write(temporary, name, content)
            temporary.seek(0)
            return _push.push(call, temporary, name, bool(replace))

    def lookup_columns(
        self,
        keys: Iterable[Key] | None = None,
        columns: str | Iterable[str] | None = None,
        *,
        rows: RowNumbers | None = None,
        dtype: DTypeLike | None = None,
        checksums: bool = False,
        version: str | None = None,
        timeout: float | None = None,
    ) -> Columns:
        """Returns rows of several columns of a table in one round trip, chosen by key or by number.

        The default `columns` are all the tensors that have keys. The server converts the float ones to
        `dtype` if that is given. `checksums` and `version` are as in `gather`.
        """
        query, count = _lookup.request(columns, rows, keys, dtype)
        options = msg.LookupRequest(checksums=_records.flag(checksums), version=version)
        request, seed = _records.extended(query.encode(), options, checksums)
        with Call(self._settings, Deadline(timeout)) as call:
            call.start(msg.TensorStoreIDs.lookup, request)
            return _lookup.receive(call, query.columns, count, seed)

    def close(self) -> None:
        """Closes the idle connections. Running calls finish, and later ones raise ValueError."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
