"""Calls and serves the services that `tensorbop build --python_out` generates.

A generated client takes a `Channel`, or an `AsyncChannel` for asyncio. A `Server` serves subclasses of
the generated servers, whose handlers get a `Context`. A call that fails raises a `tensorbop.Error`.
"""

from ._channels import AsyncChannel, Channel
from ._context import Context
from ._methods import (
    ClientStreamMethod,
    DuplexMethod,
    Method,
    Requests,
    ServerStreamMethod,
    Service,
    UnaryMethod,
    unimplemented,
)
from ._options import CallOptions, Canceller
from ._server import Server
from ._streams import AsyncStream, Stream

__all__ = [
    "AsyncChannel",
    "AsyncStream",
    "CallOptions",
    "Canceller",
    "Channel",
    "ClientStreamMethod",
    "Context",
    "DuplexMethod",
    "Method",
    "Requests",
    "Server",
    "ServerStreamMethod",
    "Service",
    "Stream",
    "UnaryMethod",
    "unimplemented",
]
