"""Writes a Spark DataFrame as a partitioned table: the driver's part."""

import functools
import os
import secrets
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import DTypeLike

from . import _atomic, _partition
from ._manifest import Version
from ._repository import Repository
from ._tensors import Metadata

# PySpark's DataFrame, Column and DataType. It is imported only when a table is written.
DataFrame = Any
Expression = Any
SparkType = Any

# The dtype and the unit for each of Spark's types, as `tensorbop convert` has them.
_TYPES = {
    "BooleanType": ("BOOL", ""),
    "ByteType": ("I8", ""),
    "ShortType": ("I16", ""),
    "IntegerType": ("I32", ""),
    "LongType": ("I64", ""),
    "FloatType": ("F32", ""),
    "DoubleType": ("F64", ""),
    "DateType": ("I32", "days"),
    "TimestampType": ("I64", "us"),
    "TimestampNTZType": ("I64", "us"),
    "DayTimeIntervalType": ("I64", ""),
}
_INTEGERS = ("ByteType", "ShortType", "IntegerType", "LongType")


def write_spark_table(
    frame: DataFrame,
    folder: str | os.PathLike[str],
    *,
    key_column: str,
    partitions: int,
    columns: Iterable[str] | None = None,
    dtype: DTypeLike | None = None,
    metadata: Metadata | None = None,
    repository: Repository | str | os.PathLike[str] | None = None,
) -> Version | None:
    """Writes a DataFrame as a folder of partitions, each on an executor, and then publishes it.

    The table answers every key as the one that `tensorbop convert` makes of the same rows. It replaces
    any table in `folder` only once it is whole. The executors need this package and pyarrow, and each
    holds one partition in memory, about three times over.

    Args:
        frame: A PySpark DataFrame. Columns that are not numeric are left out, with a warning.
        folder: A path that the driver and every executor share.
        key_column: Holds a distinct string or integer for each row.
        partitions: How many files the table has, from 1 to 4096.
        columns: The columns to take, where a struct's member is "struct.member". The default is all.
        dtype: The float dtype for all float columns. The default keeps each column's own.
        metadata: Strings by name.
        repository: Where to publish the table.

    Returns:
        The published version, or None without a `repository`.
    """
    from . import _spark_task

    if not 1 <= partitions <= _partition.MAX_PARTITIONS:
        raise ValueError(f"partitions is {partitions}, and must be from 1 to {_partition.MAX_PARTITIONS}")
    target = _check_folder(folder)
    if repository is not None and not isinstance(repository, Repository):
        repository = Repository(repository)
    floats = None if dtype is None else _spark_task.float_name(dtype)
    leaves = {leaf.name: leaf for leaf in _leaves(frame)}
    key, key_kind = _key(_named(leaves, key_column))
    chosen = [_named(leaves, name) for name in dict.fromkeys(leaves if columns is None else columns)]
    kept, plans = [], []
    entries: dict[str, Any] = {}
    for leaf in chosen:
        if leaf.name != key_column and (shape := _row_shape(frame, leaf)) is not None:
            stored = floats if floats and leaf.dtype[0] == "F" else leaf.dtype
            kept.append(leaf)
            plans.append(_spark_task.Column(leaf.name, leaf.dtype, stored, shape))
            entries |= {f"{leaf.name}.unit": leaf.unit} if leaf.unit else {}
    if not kept:
        raise ValueError("the DataFrame has no numeric column to write")

    build = secrets.token_hex(16)
    work = target.with_name(f".tensorbop-{build}.tmp")
    work.mkdir()
    try:
        (work / "attempts").mkdir()
        entries |= dict(metadata or {})
        job = _spark_task.Job(work / "attempts", key_column, key_kind, plans, partitions, build, entries)
        rows = _shuffle(frame, key, [leaf.values for leaf in kept], partitions)
        written = rows.mapInArrow(job.run, _spark_task.RESULT_SCHEMA).collect()
        for text in sorted({text for row in written for text in row.warnings}):
            warnings.warn(text, stacklevel=2)
        # Only the attempts that Spark accepted have reported their files.
        files = {row.number: row.file for row in written}
        (work / "table").mkdir()
        for number in range(partitions):
            name = files.get(number) or job.write_empty(number)
            (job.folder / name).rename(work / "table" / _partition.file_name(number, partitions))
        _replace_folder(work / "table", target)
    finally:
        shutil.rmtree(work, ignore_errors=True)
    return None if repository is None else repository.publish_files(target)


class _Leaf(NamedTuple):
    """A column, or a member of a struct, within `depth` arrays. Its dtype is empty if it is not numeric."""

    name: str
    type: SparkType
    depth: int
    values: Expression
    dtype: str
    unit: str


