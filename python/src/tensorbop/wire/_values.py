"""The types of byte arrays, enums and unknown branches."""

import enum
from dataclasses import dataclass
from typing import Any, Self

Bytes = bytes | bytearray | memoryview

# Values that are not members are remembered, up to this many in a class: a peer chooses them.
_MAX_REMEMBERED = 1024


class Enum(enum.IntEnum):
    """An enum that keeps a value which its schema does not name. Such a value's `name` is its number."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        if not isinstance(value, int):
            return None
        member = int.__new__(cls, value)
        member._name_, member._value_ = str(value), value
        if len(cls._value2member_map_) < _MAX_REMEMBERED:
            cls._value2member_map_[value] = member
        return member

    def __reduce_ex__(self, protocol: object) -> tuple[type[Self], tuple[int]]:
        return type(self), (self._value_,)


class Flags(enum.IntFlag):
    """An enum of bits, which keeps those that its schema does not name. It is never negative."""

    @classmethod
    def _missing_(cls, value: object) -> Any:  # noqa: ANN401 - as in the base class
        member = super()._missing_(value)
        if len(cls._value2member_map_) > _MAX_REMEMBERED + len(cls._member_map_):
            cls._value2member_map_.pop(value, None)
        return member


@dataclass(slots=True)
class UnknownBranch:
    """A union's branch from a newer schema. It is written back unchanged."""

    discriminator: int
    data: Bytes

    def __reduce__(self) -> tuple[type[Self], tuple[int, bytes]]:
        return type(self), (self.discriminator, bytes(self.data))
