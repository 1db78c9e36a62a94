"""A folder of partitions that the command wrote, read in process and from its servers."""

import pickle
import random
import shutil
import signal
import subprocess
import time
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tensorbop
from conftest import ROOT
from servers import Server
from tensorbop import _partition

ROWS = 400
KEYS = {
    "int64": [row * 1000 * (-1) ** row for row in range(ROWS + 20)],
    "string": [f"größe-{row}" for row in range(ROWS + 20)],
}
IDS = np.array(KEYS["int64"])


def write(command, folder, version=1, partitions=4, kind="int64"):
    table = {
        "id": KEYS[kind][:ROWS],
        "version": [version] * ROWS,
        "score": [None if row % 7 == 3 else row + version / 4 for row in range(ROWS)],
        "embedding": pa.array([[row, -row] for row in range(ROWS)], pa.list_(pa.float32())),
    }
    pq.write_table(pa.table(table), source := folder.with_suffix(".parquet"))
    flags = ["--key-column", "id", "--partitions", str(partitions)]
    subprocess.run([command, "convert", source, folder, *flags], check=True)
    return folder


def version_of(got, rows):
    """Returns the one version that gives this answer for the keys of these rows."""
    rows = np.asarray(rows)
    found = rows < ROWS
    null, version = found & (rows % 7 == 3), int(got["version"].max())
    assert got.found.tolist() == found.tolist()
    assert got.nulls["score"].tolist() == null.tolist()
    assert got["version"].tolist() == (found * version).tolist()
    assert got["score"].tolist() == ((found & ~null) * (rows + version / 4)).tolist()
    assert got["embedding"].tolist() == (np.stack([rows, -rows], 1) * found[:, None]).tolist()
    return version


@pytest.fixture
def start(command):
    started = []

    def start(*args, **options):
        started.append(Server(command, *args, **options))
        return started[-1]

    yield start
    for server in started:
        server.kill()


def test_the_hash_gives_the_documented_vectors():
    key = uuid.UUID("123e4567-e89b-12d3-a456-426614174000").bytes
    assert [_partition.partition_of(k, 4096) for k in (b"user-123", bytes(8), key)] == [3393, 2929, 1038]
    ids = np.random.default_rng(1).integers(-(2**63), 2**63, 1000)
    assert _partition.partitions_of(ids, 4095).tolist() == [
        _partition.partition_of(k.tobytes(), 4095) for k in ids
    ]
    assert _partition.partitions_of(np.array([-1, 0], np.int8), 4096).tolist() == [856, 2929]


@pytest.mark.parametrize(("kind", "partitions"), [("int64", 1), ("int64", 5), ("string", 3), ("string", 300)])
def test_a_folder_is_one_table(command, start, tmp_path, kind, partitions):
    folder, keys = write(command, tmp_path / "table", 1, partitions, kind), KEYS[kind]
    rows = random.Random(1).choices(range(len(keys)), k=600)
    with tensorbop.open(folder) as table, tensorbop.Client(start(folder).url) as client:
        table.verify()
        assert table.listing == client.list(with_version=True)
        assert version_of(table.lookup_columns([keys[row] for row in rows]), rows) == 1
        stored = [keys.index(key) for key in table.row_keys("score")]
        assert sorted(stored) == list(range(ROWS))
        assert version_of(table.lookup_columns(rows=range(ROWS)), stored) == 1
        assert table["embedding"][:, 0].tolist() == stored
        assert table.with_nulls("score")[1].tolist() == [row % 7 == 3 for row in stored]
        assert table.lookup("embedding", keys[5]).tolist() == [5, -5]
        assert table.gather("version", keys=keys[ROWS - 1 : ROWS + 1]).missing == [1]
        assert table.lookup_columns([])["embedding"].shape == (0, 2)
        for read in (lambda: table["score"], lambda: table.gather("score", keys=[keys[3]])):
            with pytest.raises(tensorbop.NullError):
                read()
        with pytest.raises(tensorbop.Error, match="outside the 400"):
            table.gather("version", rows=[ROWS])


