import mmap
import multiprocessing
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import ml_dtypes
import numpy as np
import pytest

import tensorbop
from samples import assert_same
from tensorbop import Code, Selection


def test_list(client, weights):
    listing = client.list()
    assert {name: info.shape for name, info in listing.tensors.items()} == {
        n: w.shape for n, w in weights.items()
    }
    assert listing.version is None
    part = client.list(Selection("a.weight", start=10, stop=12), dtype="bfloat16").tensors
    assert part == {"a.weight": tensorbop.TensorInfo("a.weight", "BF16", (2, 1000), 4000, first_row=10)}


@pytest.mark.parametrize("options", [{}, {"checksums": True}, {"shard_size": 5001}, {"local_version": True}])
def test_pull(options, client, weights):
    seen = []
    model = client.pull(progress=lambda *both: seen.append(both), **options)
    assert list(model) == sorted(weights)
    for name, array in model.items():
        assert_same(array, weights[name])
        assert array.flags.writeable
        assert array.size == 0 or array.ctypes.data % 64 == 0
    total = sum(array.nbytes for array in weights.values())
    assert seen == sorted(set(seen))
    assert seen[-1] == (total, total)
    assert model.listing.version.startswith("local-") == ("local_version" in options)


def test_choosing_tensors(client, weights):
    assert list(client.pull(["step", "a.bias"], match="b.*")) == ["step", "a.bias", "b.empty", "b.weight"]
    model = client.pull(
        [Selection("a.weight", start=5, stop=9), Selection(match="*.weight", dim=1, rank=0, ranks=3)]
    )
    assert_same(model["a.weight"], weights["a.weight"][5:9])
    assert_same(model["b.weight"], np.array_split(weights["b.weight"], 3, axis=1)[0])
    assert client.pull(Selection("a.weight", stop=0))["a.weight"].shape == (0, 1000)
    with pytest.raises(ValueError, match="empty"):
        client.pull([])


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.empty((301, 1000), ml_dtypes.bfloat16),
        lambda: np.empty(301_000, ml_dtypes.bfloat16),
        lambda: np.empty(602_001, np.uint8)[1:],
        lambda: bytearray(602_000),
        lambda: mmap.mmap(-1, 602_000),
    ],
)
def test_into_buffers(make, client, weights):
    want = weights["b.weight"].astype(ml_dtypes.bfloat16)
    for fetch in (
        lambda buffer: client.pull(dtype="BF16", into={"b.weight": buffer})["b.weight"],
        lambda buffer: client.gather("b.weight", rows=range(301), dtype="BF16", into=buffer).array,
    ):
        array = fetch(buffer := make())
        assert_same(array, want)
        assert np.shares_memory(
            array, buffer if isinstance(buffer, np.ndarray) else np.frombuffer(buffer, np.uint8)
        )


def test_into_a_function(client, weights):
    step = np.empty((), np.float32)
    model = client.pull(into=lambda info: step if info.name == "step" else None)
    assert step == weights["step"]
    assert_same(model["a.bias"], weights["a.bias"])


def test_a_pull_into_buffers_holds_no_copy(client, weights):
    into = {name: np.empty_like(array) for name, array in weights.items()}
    tracemalloc.start()
    try:
        client.pull(into=into, checksums=True, max_size=1)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 128 << 10
    assert_same(into["a.weight"], weights["a.weight"])


