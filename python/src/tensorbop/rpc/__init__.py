"""What the clients and servers that `tensorbop build --python_out` generates are built on."""

from ._stubs import (
    AsyncChannel,
    AsyncStream,
    CallOptions,
    Channel,
    ClientStreamMethod,
    Context,
    DuplexMethod,
    Method,
    Requests,
    ServerStreamMethod,
    Service,
    Stream,
    UnaryMethod,
    unimplemented,
)

__all__ = [
    "AsyncChannel",
    "AsyncStream",
    "CallOptions",
    "Channel",
    "ClientStreamMethod",
    "Context",
    "DuplexMethod",
    "Method",
    "Requests",
    "ServerStreamMethod",
    "Service",
    "Stream",
    "UnaryMethod",
    "unimplemented",
]
