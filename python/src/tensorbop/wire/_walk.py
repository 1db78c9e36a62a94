"""Walks over the values in a record. They use no recursion between records, which may nest deeply."""
# ruff: noqa: ANN401 - a field may hold anything

import dataclasses
from typing import Any

import numpy as np

from ._batch import Batch


class Holder:
    """A dataclass of generated code: a record, or a union's branch that holds one."""

    __slots__ = ()


def equal(first: object, second: object) -> bool:
    pairs: list[tuple[Any, Any]] = [(first, second)]
    seen = set()
    while pairs:
        a, b = pairs.pop()
        if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
            if not np.array_equal(_as_numbers(a), _as_numbers(b)):
                return False
        elif _is_composite(a) and type(a) is type(b):
            if isinstance(a, dict):
                if a.keys() != b.keys():
                    return False
                pairs += ((value, b[key]) for key, value in a.items())
            elif (id(a), id(b)) not in seen:
                seen.add((id(a), id(b)))
                if len(left := _parts(a)) != len(right := _parts(b)):
                    return False
                pairs += zip(left, right, strict=True)
        elif a != b:
            return False
    return True


def fields(value: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(value))


def _is_composite(value: object) -> bool:
    return isinstance(value, Holder | list | tuple | dict | Batch)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Holder):
        return [getattr(value, name) for name in fields(value)]
    return list(value.values() if isinstance(value, dict) else value)


def _as_numbers(value: Any) -> Any:
    return memoryview(value) if isinstance(value, bytes) else value


def without_memoryviews(value: object) -> object:
    """Returns a field's value in a form that can be pickled."""
    if isinstance(value, list):
        return [without_memoryviews(element) for element in value]
    if isinstance(value, dict):
        return {key: without_memoryviews(element) for key, element in value.items()}
    return bytes(value) if isinstance(value, memoryview) else value


def contains_itself(record: Holder) -> bool:
    path, done = {id(record)}, set()
    stack: list[tuple[object, list[Any]]] = [(record, _parts(record))]
    while stack:
        holder, parts = stack[-1]
        if not parts:
            stack.pop()
            path.remove(id(holder))
            done.add(id(holder))
        elif _is_composite(part := parts.pop()) and id(part) not in done:
            if id(part) in path:
                return True
            path.add(id(part))
            stack.append((part, _parts(part)))
    return False


def align(record: Holder) -> None:
    """Replaces each misaligned array in a decoded record by a copy."""

    def aligned(value: object) -> object:
        if isinstance(value, np.ndarray):
            return value if value.flags.aligned else value.copy()
        if isinstance(value, Holder | list | dict | Batch) and id(value) not in seen:
            seen.add(id(value))  # empty structs are shared
            holders.append(value)
        return value

    holders: list[Any] = [record]
    seen: set[int] = set()
    while holders:
        holder = holders.pop()
        if isinstance(holder, list):
            holder[:] = map(aligned, holder)
        elif isinstance(holder, dict):
            holder.update({key: aligned(value) for key, value in holder.items()})
        elif isinstance(holder, Batch):
            holders += holder
        else:
            for name in fields(holder):
                setattr(holder, name, aligned(getattr(holder, name)))
