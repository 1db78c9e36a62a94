"""Tables: shared keys, signed keys and nulls, in a file that Go wrote and through a server."""

import struct
from pathlib import Path

import numpy as np
import pytest
from xxhash import xxh3_64_intdigest as h64

import tensorbop

TABLE = Path(__file__).resolve().parents[2] / "tensor/store/testdata/v2-table.tbop"
KEYS = [-(2**63), -3, -2, -1, 0, 1, 2, 3, 2**63 - 1]


@pytest.fixture(params=["file", "server"])
def source(request):
    if request.param == "file":
        return tensorbop.open(TABLE)
    return request.getfixturevalue("dial")(request.getfixturevalue("serve")(TABLE).url)


@pytest.mark.parametrize("form", [list, np.array, lambda keys: [str(key) for key in keys]])
def test_missing_and_null_are_told_apart(source, form):
    got = source.lookup_columns(form([-3, 99, -1, -(2**63)]))
    assert {name: array.tolist() for name, array in got.items()} == {
        "age": [0, 0, 0, 10],
        "xy": [[3, 4], [0, 0], [7, 8], [1, 2]],
    }
    assert got.found.tolist() == [True, False, True, True]
    assert got.nulls["age"].tolist() == [True, False, False, False]
    assert not got.nulls["xy"].any()


def test_columns_rows_and_odd_keys(source):
    assert list(source.lookup_columns([1], ["xy", "age"])) == ["xy", "age"]
    assert source.lookup_columns(columns="age", rows=[8, 0]).nulls["age"].tolist() == [True, False]
    assert source.lookup_columns([2**64 - 1, 2]).found.tolist() == [False, True]
    assert source.lookup_columns([])["xy"].shape == (0, 2)
    with pytest.raises(tensorbop.NotFoundError, match="height"):
        source.lookup_columns([1], ["age", "height"])
    with pytest.raises(tensorbop.Error, match="int64"):
        source.lookup_columns(["one"])
    with pytest.raises(TypeError, match="takes a list"):
        source.lookup_columns("age")
    with pytest.raises(ValueError, match="twice"):
        source.lookup_columns([1], ["age", "age"])


def test_gather_refuses_only_a_null(source):
    rows = source.gather("age", keys=[-2, 99])
    assert (rows.array.tolist(), rows.missing) == ([12, 0], [1])
    for query in {"keys": [-2, -3]}, {"rows": [1]}:
        with pytest.raises(tensorbop.NullError, match="row 1 of tensor"):
            source.gather("age", **query)


def test_a_file_never_gives_a_null_as_a_value():
    file = tensorbop.open(TABLE)
    file.verify()
    assert file.row_keys("xy") == KEYS
    assert file.lookup("age", -2) == 12
    for read in lambda: file["age"], lambda: file.lookup("age", -3), lambda: dict(file):
        with pytest.raises(tensorbop.NullError, match="row 1 of tensor 'age'"):
            read()
    ages, nulls = file.with_nulls("age")
    assert ages.tolist() == [10, 0, 12, 0, 14, 15, 16, 17, 0]
    assert np.flatnonzero(nulls).tolist() == [1, 8]


def test_a_server_lists_a_table_as_the_file_does_and_refuses_to_pull_nulls(serve, dial):
    client, listing = dial(serve(TABLE).url), tensorbop.open(TABLE).listing
    assert client.list(with_version=True) == listing
    assert [(info.has_nulls, info.key_group) for info in listing.tensors.values()] == [(True, 1), (False, 1)]
    with pytest.raises(tensorbop.NullError, match='"age"'):
        client.pull()
    assert client.pull("xy")["xy"].shape == (9, 2)
    for query in {"keys": KEYS}, {"keys": []}, {"rows": [3], "columns": "age", "dtype": np.float32}:
        assert client.lookup_columns(**query, checksums=True, version=listing.version).found.all()
    with pytest.raises(tensorbop.ChangedError):
        client.lookup_columns([1], version="other")


def test_any_change_to_a_resealed_index_is_an_error_or_harmless(tmp_path):
    sound = TABLE.read_bytes()
    end = 40 + int.from_bytes(sound[12:16], "little")
    refused = 0
    for at in range(40, end):
        data = bytearray(sound)
        data[at] ^= 1
        struct.pack_into("<Q", data, 24, h64(data[40:end]))
        struct.pack_into("<Q", data, 32, h64(data[:32]))
        path = tmp_path / f"{at}.tbop"
        path.write_bytes(data)
        try:
            file = tensorbop.open(path)
            got = file.lookup_columns(KEYS)
            file.verify()
        except tensorbop.Error:
            refused += 1
        else:
            assert np.flatnonzero(got.nulls["age"]).tolist() == [1, 8]
    assert refused > (end - 40) * 0.8
