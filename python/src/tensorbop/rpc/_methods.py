"""The descriptions of methods and services that generated code is made of."""

from collections.abc import AsyncIterable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from .._errors import Code, Error
from ..wire import Record

Req = TypeVar("Req", bound=Record)
Res = TypeVar("Res", bound=Record)

Requests = Iterable[Req] | AsyncIterable[Req]


@dataclass(frozen=True)
class Method(Generic[Req, Res]):
    """A method of a service: its names, its id on the wire, and its records."""

    service: str
    name: str
    id: int
    request: type[Req]
    response: type[Res]

    def __str__(self) -> str:
        return f"/{self.service}/{self.name}"


class UnaryMethod(Method[Req, Res]):
    """One request, one response."""


class ServerStreamMethod(Method[Req, Res]):
    """One request, a stream of responses."""


class ClientStreamMethod(Method[Req, Res]):
    """A stream of requests, one response."""


class DuplexMethod(Method[Req, Res]):
    """A stream each way."""


class Service:
    """The base of each generated server."""

    _methods: ClassVar[Mapping[str, Method[Any, Any]]] = {}


def unimplemented(method: Method[Any, Any]) -> Error:
    """Returns the error of a handler that a server has not overridden."""
    return Error(f"{method.service}.{method.name} is not implemented", Code.UNIMPLEMENTED)


def encode(method: Method[Any, Any], value: object, due: type[Record]) -> bytes:
    """Encodes a request or a response. The peer could take another type's bytes for those that are due."""
    if not isinstance(value, due):
        raise TypeError(f"{method} needs a {due.__name__}, not {type(value).__name__}")
    return value.encode()
