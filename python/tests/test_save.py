"""Saving and pushing, against the Go writer, the Go server and the safetensors library."""

import os
import subprocess
import sys
import uuid

import numpy as np
import pyarrow as pa
import pytest
import safetensors

import capped
import samples
import tensorbop
from samples import assert_same
from tensorbop import Code, _key_column, _key_index

ONE = {"w": np.arange(6, dtype=np.float32).reshape(3, 2)}


def test_a_copy_has_the_bytes_that_go_wrote(files, weights_file, tmp_path):
    for path in [*files, weights_file]:
        file = tensorbop.open(path)
        assert tensorbop.save(tmp_path / "copy.tbop", file) == file.listing.version
        assert (tmp_path / "copy.tbop").read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("name", "align"), [("x.tbop", None), ("x.tbop", 4096), ("x.tbop", 2 << 20), ("x.safetensors", None)]
)
def test_go_writes_the_same_bytes_again(name, align, command, tmp_path):
    arrays = {n: s.array for n, s in samples.SAMPLES.items() if s.dtype in ("BOOL", "BF16", "F64", "F8_E5M2")}
    arrays |= {'<a&b>\u2028\n\b\x7f"\\': samples.noise(np.uint8, (3 << 20 | 5,))}
    tensorbop.save(tmp_path / name, arrays, metadata=samples.METADATA | {"long": "é" * 5000}, align=align)
    flags = ["--align", str(align)] if align else []
    subprocess.run([command, "convert", tmp_path / name, tmp_path / f"go-{name}", *flags], check=True)
    assert (tmp_path / name).read_bytes() == (tmp_path / f"go-{name}").read_bytes()


@pytest.mark.parametrize("name", ["x.tbop", "x.safetensors"])
def test_no_tensors(name, command, tmp_path):
    tensorbop.save(tmp_path / name, {}, metadata={"step": 7})
    subprocess.run([command, "convert", tmp_path / name, tmp_path / "go.tbop"], check=True)
    assert tensorbop.open(tmp_path / "go.tbop").listing.metadata == {"step": "7"}


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        *((kind, list) for kind in samples.KEYS),
        ("string", np.array),
        ("string", lambda keys: pa.array(["skipped", *keys]).slice(1)),
        ("string", lambda keys: pa.chunked_array([keys[:5], keys[5:]]).dictionary_encode()),
        ("uint64", lambda keys: np.array(keys, ">u8")),
        ("uint64", lambda keys: pa.array(keys, pa.uint64())),
        ("uuid", lambda keys: [str(key) for key in keys]),
    ],
)
def test_keys_have_the_index_that_go_builds(kind, form, file_of, tmp_path):
    keys = form(samples.KEYS[kind])
    tensorbop.save(tmp_path / "t.tbop", {kind: samples.table(kind)}, keys=keys, key_kind=kind)
    with open(file_of[kind]._path, "rb") as theirs:  # noqa: PTH123
        assert (tmp_path / "t.tbop").read_bytes() == theirs.read()


@pytest.mark.parametrize("rows", [0, 1, 2, 7, 100_000])
def test_an_index_of_any_size(rows, command, tmp_path):
    keys = np.random.default_rng(rows).permutation(rows).astype(np.uint64) * 0x9E3779B97F4A7C15
    tensorbop.save(tmp_path / "t.tbop", {"t": np.zeros(rows, np.int8)}, keys=keys)
    subprocess.run([command, "convert", tmp_path / "t.tbop", tmp_path / "go.tbop"], check=True)
    assert (tmp_path / "t.tbop").read_bytes() == (tmp_path / "go.tbop").read_bytes()


def test_probing_wraps_around_and_is_bounded():
    assert _key_index._place(np.array([4, 4, 0, 4, 4, 4]), 8).tolist() == [2, 5, 6, 6, 0, 1, 3, 4]
    _key_index._place(np.zeros(4096, np.int64), 8192)
    with pytest.raises(ValueError, match="row 4096 collides"):
        _key_index._place(np.zeros(4097, np.int64), 8192)


