"""Parquet and Arrow as pyarrow, pandas, DuckDB and Polars write them, against what pyarrow reads."""

import uuid
from decimal import Context, Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

import tensorbop
from arrow_tables import assert_equal, refusal, rows_of, run

ROWS = 2500
TEXT = ["name", "words", "tags"]


def make_table(rows):
    random = np.random.default_rng(18)

    def column(values, kind=None):
        return pa.array(values, kind, mask=random.random(rows) < 0.1)

    def integers(kind):
        return random.integers(np.iinfo(kind).min, np.iinfo(kind).max, rows, kind, endpoint=True)

    def decimals(precision, scale, digits):
        texts = (f"{n:+d}{abs(n):019d}"[: digits + 1] for n in integers(np.int64).tolist())
        values = [Decimal(text).scaleb(-scale, Context(prec=60)) for text in texts]
        return column(values, pa.decimal128(precision, scale))

    kinds = [np.int8, np.int16, np.int32, np.int64, np.uint8, np.uint16, np.uint32, np.uint64]
    floats = np.concatenate([[np.nan, -0.0, np.inf], random.standard_normal(rows - 3)])
    vectors = random.standard_normal((rows, 5)).astype(np.float32).tolist()
    times = random.integers(-(10**15), 2 * 10**15, rows)
    return pa.table(
        {
            "id": (random.permutation(rows) - rows // 2) * 10**12,
            "name": [f"naïve-{i}" * (1 + i % 3) for i in range(rows)],
            **{kind.__name__: column(integers(kind)) for kind in kinds},
            "flag": column(random.random(rows) < 0.5),
            "f32": column(floats.astype(np.float32)),
            "f64": column(floats),
            "few": column(random.integers(0, 3, rows) / 2),
            "constant": np.full(rows, 7),
            "no values": pa.nulls(rows, pa.float32()),
            "money": decimals(9, 2, 9),
            "amount": decimals(18, 4, 18),
            "wide": decimals(38, 18, 36),
            "whole": decimals(38, 0, 18),
            "day": column(random.integers(-9000, 30000, rows, np.int32), pa.date32()),
            "at": column(times, pa.timestamp("us", "UTC")),
            "at_ms": column(times // 1000, pa.timestamp("ms")),
            "at_ns": column(times * 999, pa.timestamp("ns")),
            "clock": column(times % (86400 * 10**6), pa.time64("us")),
            "list": column(vectors, pa.list_(pa.float32())),
            "large": column(vectors, pa.large_list(pa.float64())),
            "fixed": pa.array(vectors, pa.list_(pa.float32(), 5)),
            "bits": column((random.random((rows, 3)) < 0.5).tolist()),
            "grid": column(random.integers(-9, 9, (rows, 2, 3)).tolist(), pa.list_(pa.list_(pa.int16()))),
            "user": column([{"age": i if i % 7 else None, "home": {"xy": [i, 0.5]}} for i in range(rows)]),
            "words": [["a", "b"][: i % 3] for i in range(rows)],
            "tags": pa.array([{"k": i} for i in range(rows)], pa.map_(pa.string(), pa.int32())),
        }
    )


@pytest.fixture(scope="module")
def table():
    return make_table(ROWS)


@pytest.fixture
def check(command, tmp_path):
    def check(source, expected, key="id", left_out=TEXT):
        warnings = run(command, "convert", source, tmp_path / "out.tbop", "--key-column", key)
        assert_equal(tmp_path / "out.tbop", expected, key, left_out)
        assert all(f'left out column "{name}"' in warnings for name in left_out if name != key)
        return tensorbop.open(tmp_path / "out.tbop")

    return check


SMALL_PAGES = {"data_page_size": 500, "write_batch_size": 77, "row_group_size": 1111}
DELTAS = dict.fromkeys(
    ["id", "int8", "int32", "int64", "uint32", "uint64", "constant"], "DELTA_BINARY_PACKED"
)
SPLIT = dict.fromkeys(["f32", "f64", "int32", "int64", "wide", "list.list.element"], "BYTE_STREAM_SPLIT")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "zstd", "data_page_version": "2.0", "write_page_checksum": True, **SMALL_PAGES},
        {"compression": "gzip", "use_dictionary": False, "store_schema": False, **SMALL_PAGES},
        {"compression": "brotli", "dictionary_pagesize_limit": 999, "store_decimal_as_integer": True},
        {"compression": "lz4", "use_compliant_nested_type": False, "write_page_index": True},
        {"compression": "none", "use_deprecated_int96_timestamps": True, "version": "1.0"},
        {"use_dictionary": False, "column_encoding": {**DELTAS, "name": "DELTA_BYTE_ARRAY"}, **SMALL_PAGES},
        {"use_dictionary": False, "column_encoding": {**SPLIT, "name": "DELTA_LENGTH_BYTE_ARRAY"}},
    ],
)
def test_pyarrow_parquet(check, table, tmp_path, options):
    pq.write_table(table, tmp_path / "in.parquet", **options)
    file = check(tmp_path / "in.parquet", pq.read_table(tmp_path / "in.parquet"), "name")
    assert [file.with_nulls(name)[0].dtype for name in ("int8", "uint16", "f32")] == ["i1", "u2", "f4"]


