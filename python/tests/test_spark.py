"""Real PySpark, with two executor processes: its Parquet, and the tables that it writes."""

import os
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from pyspark.errors import PythonException
from pyspark.sql import SparkSession

import tensorbop
from arrow_tables import assert_equal, rows_of, run

COLUMNS = """
    (id - 1000) * 1000003 AS id,
    concat('naïve-', id) AS name,
    CAST(id % 3 AS INT) AS zone,
    IF(id % 5 = 0, NULL, sin(id)) AS score,
    1 + pow(2, -8) + pow(2, -40) * (id % 3 - 1) AS halfway,
    CAST(id % 100 AS TINYINT) AS small,
    IF(id % 11 = 0, NULL, id % 2 = 0) AS flag,
    CAST(sin(id) * 1000 AS DECIMAL(9, 2)) AS money,
    CAST(sin(id) AS DECIMAL(38, 18)) * 12345 AS wide,
    CAST(id AS DECIMAL(38, 0)) AS whole,
    date_add(DATE '1969-01-01', CAST(id AS INT)) AS day,
    IF(id = 7, NULL, timestamp_micros((id - 500) * 999999937)) AS at,
    IF(id % 7 = 0, NULL, array(CAST(cos(id) AS FLOAT), 1F, -2F)) AS embedding,
    array(array(id, 1), array(2, 3)) AS grid,
    IF(id % 13 = 0, NULL, named_struct('age', id, 'xy', array(1D, id))) AS user,
    map('k', id) AS tags
"""


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    scratch, source = tmp_path_factory.mktemp("spark"), Path(tensorbop.__file__).parents[1]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(scratch)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_LOCAL_HOSTNAME", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("PYTHONPATH", str(source))
        quick_start = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
        session = SparkSession.builder.master("local-cluster[2,1,1024]").config(
            map={
                "spark.ui.enabled": False,
                "spark.ui.showConsoleProgress": False,
                "spark.master.rest.enabled": False,
                "spark.driver.host": "127.0.0.1",
                "spark.driver.bindAddress": "127.0.0.1",
                "spark.driver.extraJavaOptions": quick_start,
                "spark.executor.extraJavaOptions": quick_start,
                "spark.executor.memory": "512m",
                "spark.local.dir": str(scratch),
                "spark.task.maxFailures": 2,
                "spark.sql.execution.arrow.maxRecordsPerBatch": 100,
            }
        )
        with session.getOrCreate() as spark:
            yield spark


@pytest.fixture(scope="module")
def frame(spark):
    return spark.sql(f"SELECT {COLUMNS} FROM range(0, 2000, 1, 2)")