@pytest.mark.parametrize(
    ("keys", "kind"),
    [([1, 2], "uint64"), ([1, -2], "int64"), (np.int32([1]), "int64"), ([uuid.UUID(int=1)], "uuid")],
)
def test_the_kind_of_keys_is_guessed(keys, kind):
    assert _key_column.encode(keys, None).kind == kind


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ({"keys": ["a", "b", "a"]}, "rows 0 and 2 have the same key, 'a'"),
        ({"keys": [5, -1, -1]}, "rows 1 and 2 have the same key, '-1'"),
        ({"keys": ["a", "b"]}, "2 keys for its 3 rows"),
        ({"keys": ["a", None, "c"]}, "row 1 is the NoneType"),
        ({"keys": pa.array([1, None, 3])}, "row 1 is null"),
        ({"keys": np.float32([1, 2, 3])}, "row 0 is the float"),
        ({"keys": [1, 2**64, 3]}, "row 1, 18446744073709551616, does not fit"),
        ({"keys": np.int8([1, -1, 3]), "key_kind": "uint64"}, "row 1, -1, does not fit"),
        ({"keys": ["a", "\ud800", "c"]}, "row 1 has no UTF-8"),
        ({"keys": ["a", "b", "c" * 65_536]}, "row 2 has 65536 bytes"),
        ({"keys": ["a", "b", "c"], "key_kind": "uuid"}, "row 0 is not a UUID"),
        ({"keys": "abc"}, "a list or an array"),
        ({"keys": {"x": [1, 2, 3]}}, "no tensor is called"),
        ({"nulls": {"w": [1, 0, 0]}}, "must be 3 bools"),
        ({"align": 96}, "not a power of two"),
        ({"metadata": {"a": None}}, "metadata 'a' must be a str"),
        ({"tensors": {"w": [1.0]}}, "not a list"),
        ({"tensors": {1: np.zeros(1)}}, "name of a tensor must be a str"),
        ({"tensors": {"w": np.array(["a"])}}, "which no file holds"),
        ({"tensors": {"w": np.ma.masked_equal([1, 2], 1)}}, "masked values"),
        ({"tensors": {"w": np.float32(1)}, "keys": [1]}, "keys need rows"),
        ({"name": "x.safetensors", "keys": [1, 2, 3]}, "cannot hold keys"),
        ({"name": "x.safetensors", "tensors": {"w": np.zeros(1, complex)}}, "no dtype C128"),
        ({"name": "x.pt"}, "must end in .tbop"),
    ],
)
def test_a_refusal_leaves_the_old_file(arguments, problem, tmp_path):
    arguments = {"tensors": ONE} | arguments
    path = tmp_path / arguments.pop("name", "x.tbop")
    path.write_bytes(b"old")
    with pytest.raises((ValueError, TypeError), match=problem):
        tensorbop.save(path, **arguments)
    assert [(p, p.read_bytes()) for p in tmp_path.iterdir()] == [(path, b"old")]


@capped.limit("The index of a file that `save` writes", 1 << 30)
def test_an_index_that_no_reader_takes(tmp_path):
    with pytest.raises(tensorbop.Error, match="over the limit of 104857600"):
        tensorbop.save(tmp_path / "x.tbop", {}, metadata={"a": "x" * (100 << 20)})


@pytest.mark.parametrize("unnamed", [True, False])
def test_a_link_stays_and_the_permissions_too(unnamed, tmp_path, monkeypatch):
    if not unnamed:
        monkeypatch.delattr(os, "O_TMPFILE")
    tensorbop.save(tmp_path / "real.tbop", ONE)
    (tmp_path / "real.tbop").chmod(0o640)
    (tmp_path / "link.tbop").symlink_to("real.tbop")
    tensorbop.save(tmp_path / "link.tbop", tensorbop.open(tmp_path / "link.tbop"), metadata={"a": "b"})
    assert tensorbop.open(tmp_path / "real.tbop").listing.metadata == {"a": "b"}
    assert (tmp_path / "real.tbop").stat().st_mode & 0o777 == 0o640
    assert len(list(tmp_path.iterdir())) == 2
    with pytest.raises(FileNotFoundError, match=r"absent/x\.tbop"):
        tensorbop.save(tmp_path / "absent/x.tbop", ONE)


