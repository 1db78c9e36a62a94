"""The public names and signatures, against their record. Run this file to add new ones to it."""

import enum
import inspect
from collections import ChainMap
from collections.abc import Callable, Iterator
from pathlib import Path

import tensorbop
import tensorbop.rpc
import tensorbop.wire
import tensorbop.wire.codec

RECORD = Path(__file__).resolve().parents[2] / "api/python.txt"
# Special methods that a caller relies on, and that no listed base class implies.
SPECIAL = {"__aenter__", "__aexit__", "__enter__", "__exit__", "__reduce__"}
# Classes whose constructors are not for callers.
MADE_BY_THE_PACKAGE = {"tensorbop.rpc.AsyncStream", "tensorbop.rpc.Context", "tensorbop.rpc.Stream"}


def function(name: str, value: Callable[..., object]) -> Iterator[str]:
    """Yields a line for each parameter, so that a new optional one changes no other line.

    Annotations are left out: their text depends on the versions of Python and numpy.
    """
    parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
    required = [p.name for p in parameters if p.default is p.empty]
    yield f"{name}({', '.join(required)})"
    for position, p in enumerate(parameters, 1):
        place = "keyword" if p.kind == p.KEYWORD_ONLY else f"argument {position}"
        yield f"{name} {place} {p.replace(annotation=p.empty)}"


def members(name: str, cls: type) -> Iterator[str]:
    yield f"{name} class"
    for base in cls.__mro__[1:]:
        if base in (dict, tuple, int, KeyError, Exception, tensorbop.Error) or base.__name__ == "Mapping":
            yield f"{name} subclasses {base.__name__}"
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
        return
    if issubclass(cls, tuple):
        yield f"{name} unpacks as {', '.join(cls._fields)}"
    if issubclass(cls, tensorbop.Error):
        yield f"{name} has the code {cls.code.name}"
    yield from (f"{name}.{field} attribute" for field in inspect.get_annotations(cls) if field[0] != "_")
    hidden = [
        base for base in cls.__mro__[1:] if base.__name__[0] == "_" and "tensorbop.rpc" in base.__module__
    ]
    for member, value in ChainMap(*map(vars, (cls, *hidden))).items():
        if member in SPECIAL:
            yield f"{name}.{member}"
        elif member == "__init__" and name in MADE_BY_THE_PACKAGE:
            continue
        elif member == "__init__":
            yield from function(name, value)
        elif member[0] != "_" and inspect.isfunction(value):
            yield from function(f"{name}.{member}", value)
        elif member[0] != "_" and isinstance(value, classmethod):
            yield from function(f"{name}.{member}", getattr(cls, member))
        elif member[0] != "_" and isinstance(value, property):
            yield f"{name}.{member} attribute"


def present() -> set[str]:
    lines: set[str] = set()
    for module in (tensorbop, tensorbop.rpc, tensorbop.wire):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value) or inspect.isfunction(value):
                lines.update((members if inspect.isclass(value) else function)(path, value))
            else:
                lines.add(path)
    lines.update(f"tensorbop.wire.codec.{name}" for name in tensorbop.wire.codec.__all__)
    return lines


def recorded() -> set[str]:
    return set(RECORD.read_text(encoding="utf-8").splitlines())


def test_nothing_recorded_is_removed_or_changed() -> None:
    assert recorded() - present() == set()


def test_everything_is_recorded() -> None:
    assert present() - recorded() == set(), "record these with: python python/tests/test_api.py"
    public = {name for name in vars(tensorbop) if name[0] != "_"}
    assert sorted(public - {"rpc", "wire"}) == sorted(tensorbop.__all__)


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | present())), encoding="utf-8")
