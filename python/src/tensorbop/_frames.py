"""The frames of the RPC protocol, which docs/rpc.md specifies."""

import struct

# The payload's size, the flags, and the stream id.
FRAME = struct.Struct("<IBI")
END_STREAM, ERROR, COMPRESSED, TRAILER, CURSOR = 1, 2, 4, 8, 16
# The frame that ends a stream, and also the whole request and the whole answer of a ping.
END = FRAME.pack(0, END_STREAM, 0)

PING_METHOD = 254
# The metadata by which a server promises that no handler saw the call.
NOT_RUN = "bebop-not-run"
# The metadata that lists the reasons of an error.
REASONS = "bebop-reason"


def is_sound(flags: int, stream: int) -> bool:
    """Reports whether a frame follows the rules, on a connection that is not multiplexed."""
    final = flags & (ERROR | TRAILER)
    return not stream and (not final or (final != ERROR | TRAILER and bool(flags & END_STREAM)))
