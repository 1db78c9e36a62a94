"""As much of Bebop's encoding as the stored formats use."""

import struct
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from ._errors import CorruptError

T = TypeVar("T")

u32 = struct.Struct("<I").pack
u64 = struct.Struct("<Q").pack
TRUE = b"\1"


def string(text: str) -> bytes:
    data = text.encode()
    return u32(len(data)) + data + b"\0"


def array(elements: Collection[bytes]) -> bytes:
    return u32(len(elements)) + b"".join(elements)


def string_map(entries: Mapping[str, str]) -> bytes:
    return array([string(key) + string(value) for key, value in entries.items()])


def message(fields: Mapping[int, bytes | None]) -> bytes:
    """Encodes a message from its encoded fields, by ascending tag. None is an absent field."""
    body = b"".join([bytes((tag,)) + value for tag, value in fields.items() if value is not None])
    return u32(len(body) + 1) + body + b"\0"


class Reader:
    """Decodes values in order. Malformed bytes raise a CorruptError that starts with `what`."""

    def __init__(self, data: bytes, what: str) -> None:
        self._data = data
        self._what = what
        self._at = 0
        self._end = len(data)

    def fail(self, problem: str) -> CorruptError:
        return CorruptError(f"{self._what} is malformed at byte {self._at}: {problem}")

    def take(self, size: int) -> bytes:
        self._need(size)
        self._at += size
        return self._data[self._at - size : self._at]

    def _need(self, size: int) -> None:
        if size > self._end - self._at:
            raise self.fail(f"{size} bytes are due, and {self._end - self._at} are left")

    def u8(self) -> int:
        return self.take(1)[0]

    def u32(self) -> int:
        return int.from_bytes(self.take(4), "little")

    def u64(self) -> int:
        return int.from_bytes(self.take(8), "little")

    def i64(self) -> int:
        return int.from_bytes(self.take(8), "little", signed=True)

    def blob(self) -> bytes:
        return self.take(self.u32())

    def string(self, errors: str = "strict") -> str:
        data = self.blob()
        if self.u8():
            raise self.fail("a string does not end in a zero byte")
        try:
            return data.decode(errors=errors)
        except UnicodeDecodeError:
            raise self.fail(f"the string {data[:64]!r} is not UTF-8") from None

    def array(self, element: Callable[[], T]) -> list[T]:
        count = self.u32()
        self._need(count)
        return [element() for _ in range(count)]

    def shape(self) -> tuple[int, ...]:
        return tuple(self.array(self.i64))

    def string_map(self) -> dict[str, str]:
        return dict(self.array(lambda: (self.string(), self.string())))

    def message(self, fields: Mapping[int, Callable[[], Any]]) -> dict[int, Any]:
        """Returns a message's values by tag, up to the first tag that `fields` lacks."""
        size = self.u32()
        self._need(size)
        if not size:
            raise self.fail("a message has no end marker")
        if self._data[self._at + size - 1]:
            raise self.fail(
                "a message does not end in a zero byte; it is damaged, or was written by Bebop"
                " 2026.0.0-alpha.4 or later, whose messages have another layout"
            )
        outer, self._end = self._end, self._at + size
        values = {}
        while (tag := self.u8()) in fields:
            values[tag] = fields[tag]()
        self._at, self._end = self._end, outer
        return values

    def finish(self) -> None:
        if self._at != self._end:
            raise self.fail(f"{self._end - self._at} bytes follow its end")
