import errno
import gc
import mmap
import os
import shutil
import struct
import threading

import numpy as np
import pytest
from xxhash import xxh3_64_intdigest as h64

import tensorbop
from conftest import ROOT
from samples import ABSENT, KEYS, assert_same, table
from tensorbop import Code, CorruptError

u32, u64 = struct.Struct("<I").pack, struct.Struct("<Q").pack


@pytest.fixture(scope="module")
def small(convert):
    """The bytes of a file with one tensor of three keyed rows."""
    return convert({"t": np.float32([[1, 2], [3, 4], [5, 6]])}, keys=["a", "é", "c"]).read_bytes()


@pytest.fixture
def open_bytes(tmp_path):
    def open_bytes(data, **options):
        path = tmp_path / "test.tbop"
        path.unlink(missing_ok=True)
        path.write_bytes(data)
        return tensorbop.open(path, **options)

    return open_bytes


def flipped(data, at, mask=1):
    return data[:at] + bytes([data[at] ^ mask]) + data[at + 1 :]


def resealed(data):
    """Makes the checksums of a file of one block agree with its changed bytes."""
    data = bytearray(data)
    body = 40 + int.from_bytes(data[12:16], "little")
    data[-8:] = u64(h64(data[body:-8]))
    data[59:67] = u64(h64(data[-8:]))
    data[24:32] = u64(h64(data[40:body]))
    data[32:40] = u64(h64(data[:32]))
    return data


def read_everything(file):
    for name, info in file.listing.tensors.items():
        assert file[name].nbytes == info.nbytes
        file.gather(name, keys=["a", "é", "c", "d"])
        file.row_keys(name)
    file.verify()


def test_tensors_are_read_only_views_of_the_mapping(weights_file, weights):
    with tensorbop.open(weights_file) as file:
        assert file.keys() == weights.keys()
        array = file["a.weight"]
        assert np.shares_memory(array, file["a.weight"])
        assert array.ctypes.data % 64 == 0
        with pytest.raises(ValueError, match="read-only"):
            array[0, 0] = 1
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True
    with pytest.raises(ValueError, match="closed"):
        file["a.weight"]
    del file
    gc.collect()
    assert_same(array, weights["a.weight"])


def test_an_absent_tensor_is_a_key_error(weights_file):
    file = tensorbop.open(weights_file)
    assert "nope" not in file
    assert file.get("nope") is None
    with pytest.raises(KeyError, match="no tensor is called 'nope'"):
        file["nope"]


@pytest.mark.parametrize("kind", KEYS)
def test_lookup(kind, file_of):
    file = file_of[kind]
    assert file.listing.tensors[kind].key_kind == kind
    assert file.row_keys(kind) == KEYS[kind]
    row = file.lookup(kind, KEYS[kind][2])
    assert_same(row, table(kind)[2])
    assert np.shares_memory(row, file[kind])
    with pytest.raises(tensorbop.NotFoundError, match=str(ABSENT[kind])):
        file.lookup(kind, ABSENT[kind])


def test_the_committed_files_of_version_1():
    folder = ROOT / "tensor/store/testdata"
    file = tensorbop.open(folder / "v1.tbop")
    file.verify()
    assert_same(file.lookup("words", "ключ-4"), np.arange(120, 180, dtype=np.float32))
    with pytest.raises(tensorbop.Error, match="holds records"):
        tensorbop.open(folder / "v1-records.tbop")


def test_a_pipe_is_read(small, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=(small,))
    writer.start()
    assert tensorbop.open(pipe).lookup("t", "é").tolist() == [3, 4]
    writer.join()


def test_a_file_that_cannot_be_mapped_is_read(small, open_bytes, monkeypatch):
    class Refusing(mmap.mmap):
        def __new__(cls, *_, **__):
            raise OSError(errno.ENODEV, "No such device")

    monkeypatch.setattr(mmap, "mmap", Refusing)
    table = open_bytes(small, max_read_size=len(small))["t"]
    assert (table.tolist(), table.flags.writeable) == ([[1, 2], [3, 4], [5, 6]], False)
    with pytest.raises(tensorbop.Error, match="raise max_read_size"):
        open_bytes(small, max_read_size=len(small) - 1)
    with pytest.raises(CorruptError, match="too long"):
        open_bytes(small + b"\0")


def test_every_truncation(small, open_bytes):
    for size in range(len(small)):
        with pytest.raises(CorruptError, match=r"test\.tbop: truncated"):
            open_bytes(small[:size])
    with pytest.raises(CorruptError, match="too long"):
        open_bytes(small + b"\0")


