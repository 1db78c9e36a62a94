"""The base of every record, and the settings for decoding one."""

import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from io import BytesIO
from mmap import mmap
from typing import Any, ClassVar, Self, TypeVar

from .._dtypes import Array
from . import _walk
from ._errors import EncodeError, refusal
from ._values import Bytes

T = TypeVar("T")

Input = bytes | memoryview

MAX_RECORD_SIZE = 2**32 - 1
_MAX_EXTRA_FRAMES = 1 << 17


@dataclass(frozen=True, kw_only=True, slots=True)
class Decoder:
    """The settings for decoding. The limits and their defaults are those of Go's `wire.Decoder`.

    Attributes:
        max_size: The most bytes of input.
        max_memory: The most bytes of decoded values, counted as Go lays them out. The default is 16 MiB
            plus 32 for each byte of input.
        max_count: The most elements of one array or map that is not a view.
        max_empty_count: The most array elements that take no bytes, in one record.
        max_depth: How deeply messages and unions may nest.
        align: Copies each numeric array that does not start at a multiple of its element's size.
        check_utf8: Refuses a string that is not UTF-8. Without it, such bytes become the lone surrogates
            of "surrogateescape", and are encoded as they were.
    """

    max_size: int | None = None
    max_memory: int | None = None
    max_count: int = 1 << 26
    max_empty_count: int = 1 << 20
    max_depth: int = 1000
    align: bool = False
    check_utf8: bool = False

    def __post_init__(self) -> None:
        for name in ("max_size", "max_memory", "max_count", "max_empty_count", "max_depth"):
            if (limit := getattr(self, name)) is not None and limit < 1:
                raise ValueError(f"{name} must be positive, not {limit}")


class State:
    """What one decoding has used of its limits."""

    __slots__ = ("decoder", "empties", "errors", "max_memory", "memory")

    def __init__(self, decoder: Decoder, size: int) -> None:
        self.decoder = decoder
        self.errors = "strict" if decoder.check_utf8 else "surrogateescape"
        self.max_memory = decoder.max_memory or (16 << 20) + 32 * size
        self.memory = self.empties = 0

    def charge(self, n: int, size: int, field: str, at: int) -> None:
        """Counts n values of some size."""
        self.memory += n * size
        if n > self.decoder.max_count:
            raise over_limit(field, at, "max_count", self.decoder.max_count, "elements")
        if self.memory > self.max_memory:
            raise over_limit(field, at, "max_memory", self.max_memory, "bytes of decoded values")

    def charge_empties(self, n: int, field: str, at: int) -> None:
        """Counts n array elements that take no bytes."""
        self.empties += n
        if self.empties > (most := self.decoder.max_empty_count):
            raise over_limit(field, at, "max_empty_count", most, "empty structs in arrays")


def over_limit(field: str, at: int, name: str, most: int, unit: str) -> Exception:
    return refusal("limit", field, at, f"more than {most} {unit}; raise Decoder.{name}")


class _Uncharged(State):
    """The State of a record that cannot reach the default limits, which all such decodings share."""

    __slots__ = ()

    def charge(self, n: int, size: int, field: str, at: int) -> None:
        pass


_DEFAULTS = Decoder()
_UNCHARGED = _Uncharged(_DEFAULTS, 0)


class Record(_walk.Holder):
    """A struct, a message or a union. Records are equal if their types and their values are."""

    __slots__ = ()

    BEBOP_NAME: ClassVar[str]
    """The type's full name in its schema."""

    _charges: ClassVar[bool] = True  # whether input of at most max_count bytes can reach a default limit

    @classmethod
    def decode(cls, data: Bytes | mmap | Array, decoder: Decoder | None = None) -> Self:
        """Returns the record that fills `data`, or raises `DecodeError`. Its arrays are views of `data`."""
        b = data if type(data) is bytes else _flat(data)
        end = len(b)
        if decoder is None:
            decoder = _DEFAULTS
            state = State(decoder, end) if cls._charges or end > decoder.max_count else _UNCHARGED
        elif decoder.max_size is not None and end > decoder.max_size:
            raise over_limit(cls.BEBOP_NAME, 0, "max_size", decoder.max_size, "bytes of input")
        else:
            state = State(decoder, end)
        try:
            value, at = cls._read(b, 0, end, state, decoder.max_depth)
        except RecursionError:
            value, at = cls._read_deep(b, decoder)
        if at != end:
            raise refusal(
                "invalid", cls.BEBOP_NAME, at, f"the record ends here, but the input has {end} bytes"
            )
        if decoder.align:
            _walk.align(value)
        record: Self = value
        return record

    @classmethod
    def _read_deep(cls, b: Input, decoder: Decoder) -> tuple[Any, int]:
        try:
            return _with_deep_stack(
                lambda: cls._read(b, 0, len(b), State(decoder, len(b)), decoder.max_depth)
            )
        except RecursionError:
            problem = f"the record nests deeper than {_MAX_EXTRA_FRAMES} calls can follow"
            raise refusal("limit", cls.BEBOP_NAME, 0, problem) from None

    def encode(self) -> bytes:
        """Returns the record's bytes, or raises `EncodeError`."""
        out = BytesIO()
        try:
            self._write(out)
        except RecursionError:
            out = self._write_deep()
        if out.tell() > MAX_RECORD_SIZE:
            raise too_large(self.BEBOP_NAME, out.tell())
        return out.getvalue()

    def _write_deep(self) -> BytesIO:
        def write() -> BytesIO:
            self._write(out := BytesIO())
            return out

        if not _walk.contains_itself(self):
            try:
                return _with_deep_stack(write)
            except RecursionError:
                pass
        raise EncodeError(f"{self.BEBOP_NAME}: the record contains itself, or nests too deeply") from None

    @staticmethod
    def _read(b: Input, at: int, end: int, s: State, depth: int) -> tuple[Any, int]:
        """Returns the record at an offset, and where it ends, which is not after `end`."""
        raise NotImplementedError

    def _write(self, out: BytesIO) -> None:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return _walk.equal(self, other)

    def __repr__(self) -> str:
        fields = ((name, getattr(self, name)) for name in _walk.fields(self))
        shown = (f"{k}={bytes(v) if isinstance(v, memoryview) else v!r}" for k, v in fields if v is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        return None, {name: _walk.without_memoryviews(getattr(self, name)) for name in _walk.fields(self)}


def too_large(field: str, size: int) -> EncodeError:
    return EncodeError(f"{field}: it takes {size} bytes and the format allows {MAX_RECORD_SIZE}; split it")


def _flat(data: Any) -> memoryview:  # noqa: ANN401 - Python 3.11 has no type for a buffer
    view = memoryview(data)
    return view.cast("B") if view.nbytes else memoryview(b"")


_deep_stack = threading.RLock()


def _with_deep_stack(call: Callable[[], T]) -> T:
    """Runs generated code that has reached the recursion limit again, with the limit raised meanwhile.

    The default limit is below the nesting that Go accepts. Calls between Python functions use no C stack.
    """
    with _deep_stack:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(limit + _MAX_EXTRA_FRAMES)
        try:
            return call()
        finally:
            sys.setrecursionlimit(limit)
