"""The TensorStore's methods, and the records that List and Pull share."""

from collections.abc import Iterable

from numpy.typing import DTypeLike
from xxhash import xxh3_64_intdigest as h64

from . import _bebop, _dtypes
from ._types import Listing, Selection, TensorInfo, unsigned

LIST = 0xE453D4C6
PULL = 0x44147F8A
GATHER = 0xBFD074E7
LOOKUP = 0x5E9E8176
PARTITIONS = 0x08732806

Tensors = str | Selection | Iterable[str | Selection]


def text(value: str | None) -> bytes | None:
    return None if value is None else _bebop.string(value)


def number(value: int | None, what: str, bits: int) -> bytes | None:
    return None if value is None else unsigned(value, what, bits).to_bytes(bits // 8, "little")


def flag(value: bool) -> bytes | None:
    return _bebop.TRUE if value else None


def dtype_name(dtype: DTypeLike | None) -> bytes | None:
    return None if dtype is None else _bebop.string(_dtypes.name_of(dtype))


def choice(tensors: Tensors | None, match: str | None, dtype: DTypeLike | None) -> dict[int, bytes | None]:
    """Returns the fields that a ListRequest and a PullRequest start with."""
    if tensors is None and match is None:
        return {2: dtype_name(dtype)}
    chosen = [tensors] if isinstance(tensors, str | Selection) else [] if tensors is None else list(tensors)
    if match is not None:
        chosen.append(Selection(match=match))
    if not chosen:
        # The server would take that to mean everything.
        raise ValueError("the list of tensors is empty; leave it out to choose them all")
    return {1: _bebop.array([_selection(one) for one in chosen]), 2: dtype_name(dtype)}


def _selection(chosen: str | Selection) -> bytes:
    if isinstance(chosen, str):
        chosen = Selection(chosen)
    return _bebop.message(
        {
            1: text(chosen.name),
            2: text(chosen.match),
            3: number(chosen.dim, "dim", 32),
            4: number(chosen.start, "start", 64),
            5: number(chosen.stop, "stop", 64),
            6: number(chosen.rank, "rank", 32),
            7: number(chosen.ranks, "ranks", 32),
        }
    )


def is_sound_listing(data: bytes, choice: dict[int, bytes | None]) -> bool:
    """Reports whether a Listing starts with its length and the right checksum for the request."""
    head = _bebop.u32(max(len(data) - 4, 0)) + b"\1"
    return data.startswith(head + _bebop.u64(h64(data[len(head) + 8 :], h64(_bebop.message(choice)))))


def decode_listing(data: bytes, url: str) -> Listing:
    reader = _bebop.Reader(data, f"{url}: the listing")
    tensors: dict[str, TensorInfo] = {}

    def read_tensor() -> None:
        fields = reader.message(
            {
                1: reader.string,
                2: reader.string,
                3: reader.shape,
                4: reader.string,
                5: reader.u64,
                6: reader.u64,
                7: reader.u8,
                8: reader.u32,
            }
        )
        name, dtype, shape = fields.get(1, ""), fields.get(2, ""), fields.get(3, ())
        if name in tensors:
            raise reader.fail(f"two tensors are called {name!r}")
        size = _dtypes.size_of(dtype, shape, f"{url}: tensor {name!r}")
        tensors[name] = TensorInfo(
            name,
            dtype,
            shape,
            size,
            fields.get(4),
            fields.get(5, 0),
            fields.get(6, 0),
            bool(fields.get(7)),
            fields.get(8, 0),
        )

    fields = reader.message(
        {1: reader.u64, 2: lambda: reader.array(read_tensor), 3: reader.string_map, 4: reader.string}
    )
    reader.finish()
    return Listing(tensors, fields.get(3, {}), fields.get(4))