def test_a_full_disk_leaves_the_old_file(tmp_path):
    (tmp_path / "x.tbop").write_bytes(b"old")
    program = (
        "import resource, numpy, tensorbop; resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20));"
        "tensorbop.save('x.tbop', {'w': numpy.zeros(1 << 20)})"
    )
    run = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert "File too large: 'x.tbop'" in run.stderr
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [b"old"]


def test_awkward_arrays(tmp_path):
    base = np.arange(24, dtype=np.int32).reshape(4, 6)
    arrays = {"t": base.T, "back": base[::-1, ::2], "same": base, "tied": base, "big": base.astype(">i4")}
    arrays |= {"spread": np.broadcast_to(base[0], (3, 6)), "scalar": np.int32(3)}
    tensorbop.save(tmp_path / "x.tbop", arrays)
    file = tensorbop.open(tmp_path / "x.tbop")
    file.verify()
    for name, array in arrays.items():
        assert_same(file[name], np.asarray(array, "<i4"))


def test_awkward_torch_tensors(tmp_path):
    torch = pytest.importorskip("torch")
    base = torch.randn(4, 6)
    wave = torch.randn(3, dtype=torch.complex64)
    tensors = {"grad": torch.nn.Parameter(base), "tied": base, "t": base.bfloat16().T, "one": base[:1, 2]}
    tensors |= {"scalar": base[0, 0].bfloat16(), "empty": torch.empty(0, 4), "bool": base > 0}
    tensors |= {"f8": base.to(torch.float8_e4m3fn)[:, ::2], "wave": wave, "conj": wave.conj()}
    tensors |= {"neg": wave.conj().imag, "f4": base.view(torch.uint8).view(torch.float4_e2m1fn_x2)}
    tensorbop.save(tmp_path / "x.safetensors", tensors)
    with safetensors.safe_open(tmp_path / "x.safetensors", "pt") as file:
        for name, tensor in tensors.items():
            got, want = file.get_tensor(name), torch.empty(tensor.shape, dtype=tensor.dtype).copy_(tensor)
            assert (got.dtype, got.shape) == (want.dtype, want.shape)
            assert torch.equal(got.reshape(-1).view(torch.uint8), want.reshape(-1).view(torch.uint8))
    for wrong, problem in ((base.to_sparse(), "sparse"), (base.to("meta"), "meta device")):
        with pytest.raises(ValueError, match=problem):
            tensorbop.save(tmp_path / "x.tbop", {"w": wrong})


def test_push(serve, dial, weights, weights_file, tmp_path, caplog):
    client = dial(serve("--push-dir", tmp_path, "--max-push-size", "8MiB").url)
    assert client.push(weights_file, "model.tbop")
    assert (tmp_path / "model.tbop").read_bytes() == weights_file.read_bytes()
    assert client.push(ONE, "one.safetensors", metadata={"step": 1})
    assert client.push({"w": -ONE["w"]}, "one.safetensors", replace=True)
    assert not client.push(ONE, "clash.tbop")
    assert "stored but not served" in caplog.text
    for source, name, code in (
        (weights, "model.tbop", Code.ALREADY_EXISTS),
        ({"huge": np.zeros(64 << 20, np.uint8)}, "huge.tbop", Code.RESOURCE_EXHAUSTED),
        (__file__, "text.tbop", Code.INVALID_ARGUMENT),
    ):
        with pytest.raises(tensorbop.Error) as caught:
            client.push(source, name)
        assert caught.value.code == code
    model = client.pull()
    for name, array in (weights | {"w": -ONE["w"]}).items():
        assert_same(model[name], array)


def test_push_to_a_server_that_takes_none(client, weights):
    with pytest.raises(tensorbop.Error) as caught:
        client.push(weights, "model.tbop")
    assert caught.value.code == Code.UNIMPLEMENTED