@pytest.mark.parametrize("compression", ["uncompressed", "lz4", "zstd"])
def test_feather(check, table, tmp_path, compression):
    feather.write_feather(table, tmp_path / "in.feather", compression=compression, chunksize=999)
    check(tmp_path / "in.feather", table, "name")


@pytest.mark.parametrize("options", ["", ", COMPRESSION zstd, PARQUET_VERSION v2", ", COMPRESSION lz4_raw"])
@pytest.mark.parametrize("key", ["id", "name"])
def test_duckdb(check, table, tmp_path, options, key):
    duckdb.from_arrow(table).query("t", f"COPY t TO '{tmp_path}/in.parquet' (FORMAT parquet{options})")
    # pyarrow cannot read all of DuckDB's version 2 encodings, so it reads the same rows in the default ones.
    duckdb.from_arrow(table).to_parquet(str(tmp_path / "default.parquet"))
    check(tmp_path / "in.parquet", pq.read_table(tmp_path / "default.parquet"), key)


def test_duckdb_uuid_keys(check, tmp_path):
    duckdb.sql(f"COPY (SELECT uuid() id, range x FROM range(50)) TO '{tmp_path}/in.parquet'")
    file = check(tmp_path / "in.parquet", pq.read_table(tmp_path / "in.parquet"), left_out=())
    assert isinstance(next(iter(file.row_keys("x"))), uuid.UUID)


@pytest.mark.parametrize(
    ("method", "compression"),
    [
        ("parquet", "zstd"),
        ("parquet", "lz4"),
        ("ipc", "uncompressed"),
        ("ipc", "zstd"),
        ("ipc_stream", "lz4"),
    ],
)
def test_polars(check, table, tmp_path, method, compression):
    frame = pl.from_arrow(table.drop_columns("tags")).with_columns(kind=pl.col("name").cast(pl.Categorical))
    getattr(frame, f"write_{method}")(tmp_path / "in", compression=compression)
    read = {"parquet": pq.read_table, "ipc": feather.read_table}.get(method)
    expected = read(tmp_path / "in") if read else pa.ipc.open_stream(tmp_path / "in").read_all()
    check(tmp_path / "in", expected, "name", ["words", "kind"])
    plain = expected.drop_columns("kind").append_column("kind", table["name"])
    check(tmp_path / "in", plain, "kind", ["words", "name"])


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(4),
        pd.RangeIndex(10, -2, -3, name="user"),
        pd.Index([5, -3, 8, 0], name="user"),
        pd.Index(["a", "b", "", "d"]),
    ],
)
def test_pandas(command, tmp_path, index, suffix):
    columns = {
        "id": [1, 2, 3, 4],
        "score": [0.5, np.nan, 2, 3],
        "count": pd.array([1, 2, None, 4], "Int32"),
        "level": pd.Categorical([10, 20, 10, None]),
        "wait": pd.to_timedelta([1, 2, 3, None], "s").as_unit("ms"),
        "vector": list(np.eye(4, 2, dtype=np.float32)),
    }
    source, out = tmp_path / f"in.{suffix}", tmp_path / "out.tbop"
    getattr(pd.DataFrame(columns, index), f"to_{suffix}")(source)
    run(command, "convert", source, out, "--key-column", "id")
    rows, metadata = rows_of(out)
    assert set(rows) == {*columns, index.name} - {"id", None}
    assert metadata == {"wait.unit": "ms"}

    run(command, "convert", source, out, "--key-column", index.name or "__index_level_0__")
    assert {name: [column[key] for key in index] for name, column in rows_of(out)[0].items()} == {
        "id": [1, 2, 3, 4],
        "score": [0.5, None, 2, 3],
        "count": [1, 2, None, 4],
        "level": [10, 20, 10, None],
        "wait": [1000, 2000, 3000, None],
        "vector": [[1, 0], [0, 1], [0, 0], [0, 0]],
    }