@pytest.fixture(scope="module")
def parquet(frame, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet") / "users.parquet"
    frame.write.partitionBy("zone").parquet(str(folder))
    assert (folder / "_SUCCESS").exists()
    assert list(folder.glob("zone=0/.*.crc"))
    return folder


def test_the_parquet_of_spark_is_what_pyarrow_reads(command, spark, frame, parquet, tmp_path):
    run(command, "convert", parquet, tmp_path / "out.tbop", "--key-column", "id")
    assert_equal(tmp_path / "out.tbop", pq.read_table(parquet), "id", ["name", "tags"])

    spark.conf.set("spark.sql.parquet.writeLegacyFormat", True)
    options = {"compression": "lz4", "parquet.writer.version": "v2", "parquet.enable.dictionary": "false"}
    frame.where("zone = 1 AND id > 0").write.options(**options).parquet(str(tmp_path / "old"))
    spark.conf.unset("spark.sql.parquet.writeLegacyFormat")
    run(command, "convert", tmp_path / "old", tmp_path / "out.tbop", "--key-column", "name")
    assert_equal(tmp_path / "out.tbop", pq.read_table(tmp_path / "old"), "name", ["tags"])


def assert_alike(folder, other):
    """Each partition has the same keys, values, dtypes and metadata."""
    names = sorted(path.name for path in folder.iterdir())
    assert names == sorted(path.name for path in other.iterdir())
    for name in names:
        assert rows_of(folder / name) == rows_of(other / name)
        ours, theirs = tensorbop.open(folder / name), tensorbop.open(other / name)
        for column in ours:
            assert ours.with_nulls(column)[0].dtype == theirs.with_nulls(column)[0].dtype


@pytest.mark.parametrize(("key", "dtype"), [("id", None), ("name", "bfloat16")])
def test_the_table_answers_as_that_of_convert(command, frame, parquet, tmp_path, key, dtype):
    with pytest.warns(UserWarning, match="left out column") as warnings:
        version = tensorbop.write_spark_table(
            frame, tmp_path / "spark", key_column=key, partitions=3, dtype=dtype, repository=tmp_path / "repo"
        )
    assert any("'tags', which is not numeric" in str(warning.message) for warning in warnings)
    flags = ["--key-column", key, "--partitions", 3, *(["--dtype", dtype] if dtype else [])]
    run(command, "convert", parquet, tmp_path / "convert", *flags)
    assert_alike(tmp_path / "spark", tmp_path / "convert")
    assert len(rows_of(tmp_path / "spark")[0]["score"]) == 2000
    run(command, "verify", tmp_path / "spark")

    assert version.number == 1
    assert len(version.files) == 3
    assert tensorbop.Repository(tmp_path / "repo").current() == version


def test_a_task_that_dies_after_writing_is_retried(command, spark, tmp_path, monkeypatch):
    from tensorbop._spark_task import Job

    marks, folder = tmp_path / "marks", tmp_path / "table"
    marks.mkdir()

    class Dying(Job):
        def run(self, batches):
            from pyspark import TaskContext

            results = list(Job.run(self, batches))
            if results:
                (marks / f"{TaskContext.get().attemptNumber()}-{os.getpid()}").touch()
                if TaskContext.get().attemptNumber() == 0:
                    for file in results[0]["file"].to_pylist():
                        (self.folder / file).write_bytes(b"half written")
                    os._exit(1)
            yield from results

    rows = spark.sql("SELECT * FROM VALUES (-1, 0.5D), (2, NULL) AS t(id, x)")
    tensorbop.write_spark_table(rows.limit(0), folder, key_column="id", partitions=2)
    assert rows_of(folder)[0] == {"x": {}}
    monkeypatch.setattr("tensorbop._spark_task.Job", Dying)
    assert tensorbop.write_spark_table(rows, folder, key_column="id", partitions=4) is None

    assert {mark.name[0] for mark in marks.iterdir()} == {"0", "1"}
    assert rows_of(folder)[0] == {"x": {-1: 0.5, 2: None}}
    assert len(list(folder.iterdir())) == 4  # of which two or more are empty
    assert sorted(path.name for path in tmp_path.iterdir()) == ["marks", "table"]
    run(command, "verify", folder)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ("(1, array(1)), (2, array(2, 3))", "column 'x', key 2: the rows are ragged"),
        ("(1, array(1)), (2, array(NULL))", "column 'x', key 2: a null inside a list"),
        ("(1, 1BD), (2, 9223372036854775808BD)", "column 'x', key 2: the number does not fit"),
        ("(1, 1), (NULL, 2)", "column 'id': a key is null"),
        ("('a', 1), ('b', 1), ('a', 2)", "column 'id': the key 'a' is repeated"),
    ],
)
def test_a_failed_build_leaves_the_old_table(spark, tmp_path, values, cause):
    old = tmp_path / "table" / "part-00000-of-00001.tbop"
    old.parent.mkdir()
    old.write_bytes(b"old")
    rows = spark.sql(f"SELECT * FROM VALUES {values} AS t(id, x)")
    with pytest.raises(PythonException, match=cause):
        tensorbop.write_spark_table(rows, old.parent, key_column="id", partitions=1)
    assert sorted(tmp_path.rglob("*")) == [old.parent, old]
    assert old.read_bytes() == b"old"


def test_wrong_arguments(frame, tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(FileExistsError, match=r"'notes\.txt' in it is not a partition"):
        tensorbop.write_spark_table(frame, tmp_path, key_column="id", partitions=1)
    for cause, wrong in {
        "cannot be the key": {"key_column": "score"},
        "no column 'nope'": {"columns": ["nope"]},
        "from 1 to 4096": {"partitions": 0},
        "must be one of": {"dtype": "int8"},
    }.items():
        with pytest.raises(ValueError, match=cause):
            tensorbop.write_spark_table(
                frame, tmp_path / "t", **{"key_column": "id", "partitions": 1} | wrong
            )
