"""Python reads from files and servers exactly what Go was given."""

import subprocess

import ml_dtypes
import numpy as np
import pytest
from huggingface_hub import hf_hub_download
from safetensors import safe_open

import tensorbop
from conftest import ROOT
from samples import ABSENT, KEYS, METADATA, PLAIN, SAMPLES, assert_same, table
from tensorbop import Code


@pytest.fixture(params=["file", "server"])
def gather(request, file_of, dial, samples_url):
    if request.param == "server":
        return dial(samples_url).gather
    return lambda name, **query: file_of[name].gather(name, **query)


def test_the_samples_have_every_dtype_of_go():
    names = subprocess.check_output(["go", "run", "./python/tests/testdata/dtypes"], cwd=ROOT, text=True)
    assert {sample.dtype for sample in SAMPLES.values()} == set(names.split())


@pytest.mark.parametrize("name", SAMPLES)
def test_every_dtype_and_shape(name, file_of, dial, samples_url):
    dtype, shape, array = SAMPLES[name]
    info = tensorbop.TensorInfo(name, dtype, shape, array.nbytes)
    assert file_of[name].listing.tensors[name] == info
    assert_same(file_of[name][name], array)
    client = dial(samples_url)
    assert client.list(name).tensors == {name: info}
    assert_same(client.pull(name, shard_size=7, checksums=True)[name], array)


def test_everything_in_one_pull(dial, samples_url):
    model = dial(samples_url).pull()
    assert model.keys() == SAMPLES.keys() | KEYS.keys()
    for name, sample in SAMPLES.items():
        assert_same(model[name], sample.array)
    assert model.listing.metadata.items() >= METADATA.items()


def test_digests(files, serve, dial):
    for path in files:
        tensorbop.open(path).verify()
    listing = tensorbop.open(files[0]).listing
    assert listing.metadata == METADATA
    assert dial(serve(files[0]).url).list(with_version=True) == listing


def test_rows_of_every_dtype(gather):
    for name, (_, _, array) in SAMPLES.items():
        if name.endswith(("/matrix", "/hollow")):
            assert_same(gather(name, rows=[4, 0, 4]).array, array[[4, 0, 4]])
            assert_same(gather(name, rows=[]).array, array[:0])


@pytest.mark.parametrize("dtype", ["F64", "F16", "BF16", "F8_E4M3", "F8_E5M2", "F8_E4M3FNUZ", "F8_E5M2FNUZ"])
def test_go_converts_as_ml_dtypes_does(dtype, client, weights):
    want = weights["b.weight"].astype(PLAIN[dtype])
    assert_same(client.pull("b.weight", dtype=dtype)["b.weight"], want)
    assert_same(client.gather("b.weight", rows=np.int32([9, 2]), dtype=PLAIN[dtype]).array, want[[9, 2]])


@pytest.mark.parametrize("kind", KEYS)
def test_keys(kind, gather):
    keys, want = KEYS[kind], table(kind)
    for given in (keys, map(str, keys)):
        array, missing = gather(kind, keys=given)
        assert_same(array, want)
        assert missing == []
    array, missing = gather(kind, keys=[ABSENT[kind], keys[3], ABSENT[kind]])
    assert_same(array, np.stack([0 * want[0], want[3], 0 * want[0]]))
    assert missing == [0, 2]
    assert_same(gather(kind, keys=[]).array, want[:0])


def test_keys_in_numpy_arrays(gather):
    assert_same(gather("uint64", keys=np.uint64([2**64 - 1, 7])).array, table("uint64")[[3, 1]])
    assert_same(gather("string", keys=np.array(["東京", "cat"])).array, table("string")[[2, 0]])


@pytest.mark.parametrize(
    ("name", "query", "code"),
    [
        ("F32/matrix", {"rows": [5]}, Code.OUT_OF_RANGE),
        ("F32/matrix", {"rows": [-1]}, Code.OUT_OF_RANGE),
        ("F32/matrix", {"rows": np.array([0, -1])}, Code.OUT_OF_RANGE),
        ("F32/matrix", {"rows": [2**64]}, Code.OUT_OF_RANGE),
        ("F32/empty", {"rows": [0]}, Code.OUT_OF_RANGE),
        ("F32/0-d", {"rows": [0]}, Code.INVALID_ARGUMENT),
        ("F4/odd", {"rows": [0]}, Code.INVALID_ARGUMENT),
        ("F32/matrix", {"keys": ["cat"]}, Code.INVALID_ARGUMENT),
        ("uint64", {"keys": ["cat"]}, Code.INVALID_ARGUMENT),
        ("uint64", {"keys": [-1]}, Code.INVALID_ARGUMENT),
        ("uint64", {"keys": [2**64]}, Code.INVALID_ARGUMENT),
        ("uuid", {"keys": ["cat"]}, Code.INVALID_ARGUMENT),
        ("string", {"keys": [7]}, Code.INVALID_ARGUMENT),
    ],
)
def test_bad_queries_have_the_same_code(name, query, code, gather):
    with pytest.raises(tensorbop.Error) as caught:
        gather(name, **query)
    assert caught.value.code == code


@pytest.mark.parametrize(
    "query",
    [
        {},
        {"rows": [0], "keys": ["cat"]},
        {"keys": "cat"},
        {"keys": [b"cat"]},
        {"keys": [None]},
        {"keys": [True]},
        {"rows": [0.5]},
        {"rows": [True]},
        {"rows": np.array([True, False])},
        {"rows": np.array([1.0])},
        {"rows": np.array([[1]])},
    ],
)
def test_queries_that_would_be_misread(query, gather):
    with pytest.raises(TypeError):
        gather("string", **query)


def test_minilm_embeddings_by_token(convert, serve, dial):
    repository, name = "sentence-transformers/all-MiniLM-L6-v2", "embeddings.word_embeddings.weight"
    model, vocabulary = (hf_hub_download(repository, file) for file in ("model.safetensors", "vocab.txt"))
    with safe_open(model, "numpy") as file:
        want = file.get_tensor(name).astype(ml_dtypes.bfloat16)
    tokens = (ROOT / vocabulary).read_text(encoding="utf-8").removesuffix("\n").split("\n")
    assert want.shape == (len(tokens), 384) == (30522, 384)
    assert not all(token.isascii() for token in tokens)

    path = convert(model, "--match", name, "--dtype", "bfloat16", "--keys", vocabulary)
    order = np.random.default_rng(1).permutation(len(tokens))
    for source in (dial(serve(path).url), tensorbop.open(path)):
        array, missing = source.gather(name, keys=[tokens[row] for row in order])
        assert missing == []
        assert_same(array, want[order])
