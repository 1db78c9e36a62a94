"""Notices a TCP peer that has vanished without a reset.

Only the peer's kernel has to answer, so a slow handler is never taken for a dead machine.
"""

import contextlib
import socket
import struct
import sys
import time
from typing import NamedTuple

# Seconds without an acknowledgement after which a peer counts as gone.
LIMIT = 10

# The fields of _Counters in Linux's struct tcp_info.
_TCP_INFO = struct.Struct("=3xB20xI16xI4xII60xQQ16xI")
_TCP_RTO_MAX_MS = 44
# The kernel's times are no coarser than so many seconds.
_TICK = 0.02


def enable(sock: socket.socket) -> None:
    """Has the kernel probe a quiet connection, and end it after LIMIT seconds without an answer."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    idle = max(LIMIT * 2 // 5, 1)
    # TCP_KEEPALIVE is macOS's name for TCP_KEEPIDLE.
    values = {"TCP_KEEPIDLE": idle, "TCP_KEEPALIVE": idle, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": LIMIT - idle}
    options = {getattr(socket, name): value for name, value in values.items() if hasattr(socket, name)}
    if sys.platform == "linux":
        # From Linux 6.15, this keeps the probes of a closed window from slowing to one in two minutes.
        options[_TCP_RTO_MAX_MS] = 2000
    for option, value in options.items():
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, option, value)


class _Counters(NamedTuple):
    """What Linux knows of a connection. Times are milliseconds ago."""

    probes: int
    unacknowledged: int
    last_data_sent: int
    last_data_received: int
    last_ack_received: int
    bytes_acknowledged: int
    bytes_received: int
    data_segments_received: int


def _counters(sock: socket.socket) -> _Counters | None:
    if sys.platform != "linux" or sock.family == socket.AF_UNIX:
        return None
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    return _Counters(*_TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0")))


def may_be_dead(sock: socket.socket) -> bool:
    """Reports whether the peer may not have received all that was sent."""
    counters = _counters(sock)
    return counters is None or counters.unacknowledged > 0


class Watch:
    """Follows one wait for a socket, on Linux.

    The kernel sends no keep-alive probe while it has data to send, and retransmits that for 15 minutes.
    TCP_USER_TIMEOUT would end that, but also a connection to a healthy server that reads slowly.
    """

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._last: _Counters | None = None
        self._looked_at = self._heard_at = 0.0
        self._repeating = False

    def is_dead(self) -> bool:
        """Reports whether the peer has owed an answer for LIMIT seconds."""
        if (now := _counters(self._socket)) is None:
            return False
        clock, last = time.monotonic(), self._last
        packet_at = clock - min(now.last_data_received, now.last_ack_received) / 1000
        stuck = last is not None and (
            (now.bytes_acknowledged, now.bytes_received) == (last.bytes_acknowledged, last.bytes_received)
        )
        if last is not None and stuck and now.data_segments_received != last.data_segments_received:
            # The peer repeats data that has arrived, so only its direction of the path works.
            self._repeating = True
        elif not stuck or not self._repeating or packet_at > self._looked_at + _TICK:
            self._heard_at, self._repeating = packet_at, False
        self._last, self._looked_at = now, clock
        silent = clock - self._heard_at
        # The latest probe or segment may still be on its way, so it does not count.
        data_owed = now.unacknowledged > 0 and 1 <= now.last_data_sent / 1000 < silent - _TICK
        return silent >= LIMIT and (now.probes >= 2 or data_owed or self._repeating)