def test_every_flipped_byte(small, open_bytes):
    for at in range(len(small)):
        with pytest.raises(CorruptError, match=r"test\.tbop: .*(checksum|not a \.tbop)"):
            open_bytes(flipped(small, at))["t"]


def test_forged_files_raise_only_our_errors(small, open_bytes):
    assert resealed(small) == small
    refused = 0
    for at in range(len(small)):
        for mask in (1, 0x80):
            try:
                read_everything(open_bytes(resealed(flipped(small, at, mask))))
            except tensorbop.Error:
                refused += 1
    assert refused > len(small) / 2


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        (b"\x1a" + u32(1), b"\x1a" + u32(3), "format version 3"),
        (b"\1" + u32(4096), b"\1" + u32(4097), "block size 4097"),
        (b"F32", b"F33", "dtype 'F33'"),
        (b"F32", b"F64", "has 24 bytes, and F64 of shape"),
        (u32(1) + b"t\0", u32(1) + b"\xff\0", "not UTF-8"),
        (u64(3) + u64(2), struct.pack("<qq", -3, -2), "impossible shape"),
        (u64(3) + u64(2), u64(2**62) + u64(2**62), "impossible shape"),
        (u64(3) + u64(2), u64(2) + u64(3), "keys that do not fit"),
        (np.float32([5, 6]).tobytes(), np.float32([5, 7]).tobytes(), "does not match its digest"),
    ],
)
def test_forgeries_are_named(old, new, problem, small, open_bytes):
    assert small.count(old) == 1
    with pytest.raises(tensorbop.Error, match=problem):
        read_everything(open_bytes(resealed(small.replace(old, new))))


def test_spans_stay_in_the_body_and_apart(small, open_bytes):
    offset = small.index(np.float32([1, 2]).tobytes())
    column = small.index(u32(1) + b"a\0")
    for moved, problem in (
        (0, "outside"),
        (len(small) - 24, "outside"),
        (2**64 - 1, "outside"),
        (column, "overlap"),
    ):
        with pytest.raises(CorruptError, match=problem):
            open_bytes(resealed(small.replace(u64(offset) + u64(24), u64(moved) + u64(24))))


def test_a_repeated_name(convert, open_bytes):
    data = convert({"first": np.float32([1]), "other": np.float32([2])}).read_bytes()
    with pytest.raises(CorruptError, match="two tensors are called 'first'"):
        open_bytes(resealed(data.replace(b"other", b"first")))


def test_damage_spoils_only_its_block(weights_file, weights, open_bytes):
    data, want = weights_file.read_bytes(), weights["a.weight"]
    data = flipped(data, data.index(want[300].tobytes()))
    file = open_bytes(data)
    assert_same(file.gather("a.weight", rows=[0, 699]).array, want[[0, 699]])
    assert_same(file["b.weight"], weights["b.weight"])
    for read in (lambda: file["a.weight"], lambda: file.gather("a.weight", rows=[300])) * 2:
        with pytest.raises(CorruptError, match=r"tensor 'a\.weight': bytes \d+ to \d+ .* checksum") as caught:
            read()
        assert caught.value.code == Code.DATA_LOSS

    unchecked = open_bytes(data, checksums=False)
    assert np.count_nonzero(unchecked["a.weight"] != want) == 1
    with pytest.raises(CorruptError, match="checksum"):
        unchecked.verify()


def test_a_file_cut_short_while_open(weights_file, tmp_path):
    path = shutil.copy(weights_file, tmp_path)
    file = tensorbop.open(path)
    os.truncate(path, 4096)
    with pytest.raises(tensorbop.ChangedError, match="size changed"):
        file["b.weight"]


def test_a_file_replaced_while_open(weights_file, weights, small, tmp_path):
    path = shutil.copy(weights_file, tmp_path)
    file = tensorbop.open(path)
    (tmp_path / "new").write_bytes(small)
    (tmp_path / "new").replace(path)
    assert_same(file["b.weight"], weights["b.weight"])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (b"<!DOCTYPE html><title>404</title>", "HTML page"),
        (u64(2) + b"{}", "tensorbop convert"),
        (b"\x80\x04pickle", "starts with"),
    ],
)
def test_other_files_are_named(content, cause, open_bytes):
    with pytest.raises(CorruptError, match=cause):
        open_bytes(content)
