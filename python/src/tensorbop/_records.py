"""Turns arguments into the TensorStore's records, and its listings into the package's."""

import struct
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray
from xxhash import xxh3_64_intdigest as h64

from . import _dtypes
from ._errors import CorruptError
from ._messages import tensorstore_bop as msg
from ._types import Listing, Selection, TensorInfo, unsigned
from .wire import DecodeError, Decoder, Record

R = TypeVar("R", bound=Record)

Tensors = str | Selection | Iterable[str | Selection]

# A Listing's length, and the tag and value of its checksum.
_LISTING_HEAD = struct.Struct("<IBQ")
_DECODER = Decoder(check_utf8=True)


def decode(record: type[R], data: bytes, url: str, what: str) -> R:
    try:
        return record.decode(data, _DECODER)
    except DecodeError as error:
        raise CorruptError(f"{url}: {what} is malformed: {error.detail}") from None


def seed(request: Record) -> int:
    """Returns the hash of a request's leading fields, with which the checksum of its reply starts."""
    return h64(request.encode())


def extended(query: bytes, options: Record, checksums: bool) -> tuple[bytes, int | None]:
    """Adds later fields to an encoded request, and returns its `seed` too if they ask for checksums."""
    body = query[4:-1] + options.encode()[4:]
    return len(body).to_bytes(4, "little") + body, h64(query) if checksums else None


def number(value: int | None, what: str, bits: int) -> int | None:
    return None if value is None else unsigned(value, what, bits)


def flag(value: bool) -> bool | None:
    """Leaves out a field that is false."""
    return True if value else None


def dtype_name(dtype: DTypeLike | None) -> str | None:
    return None if dtype is None else _dtypes.name_of(dtype)


def integers(values: NDArray[np.integer[Any]] | None) -> list[int]:
    return [] if values is None else values.tolist()


def choice(tensors: Tensors | None, match: str | None, dtype: DTypeLike | None) -> msg.PullRequest:
    """Returns a request of only the fields that List and Pull share, and that their checksums cover."""
    if tensors is None and match is None:
        return msg.PullRequest(dtype=dtype_name(dtype))
    chosen = [tensors] if isinstance(tensors, str | Selection) else [] if tensors is None else list(tensors)
    if match is not None:
        chosen.append(Selection(match=match))
    if not chosen:
        # The server would take that to mean everything.
        raise ValueError("the list of tensors is empty; leave it out to choose them all")
    return msg.PullRequest(tensors=[_selection(one) for one in chosen], dtype=dtype_name(dtype))


def _selection(chosen: str | Selection) -> msg.Selection:
    if isinstance(chosen, str):
        return msg.Selection(name=chosen)
    return msg.Selection(
        name=chosen.name,
        match=chosen.match,
        dim=number(chosen.dim, "dim", 32),
        start=number(chosen.start, "start", 64),
        stop=number(chosen.stop, "stop", 64),
        rank=number(chosen.rank, "rank", 32),
        ranks=number(chosen.ranks, "ranks", 32),
    )


def is_sound_listing(data: bytes, choice: msg.PullRequest) -> bool:
    """Reports whether a Listing starts with its length and the right checksum for the request."""
    checksum = h64(data[_LISTING_HEAD.size :], seed(choice))
    return data.startswith(_LISTING_HEAD.pack(max(len(data) - 4, 0), 1, checksum))


def listing_of(listing: msg.Listing, url: str) -> Listing:
    tensors: dict[str, TensorInfo] = {}
    for info in listing.tensors or ():
        name, dtype, shape = info.name or "", info.dtype or "", tuple(integers(info.shape))
        if name in tensors:
            raise CorruptError(f"{url}: the listing is malformed: two tensors are called {name!r}")
        tensors[name] = TensorInfo(
            name,
            dtype,
            shape,
            _dtypes.size_of(dtype, shape, f"{url}: tensor {name!r}"),
            info.keys,
            info.first_row or 0,
            info.keyless_rows or 0,
            bool(info.nulls),
            info.key_group or 0,
        )
    return Listing(tensors, listing.metadata or {}, listing.version)
