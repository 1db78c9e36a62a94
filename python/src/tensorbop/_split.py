"""Splits a batch of keys by partition, and puts the answers together again."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _keys
from ._errors import CorruptError
from ._partition import partition_of, partitions_of
from ._types import Columns, Key, key_list

Batch = list[Key] | NDArray[np.integer[Any]]
Positions = NDArray[np.intp]


def batch_of(keys: Iterable[Key]) -> Batch:
    """Returns keys in a form that can be read more than once."""
    if isinstance(keys, np.ndarray) and keys.ndim == 1 and keys.dtype.kind in "iu":
        return keys
    return key_list(keys)


def partitions(keys: Batch, kind: str, total: int, fallback: int) -> Positions:
    """Returns each key's partition. A key of the wrong kind goes to `fallback`, whose holder refuses it."""
    if isinstance(keys, np.ndarray):
        return partitions_of(keys, total) if kind.endswith("int64") else np.full(len(keys), fallback, np.intp)
    encoded = (_keys.encode(kind, key) for key in keys)
    return np.array([fallback if data is None else partition_of(data, total) for data in encoded], np.intp)


def pick(keys: Batch, positions: Positions) -> Batch:
    return keys[positions] if isinstance(keys, np.ndarray) else [keys[at] for at in positions.tolist()]


def merge(count: int, answers: list[tuple[Positions, Columns]]) -> Columns:
    """Returns the columns of a batch, given one or more answers for some of its positions."""
    first, result = answers[0][1], Columns()
    result.update({name: np.zeros((count, *rows.shape[1:]), rows.dtype) for name, rows in first.items()})
    result.found, result.nulls = (
        np.zeros(count, np.bool_),
        {name: np.zeros(count, np.bool_) for name in first},
    )
    for positions, answer in answers:
        if _layout(answer) != _layout(first):
            raise CorruptError("two partitions of one build differ in their columns")
        result.found[positions] = answer.found
        for name, rows in answer.items():
            result[name][positions], result.nulls[name][positions] = rows, answer.nulls[name]
    return result


def _layout(answer: Columns) -> dict[str, object]:
    return {name: (rows.dtype, rows.shape[1:]) for name, rows in answer.items()}