@pytest.mark.parametrize("write", [pq.write_table, feather.write_feather])
@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_every_form_of_embedding_is_the_same_tensor(command, tmp_path, write, dtype):
    vectors = np.random.default_rng(1).standard_normal((300, 24)).astype(dtype)
    kind, flat = pa.from_numpy_dtype(dtype), pa.array(vectors.ravel())
    offsets = np.arange(0, vectors.size + 1, 24)
    cubes = np.ascontiguousarray(vectors.reshape(300, 2, 3, 4).transpose(0, 2, 3, 1))
    fixed = pa.FixedSizeListArray.from_arrays(flat, 24)
    forms = {
        "list": pa.ListArray.from_arrays(offsets.astype(np.int32), flat),
        "large": pa.LargeListArray.from_arrays(offsets, flat),
        "fixed": fixed,
        "tensor": pa.ExtensionArray.from_storage(pa.fixed_shape_tensor(kind, [24]), fixed),
        "cube": pa.FixedShapeTensorArray.from_numpy_ndarray(vectors.reshape(300, 2, 3, 4)),
        "permuted": pa.ExtensionArray.from_storage(
            pa.fixed_shape_tensor(kind, [3, 4, 2], permutation=[2, 0, 1]),
            pa.FixedSizeListArray.from_arrays(pa.array(cubes.ravel()), 24),
        ),
    }
    if write is feather.write_feather:
        forms["view"] = pa.ListViewArray.from_arrays(offsets[:-1].tolist(), [24] * 300, flat)
    write(pa.table(forms), tmp_path / "in")
    run(command, "convert", tmp_path / "in", tmp_path / "out.tbop")
    file = tensorbop.open(tmp_path / "out.tbop")
    for name in forms:
        expected = vectors.reshape(300, 2, 3, 4) if name in ("cube", "permuted") else vectors
        np.testing.assert_array_equal(file[name], expected, name, strict=True)


def test_rows_longer_than_a_page_and_lists_of_structs(command, tmp_path):
    vectors = np.arange(7 * 5000, dtype=np.int32).reshape(7, 5000)
    points = [[{"x": i, "label": "a"}, {"x": -i, "label": None}] for i in range(7)]
    source = pa.table({"long": list(vectors), "points": points})
    pq.write_table(source, tmp_path / "in.parquet", data_page_size=100)
    feather.write_feather(source, tmp_path / "in.arrow")
    for name in ("in.parquet", "in.arrow"):
        assert '"points.label"' in run(command, "convert", tmp_path / name, tmp_path / "out.tbop")
        file = tensorbop.open(tmp_path / "out.tbop")
        np.testing.assert_array_equal(file["long"], vectors)
        assert file["points.x"].tolist() == [[i, -i] for i in range(7)]


def test_a_stream_that_adds_to_its_dictionary(check, tmp_path):
    def batch(indexes, values):
        return pa.record_batch({"id": pa.DictionaryArray.from_arrays(indexes, values), "x": indexes})

    batches = [batch([0, 1], ["a", "b"]), batch([2], ["a", "b", "c"]), batch([1], ["y", "z"])]
    options = pa.ipc.IpcWriteOptions(emit_dictionary_deltas=True, compression="lz4")
    with pa.ipc.new_stream(tmp_path / "in.arrows", batches[0].schema, options=options) as writer:
        for one in batches:
            writer.write_batch(one)
    check(tmp_path / "in.arrows", pa.Table.from_batches(batches), left_out=())


@pytest.mark.parametrize("writer", ["pyarrow", "duckdb", "polars"])
def test_name_value_folders(check, tmp_path, writer):
    source = pa.table(
        {
            "id": range(6),
            "x": [0.5, None, 2, 3, 4, 5],
            "zone": [1, 1, -2, None, 3, 3],
            "city": ["a b", "x/y=z", "Zürich", "50%", "+", "7"],
        }
    )
    folder = tmp_path / "in"
    if writer == "pyarrow":
        pq.write_to_dataset(source, folder, ["zone", "city"])
    elif writer == "duckdb":
        duckdb.sql(f"COPY (FROM source) TO '{folder}' (FORMAT parquet, PARTITION_BY (zone, city))")
    else:
        pl.from_arrow(source).write_parquet(folder, partition_by=["zone", "city"])
    check(folder, source, "city", ())


@pytest.mark.parametrize("write", [pq.write_table, feather.write_feather])
@pytest.mark.parametrize(
    ("column", "good", "bad", "cause"),
    [
        ("e", [1, 2], [1], "ragged"),
        ("e", [1, 2], [1, 2, 3], "ragged"),
        ("e", [1, 2], [], "ragged"),
        ("e", [[1, 2], [3, 4]], [[1, 2, 3], [4]], "ragged"),
        ("e", [1, 2], [1, None], "a null inside a list"),
        ("e", [[1], [2]], [None, [2]], "a null inside a list"),
        ("e", Decimal(1), Decimal(2**63), "does not fit"),
        ("id", None, None, "the key is null"),
        ("id", None, 17, "repeats the key of row 17"),
    ],
)
def test_refusals_name_the_column_and_the_row(command, tmp_path, write, column, good, bad, cause):
    for row in (2048, 4999):
        columns = {"id": list(range(5000)), "e": [None, *[good or 1] * 4999]}
        columns[column][row] = bad
        write(pa.table(columns), tmp_path / "in")
        error = refusal(command, "convert", tmp_path / "in", tmp_path / "out.tbop", "--key-column", "id")
        assert f'{tmp_path / "in"}: column "{column}", row {row}: ' in error
        assert cause in error
        assert not (tmp_path / "out.tbop").exists()