def _leaves(frame: DataFrame) -> Iterator[_Leaf]:
    from pyspark.sql import functions, types

    def within(depth: int, step: Callable[[Expression], Expression], values: Expression) -> Expression:
        """Applies step to the elements of nested arrays."""
        return functions.transform(values, lambda x: within(depth - 1, step, x)) if depth else step(values)

    def member(name: str, struct: Expression) -> Expression:
        return struct.getField(name)

    def walk(name: str, kind: SparkType, depth: int, values: Expression) -> Iterator[_Leaf]:
        if isinstance(kind, types.UserDefinedType):  # such as MLlib's vectors
            yield from walk(name, kind.sqlType(), depth, within(depth, functions.unwrap_udt, values))
        elif isinstance(kind, types.ArrayType):
            yield from walk(name, kind.elementType, depth + 1, values)
        elif isinstance(kind, types.StructType):
            for field in kind.fields:
                inner = within(depth, functools.partial(member, field.name), values)
                yield from walk(f"{name}.{field.name}", field.dataType, depth, inner)
        elif isinstance(kind, types.DecimalType) and kind.scale:
            yield _Leaf(name, kind, depth, within(depth, lambda x: x.cast("double"), values), "F64", "")
        elif isinstance(kind, types.DecimalType):
            yield _Leaf(name, kind, depth, values, "I64", "")
        else:
            yield _Leaf(name, kind, depth, values, *_TYPES.get(type(kind).__name__, ("", "")))

    seen = set()
    for field in frame.schema.fields:
        quoted = field.name.replace("`", "``")
        for leaf in walk(field.name, field.dataType, 0, functions.col(f"`{quoted}`")):
            if leaf.name in seen:
                raise ValueError(f"two columns are named {leaf.name!r}")
            seen.add(leaf.name)
            yield leaf


def _named(leaves: dict[str, _Leaf], name: str) -> _Leaf:
    if name not in leaves:
        raise ValueError(f"the DataFrame has no column {name!r}, only {', '.join(map(repr, leaves))}")
    return leaves[name]


def _key(leaf: _Leaf) -> tuple[Expression, str]:
    """Returns the keys as Spark's xxhash64 must see them to agree with the partition hash, and their kind."""
    kind = type(leaf.type).__name__
    if not leaf.depth and kind in _INTEGERS:
        return leaf.values.cast("long"), "int64"
    if not leaf.depth and kind == "DecimalType" and leaf.dtype == "I64":
        return leaf.values.cast("string").try_cast("long"), "int64"  # one that is too large becomes null
    if not leaf.depth and kind in ("StringType", "VarcharType", "CharType", "BinaryType"):
        return leaf.values.cast("binary"), "string"  # bytes have no collation
    raise ValueError(f"column {leaf.name!r} cannot be the key, which is a string or an integer")


def _row_shape(frame: DataFrame, leaf: _Leaf) -> tuple[int, ...] | None:
    """Returns the lengths of the arrays in a row that has values, or warns that the column is left out."""
    from pyspark.sql import functions

    problem = f"is not numeric ({leaf.type.simpleString()})"
    if leaf.dtype:
        first, sizes = leaf.values, []
        for level in range(leaf.depth):
            sizes.append(functions.size(first).alias(f"size{level}"))
            first = functions.get(first, 0)
        if found := frame.where(first.isNotNull()).select(*sizes).take(1) if sizes else [()]:
            return tuple(found[0])
        problem = "has no value that would give its shape"
    warnings.warn(f"left out column {leaf.name!r}, which {problem}", stacklevel=3)
    return None


def _shuffle(frame: DataFrame, key: Expression, values: list[Expression], partitions: int) -> DataFrame:
    """Brings each partition's rows together, in the order of their keys, so that a retry writes the same."""
    from pyspark.sql import functions

    high = functions.shiftrightunsigned(functions.xxhash64(key), 32)
    number = functions.shiftrightunsigned(high * partitions, 32).cast("int")
    named = (column.alias(f"column{i}") for i, column in enumerate(values))
    rows = frame.select(number.alias("number"), key.alias("key"), *named)
    # Before Spark 4.1 the number is hashed again, and some tasks write several partitions in turn.
    spread = getattr(rows, "repartitionById", rows.repartition)
    return spread(partitions, "number").sortWithinPartitions("number", "key")


def _check_folder(folder: str | os.PathLike[str]) -> Path:
    if "://" in os.fspath(folder):
        raise ValueError(f"{folder}: the folder must be a shared path; a repository may be in a bucket")
    target = Path(os.path.realpath(folder))
    for path in target.iterdir() if target.exists() else ():
        if not _partition.parse_file_name(path.name) and not (path.name[0] == "." and path.is_file()):
            raise FileExistsError(f"{folder} cannot be replaced: {path.name!r} in it is not a partition")
    return target


def _replace_folder(new: Path, target: Path) -> None:
    """A reader sees the old table, the new one or for a moment none, and never files of both."""
    _atomic.sync_folder(new)
    old = new.parent.with_suffix(".old")
    if replaces := _check_folder(target).exists():
        target.rename(old)
    try:
        new.rename(target)
    except BaseException:
        if replaces:
            old.rename(target)
        raise
    _atomic.sync_folder(target.parent)
    shutil.rmtree(old, ignore_errors=True)