@pytest.mark.parametrize(
    ("buffer", "problem"),
    [
        (np.empty((301, 1000), np.int32), "must be float32"),
        (np.empty((301, 1000), ">f4"), "must be float32"),
        (np.empty((1000, 301), np.float32), r"of shape \(301, 1000\)"),
        (np.empty((301, 1000), np.float32, order="F"), "contiguous"),
        (np.empty(150_500, object), "numbers"),
        (bytes(1_204_000), "writable"),
        (bytearray(1_204_001), "1204001 bytes, and 1204000 are needed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_buffers(buffer, problem, client):
    sound = np.zeros(1000, np.float32)
    with pytest.raises(ValueError, match=f"'b.weight'.*{problem}"):
        client.pull(into={"a.bias": sound, "b.weight": buffer})
    assert not sound.any()
    with pytest.raises(ValueError, match=f"'b.weight'.*{problem}"):
        client.gather("b.weight", rows=range(301), into=buffer)


def test_a_buffer_that_nothing_would_fill(client):
    with pytest.raises(ValueError, match=r"not pulled: \['a.bais'\]"):
        client.pull(match="a.*", into={"a.bais": bytearray(4000)})


@pytest.mark.parametrize(
    ("call", "kind", "code", "words"),
    [
        (lambda c: c.pull("nope"), tensorbop.NotFoundError, Code.NOT_FOUND, "nope"),
        (lambda c: c.list(match="z*"), tensorbop.NotFoundError, Code.NOT_FOUND, "z"),
        (lambda c: c.gather("nope", rows=[0]), tensorbop.NotFoundError, Code.NOT_FOUND, "nope"),
        (lambda c: c.pull(dtype="F99"), tensorbop.Error, Code.INVALID_ARGUMENT, "F99"),
        (lambda c: c.pull(Selection("a.bias", stop=1001)), tensorbop.Error, Code.OUT_OF_RANGE, "1001"),
        (lambda c: c.pull(version="0" * 32), tensorbop.ChangedError, Code.FAILED_PRECONDITION, "version"),
        (lambda c: c.gather("a.weight", rows=[0] * 17000), tensorbop.Error, Code.RESOURCE_EXHAUSTED, "limit"),
    ],
)
def test_errors_carry_the_status(call, kind, code, words, client):
    with pytest.raises(kind, match=f"{words}.*{code.name}") as caught:
        call(client)
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert (type(error), error.code, str(error)) == (kind, code, str(caught.value))
    assert client.list().tensors


def test_max_size(client):
    assert client.pull("a.bias", max_size=4000)
    with pytest.raises(tensorbop.Error, match=r"4000 bytes, over the limit of 3999; raise max_size"):
        client.pull("a.bias", max_size=3999)


def test_a_gather_of_one_version(client, weights):
    version = client.list(with_version=True).version
    rows = client.gather("a.bias", rows=[3], version=version, checksums=True)
    assert_same(rows.array, weights["a.bias"][[3]])
    with pytest.raises(tensorbop.ChangedError):
        client.gather("a.bias", rows=[3], version="0" * 32)


def test_zero_means_no_limit(dial, weights_url, weights_file):
    assert dial(weights_url, stall_timeout=0, max_message_size=0).pull(max_size=0)
    assert tensorbop.open(weights_file, max_header_size=0, max_read_size=0)
    for name in ("stall_timeout", "max_message_size"):
        with pytest.raises(ValueError, match=name):
            dial(weights_url, **{name: -1})
    for name in ("retry_timeout", "max_size"):
        with pytest.raises(ValueError, match=name):
            dial(weights_url).pull(**{name: float("nan")})
    with pytest.raises(ValueError, match="token is empty"):
        dial(weights_url, token="")


@pytest.mark.parametrize("rows", [[2**63], np.uint64([0, 2**63])])
def test_a_row_number_is_never_wrapped(rows, client):
    with pytest.raises(tensorbop.Error, match=f"row {2**63} is not between"):
        client.gather("a.weight", rows=rows)


def test_an_overflow_is_a_warning_for_each_tensor(convert, serve, dial, caplog):
    client = dial(serve(convert({"big": np.float32([1e6] * 64), "small": np.float32([1])})).url)
    client.pull(dtype="BF16")
    assert not caplog.messages
    assert np.isinf(client.pull(dtype="F16", shard_size=16, checksums=True)["big"]).all()
    assert caplog.messages == ["converting tensor 'big' made a value infinite or NaN"]


def test_max_message_size(dial, weights_url):
    size = 16 + 4000 + 27  # the head, the row and its description
    assert dial(weights_url, max_message_size=size).gather("a.weight", rows=[0]).array.size == 1000
    with pytest.raises(tensorbop.Error, match="raise max_message_size"):
        dial(weights_url, max_message_size=size - 1).gather("a.weight", rows=[0])
    with pytest.raises(tensorbop.Error, match="raise max_message_size"):
        dial(weights_url, max_message_size=100).list()
    assert dial(weights_url, max_message_size=1000).pull("a.weight")


def test_calls_share_one_connection(dial, relay):
    client = dial(relay.url)
    for _ in range(3):
        client.list()
        client.pull("a.bias")
        client.gather("a.weight", rows=[1])
    assert relay.connections == 1


def test_an_interrupted_pull_leaves_the_client_sound(client, weights):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        client.pull(progress=interrupt)
    assert_same(client.pull("a.bias")["a.bias"], weights["a.bias"])


def test_threads(client, weights):
    with ThreadPoolExecutor(8) as pool:
        rows = list(pool.map(lambda row: client.gather("a.weight", rows=[row]).array, range(700)))
    assert_same(np.concatenate(rows), weights["a.weight"])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_dials_for_itself(dial, relay):
    client = dial(relay.url)
    client.list()
    child = multiprocessing.get_context("fork").Process(target=client.list)
    child.start()
    child.join()
    client.list()
    assert (child.exitcode, relay.connections) == (0, 2)


def test_a_pickled_client_keeps_its_settings(dial, weights_url):
    client = dial(weights_url, max_message_size=100)
    want = client.gather("a.bias", rows=[3]).array
    with pickle.loads(pickle.dumps(client)) as copy:
        client.close()
        assert_same(copy.gather("a.bias", rows=[3]).array, want)
        with pytest.raises(tensorbop.Error, match="limit of 100"):
            copy.list()


def test_a_closed_client(client):
    client.close()
    with pytest.raises(ValueError, match="closed"):
        client.list()