def test_the_frozen_partitions_still_open():
    table = tensorbop.open(ROOT / "tensor/store/testdata/partitions")
    assert table.gather("embedding", keys=np.array([2000, -3000])).array[:, 0].tolist() == [2, 3]


def test_a_key_of_a_partition_that_is_not_held_is_an_error(command, start, tmp_path):
    folder, copy = write(command, tmp_path / "table"), tmp_path / "copy.tbop"
    server = start(folder, "--hold", "0,3")
    subprocess.run([command, "pull", server.url, "-o", copy], check=True)
    own = np.flatnonzero(_partition.partitions_of(IDS, 4) == 3)
    with tensorbop.Client(server.url) as client:
        lone = tensorbop.open(folder / _partition.file_name(3, 4))
        for table in (lone, tensorbop.open(folder, partitions=[3, 0]), tensorbop.open(copy), client):
            assert version_of(table.lookup_columns(IDS[own]), own) == 1
            with pytest.raises(tensorbop.Error, match="partition not held") as raised:
                table.lookup_columns(IDS)
            assert (raised.value.code, raised.value.reasons[0]) == (
                tensorbop.Code.OUT_OF_RANGE,
                "tensor.not-held",
            )


def test_a_missing_or_stale_partition_is_refused(command, tmp_path):
    folder, other, name = (
        write(command, tmp_path / "a"),
        write(command, tmp_path / "b", 2),
        _partition.file_name(2, 4),
    )
    (folder / name).unlink()
    with pytest.raises(tensorbop.NotFoundError, match="lacks partition 2 of 4"):
        tensorbop.open(folder)
    shutil.copy(other / name, folder)
    with pytest.raises(tensorbop.CorruptError, match="different builds"):
        tensorbop.open(folder)


def until(done):
    end = time.monotonic() + 60
    while not done():
        assert time.monotonic() < end
        time.sleep(0.005)


def test_a_cluster_outlives_a_killed_and_a_paused_server_and_a_swap(command, start, tmp_path):
    folder = write(command, tmp_path / "table")
    servers = [start(folder, "--hold", f"{i},{(i + 1) % 4}") for i in range(4)]

    def look_up():
        rows = random.choices(range(len(IDS)), k=100)
        return version_of(cluster.lookup_columns(IDS[rows], checksums=True, timeout=60), rows)

    def keep_seeing(version, seconds):
        end = time.monotonic() + seconds
        until(lambda: (look_up() == version or pytest.fail("another version")) and time.monotonic() > end)

    with pickle.loads(pickle.dumps(tensorbop.Cluster(server.url for server in servers))) as cluster:
        assert version_of(cluster.lookup_columns(map(str, IDS)), range(len(IDS))) == 1
        with pytest.raises(tensorbop.Error, match="is not an int64"):
            cluster.lookup_columns([0, "x"])
        servers[0].kill()
        servers[2].process.send_signal(signal.SIGSTOP)
        keep_seeing(1, 1)
        write(command, folder, 2)
        servers[1].process.send_signal(signal.SIGHUP)
        keep_seeing(1, 1.5)
        servers[3].process.send_signal(signal.SIGHUP)
        until(lambda: look_up() == 2)

        # The restarted server is taken back: nobody else is left with partition 0.
        start(folder, "--hold", "0,1,3", listen=servers[0].url)
        servers[3].kill()
        keep_seeing(2, 0.2)


def test_a_cluster_names_the_partition_that_nobody_holds(command, start, tmp_path):
    folder = write(command, tmp_path / "table")
    with tensorbop.Cluster([start(folder, "--hold", held).url for held in ("0", "1,3")]) as cluster:
        own = np.flatnonzero(_partition.partitions_of(IDS, 4) != 2)
        assert version_of(cluster.lookup_columns(IDS[own]), own) == 1
        with pytest.raises(tensorbop.UnavailableError, match="no server holds partition 2 of 4"):
            cluster.lookup_columns(IDS)
