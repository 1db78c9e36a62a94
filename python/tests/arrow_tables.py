"""Compares a table with what pyarrow reads."""

import subprocess
from decimal import Decimal

import numpy as np
import pyarrow as pa

import tensorbop

NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1, "days": 86400 * 10**9}


def run(command, *args):
    """Runs the command, which must succeed, and returns its warnings."""
    done = subprocess.run([command, *map(str, args)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


def refusal(command, *args):
    done = subprocess.run([command, *map(str, args)], capture_output=True, text=True)
    assert done.returncode == 1, done.stderr
    return done.stderr


def rows_of(path):
    """Returns the rows of a file or a folder of partitions as {column: {key: value}}, and the metadata."""
    columns = {}
    for file in map(tensorbop.open, sorted(path.iterdir()) if path.is_dir() else [path]):
        for name in file:
            values, nulls = file.with_nulls(name)
            if values.dtype.name == "bfloat16":
                values = values.astype(np.float32)
            rows = [None if null else value for value, null in zip(values.tolist(), nulls, strict=True)]
            columns.setdefault(name, {}).update(zip(file.row_keys(name), rows, strict=True))
    metadata = file.listing.metadata
    return columns, {name: text for name, text in metadata.items() if not name.startswith("tensorbop.")}


def _plain(value):
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, Decimal):
        return int(value) if value.as_tuple().exponent == 0 else float(value)
    return value


def _expected(column, unit):
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if isinstance(column.type, pa.FixedShapeTensorType):
        return [row.to_numpy().tolist() if row.is_valid else None for row in column]
    if not pa.types.is_temporal(column.type):
        return _plain(column.to_pylist())
    own = {pa.date32(): "days", pa.date64(): "ms"}.get(column.type) or column.type.unit
    counts = column.cast(pa.int32() if column.type.bit_width == 32 else pa.int64()).to_pylist()
    assert all(n * NANOSECONDS[own] % NANOSECONDS[unit] == 0 for n in counts if n is not None)
    return [None if n is None else n * NANOSECONDS[own] // NANOSECONDS[unit] for n in counts]


def assert_equal(path, table, key, left_out=()):
    """Checks that the table at path has exactly the values of a pyarrow table."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    columns, metadata = rows_of(path)
    assert set(columns) == set(table.column_names) - {key, *left_out}
    keys = _expected(table[key], None)
    for name, rows in columns.items():
        expected = _expected(table[name], metadata.get(f"{name}.unit"))
        assert len(rows) == len(keys)
        # As text, a NaN equals itself, and -0.0, 0.0, 0 and False all differ.
        wrong = [(k, rows[k], v) for k, v in zip(keys, expected, strict=True) if repr(rows[k]) != repr(v)]
        assert not wrong[:3], name
