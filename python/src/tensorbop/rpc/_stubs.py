"""The types that generated service stubs name."""

from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypedDict, TypeVar, Unpack

from .._errors import Code, Error
from ..wire import Record

Req = TypeVar("Req", bound=Record)
Res = TypeVar("Res", bound=Record)

Requests = Iterable[Req] | AsyncIterable[Req]
Stream = Iterator
AsyncStream = AsyncIterator


@dataclass(frozen=True)
class Method(Generic[Req, Res]):
    """A method of a service: its names, its id on the wire, and its records."""

    service: str
    name: str
    id: int
    request: type[Req]
    response: type[Res]


class UnaryMethod(Method[Req, Res]):
    """One request, one response."""


class ServerStreamMethod(Method[Req, Res]):
    """One request, a stream of responses."""


class ClientStreamMethod(Method[Req, Res]):
    """A stream of requests, one response."""


class DuplexMethod(Method[Req, Res]):
    """A stream each way."""


class CallOptions(TypedDict, total=False):
    """The keyword arguments of every call."""

    timeout: float | None
    metadata: Mapping[str, str] | None
    cursor: int


class Channel(Protocol):
    """Carries the calls of a blocking client."""

    def unary(self, method: UnaryMethod[Req, Res], request: Req, **options: Unpack[CallOptions]) -> Res: ...

    def server_stream(
        self, method: ServerStreamMethod[Req, Res], request: Req, **options: Unpack[CallOptions]
    ) -> Stream[Res]: ...

    def client_stream(
        self, method: ClientStreamMethod[Req, Res], requests: Iterable[Req], **options: Unpack[CallOptions]
    ) -> Res: ...

    def duplex(
        self, method: DuplexMethod[Req, Res], requests: Iterable[Req], **options: Unpack[CallOptions]
    ) -> Stream[Res]: ...


class AsyncChannel(Protocol):
    """Carries the calls of an asyncio client."""

    async def unary(
        self, method: UnaryMethod[Req, Res], request: Req, **options: Unpack[CallOptions]
    ) -> Res: ...

    def server_stream(
        self, method: ServerStreamMethod[Req, Res], request: Req, **options: Unpack[CallOptions]
    ) -> AsyncStream[Res]: ...

    async def client_stream(
        self, method: ClientStreamMethod[Req, Res], requests: Requests[Req], **options: Unpack[CallOptions]
    ) -> Res: ...

    def duplex(
        self, method: DuplexMethod[Req, Res], requests: Requests[Req], **options: Unpack[CallOptions]
    ) -> AsyncStream[Res]: ...


class Context(Protocol):
    """What a handler knows of its call."""

    metadata: Mapping[str, str]


class Service:
    """The base of each generated server."""

    _methods: ClassVar[Mapping[str, Method[Any, Any]]] = {}


def unimplemented(method: Method[Any, Any]) -> Error:
    """Returns the error of a handler that a server has not overridden."""
    return Error(f"{method.service}.{method.name} is not implemented", Code.UNIMPLEMENTED)
