"""Padded tables, tied names and ggml's newest blocks, from a file and from a server."""

import struct

import numpy as np
import pytest
from safetensors.numpy import save_file
from xxhash import xxh3_64_intdigest as h64

import tensorbop
from samples import KEYS
from tensorbop import CorruptError, NotFoundError, Selection


@pytest.mark.parametrize("kind", KEYS)
def test_a_padded_table(kind, convert, serve, dial):
    keys, table = KEYS[kind][:3], np.arange(10, dtype=np.float32).reshape(5, 2)
    path = convert({"t": table}, "--key-kind", kind, "--padded", keys=keys)
    client = dial(serve(path).url)
    with tensorbop.open(path) as file:
        file.verify()
        assert file.row_keys("t") == list(keys)
        assert file.listing.tensors == client.list().tensors
        assert file.listing.tensors["t"].keyless_rows == 2
        for source in (file, client):
            assert source.gather("t", keys=keys[2:]).array.tolist() == [[4, 5]]
            assert source.gather("t", rows=[4]).array.tolist() == [[8, 9]]
    assert client.pull(Selection("t", start=1, stop=4)).listing.tensors["t"].keyless_rows == 1

    data = bytearray(path.read_bytes())
    data[8] = 1
    data[32:40] = struct.pack("<Q", h64(data[:32]))
    (old := path.with_name("version1.tbop")).write_bytes(data)
    with pytest.raises(CorruptError, match="keys that do not fit"):
        tensorbop.open(old)


def test_a_tied_name(convert, serve, dial, tmp_path):
    save_file({"embed": np.float32([[1]])}, tmp_path / "tied.safetensors", {"lm_head": "embed"})
    path = convert(tmp_path / "tied.safetensors")
    for source in (tensorbop.open(path), dial(serve(path).url)):
        with pytest.raises(NotFoundError, match=r"alias .* tensor .embed."):
            source.gather("lm_head", rows=[0])


def test_q2_0(convert, serve, dial, tmp_path):
    data, q2_0 = bytes(range(72)), 42
    head = b"GGUF" + struct.pack("<IQQ", 3, 1, 0) + struct.pack("<Q1sIQQIQ", 1, b"w", 2, 128, 2, q2_0, 0)
    (tmp_path / "q.gguf").write_bytes(head.ljust(96, b"\0") + data.ljust(96, b"\0"))
    path = convert(tmp_path / "q.gguf")
    for model in (tensorbop.open(path), dial(serve(path).url).pull()):
        assert (model.listing.tensors["w"].dtype, model.listing.tensors["w"].shape) == ("Q2_0", (2, 128))
        assert (model["w"].shape, model["w"].tobytes()) == ((2, 36), data)
