"""Timestamps and durations, which are finer and wider than those of `datetime`."""

from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

_NANOS = 1_000_000_000
_DAY_MILLIS = 86_400_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Timestamp(NamedTuple):
    """An instant since the Unix epoch, and how far its writer's zone is east of UTC."""

    seconds: int
    nanos: int = 0
    offset_millis: int = 0

    @classmethod
    def from_datetime(cls, moment: datetime) -> "Timestamp":
        """Converts a datetime. One without a zone is taken as local time."""
        if moment.utcoffset() is None:
            moment = moment.astimezone()
        seconds, rest = divmod(moment - _EPOCH, timedelta(seconds=1))
        offset = (moment.utcoffset() or timedelta()) // timedelta(milliseconds=1)
        return cls(seconds, rest.microseconds * 1000, offset)

    def to_datetime(self) -> datetime:
        """Returns the instant in its writer's zone, cut to microseconds. It must lie in years 1 to 9999."""
        moment = _EPOCH + timedelta(seconds=self.seconds, microseconds=self.nanos // 1000)
        if abs(self.offset_millis) == _DAY_MILLIS:  # no datetime has such a zone
            return moment
        return moment.astimezone(timezone(timedelta(milliseconds=self.offset_millis)))


class Duration(NamedTuple):
    """A span of time. `nanos` is less than a second, and never of the opposite sign to `seconds`."""

    seconds: int
    nanos: int = 0

    @classmethod
    def from_timedelta(cls, span: timedelta) -> "Duration":
        """Converts a timedelta."""
        seconds, rest = divmod(abs(span), timedelta(seconds=1))
        sign = -1 if span.days < 0 else 1
        return cls(sign * seconds, sign * rest.microseconds * 1000)

    def to_timedelta(self) -> timedelta:
        """Returns the span, cut to microseconds."""
        return timedelta(seconds=self.seconds, microseconds=int(self.nanos / 1000))


def timestamp_fault(nanos: int, offset_millis: int) -> str:
    if 0 <= nanos < _NANOS and abs(offset_millis) <= _DAY_MILLIS:
        return ""
    return "a timestamp's nanoseconds must be 0 to 999,999,999 and its offset within a day"


def duration_fault(seconds: int, nanos: int) -> str:
    if abs(nanos) < _NANOS and seconds * nanos >= 0:
        return ""
    return "a duration's nanoseconds must be less than a second and have the sign of its seconds"
