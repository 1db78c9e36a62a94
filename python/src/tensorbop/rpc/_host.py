"""What the connections of a server share: its handlers, its limits, and who may call."""

import asyncio
import hashlib
import hmac
import logging
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._errors import Code, Error
from ..wire import Decoder
from ._context import Context
from ._methods import Method, Service

log = logging.getLogger("tensorbop.rpc")

Check = Callable[[Context], Awaitable[None]]

# The ids up to this one are those of discovery, batches and futures.
_LAST_FEATURE = 4


class Route(NamedTuple):
    method: Method[Any, Any]
    handler: Callable[[Any, Context], Any]


@dataclass(kw_only=True)
class Host:
    max_message_size: float
    max_metadata_size: float
    max_calls: float
    stall_timeout: float
    idle_timeout: float
    write_timeout: float
    decoder: Decoder | None
    checks: list[Check]
    routes: dict[int, Route] = field(default_factory=dict)
    # The calls that have been let in, until their handlers return.
    running: set[Context] = field(default_factory=set)
    handlers: set[asyncio.Task[None]] = field(default_factory=set)
    stopping: asyncio.Event = field(default_factory=asyncio.Event)

    def add(self, service: Service) -> None:
        if not isinstance(service, Service):
            raise TypeError(f"{service!r} is not an instance of a generated server class")
        # Each base is asked, as a class may implement several services.
        for base in type(service).__mro__:
            for name, method in vars(base).get("_methods", {}).items():
                if other := self.routes.get(method.id):
                    raise ValueError(f"{method} has the id of {other.method}, which is already served")
                self.routes[method.id] = Route(method, getattr(service, name))

    def route(self, method: int | None) -> Route:
        if method is None:
            raise Error("the call header names no method", Code.INVALID_ARGUMENT)
        if route := self.routes.get(method):
            return route
        if method <= _LAST_FEATURE:
            raise Error("a Python server has no discovery, batches or futures", Code.UNIMPLEMENTED)
        raise Error(f"no method has the id {method:#010x}", Code.NOT_FOUND, reasons=["rpc.no-method"])


def check_token(identities: Mapping[str, str]) -> Check:
    """Returns a check of the call's bearer token, whose time does not depend on the tokens."""
    if not isinstance(identities, Mapping):
        raise TypeError('tokens must map each token to an identity, such as {"secret": "trainer"}')
    if not identities or "" in identities:
        raise ValueError("tokens is empty or has an empty token; leave it out to let anyone call")
    known = [(_digest(token), identity) for token, identity in identities.items()]

    async def check(context: Context) -> None:
        scheme, _, token = context.metadata.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            raise Error("the call has no bearer token", Code.UNAUTHENTICATED)
        given = _digest(token)
        if not (matches := [identity for digest, identity in known if hmac.compare_digest(digest, given)]):
            raise Error("the bearer token is not known", Code.UNAUTHENTICATED)
        context.identity = matches[0] or context.identity

    return check


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="surrogateescape")).digest()
