"""Deadlines, resuming, and streams that are damaged or cut short."""

import os
import shutil
import signal
import time

import numpy as np
import pytest

import tensorbop
from samples import assert_same
from servers import Fault
from tensorbop import Code, CorruptError, DeadlineError, Selection, UnavailableError, _pull
from tensorbop._call import Deadline

MIB = 1 << 20
# Three shards of two tensors, in a few hundred bytes.
SMALL = {"tensors": [Selection("a.bias", stop=6), "step"], "shard_size": 16}


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(_pull, "_FIRST_PAUSE", 0.001)


@pytest.fixture
def through(relay):
    """Makes a call on a new client, whose connections suffer the faults in turn."""

    def through(call, *faults, **options):
        relay.faults[:] = faults
        with tensorbop.Client(relay.url, **options) as client:
            return call(client)

    return through


@pytest.fixture
def large(convert):
    """A tensor too large for the sockets' buffers, so that its pull cannot end early, and its file."""
    array = np.arange(16 * MIB, dtype=np.uint32)
    return array, convert({"large": array})


def at_first_shard(action):
    pending = [action]
    return lambda *_: pending and pending.pop()()


def assert_small(model, weights):
    assert_same(model["a.bias"], weights["a.bias"][:6])
    assert_same(model["step"], weights["step"])


def test_resuming_repeats_only_the_broken_shard(through, relay, weights, caplog):
    model = through(lambda client: client.pull(shard_size=65536), *[Fault(MIB, "cut")] * 3)
    for name, array in weights.items():
        assert_same(model[name], array)
    assert relay.connections == 4
    assert len(relay.replies) < sum(array.nbytes for array in weights.values()) + 4 * 65536
    assert caplog.text.count("resuming at byte") == 3


def test_a_pull_cut_at_every_byte(through, relay, weights):
    through(lambda client: client.pull(**SMALL))
    size, header = len(relay.replies), 9 + int.from_bytes(relay.replies[:4], "little") + 8
    for at in range(size):
        with pytest.raises(UnavailableError, match="truncated" if at else "unanswered"):
            through(lambda client: client.pull(**SMALL, retry_timeout=0), Fault(at, "cut"))
    for at in range(header, size):
        assert_small(through(lambda client: client.pull(**SMALL), Fault(at, "cut")), weights)


def test_a_pull_flipped_at_every_byte(through, relay, weights):
    """With checksums a pull is right or raises our error, and from its first shard on it recovers."""
    through(lambda client: client.pull(**SMALL))
    size, header = len(relay.replies), 9 + int.from_bytes(relay.replies[:4], "little") + 8
    failed = []
    for at in range(size):
        try:
            model = through(
                lambda client: client.pull(**SMALL, checksums=True), Fault(at, 0x41), stall_timeout=0.2
            )
        except tensorbop.Error:
            failed.append(at)
        else:
            assert_small(model, weights)
    assert set(range(9, header - 8)) <= set(failed)
    assert [at for at in failed if header <= at < size - 9] == []


@pytest.mark.parametrize(
    "call", [lambda c: c.list("step"), lambda c: c.gather("a.bias", rows=[1, 2])], ids=["list", "gather"]
)
def test_a_unary_reply_damaged_at_every_byte(call, through, relay):
    through(call)
    size, refused = len(relay.replies), 0
    for at in range(size):
        with pytest.raises(UnavailableError, match="truncated" if at else "unanswered"):
            through(call, Fault(at, "cut"))
        try:
            through(call, Fault(at, 0x84), stall_timeout=0.2)
        except tensorbop.Error:
            refused += 1
    assert refused > size / 2


@pytest.mark.parametrize(
    "call",
    [
        lambda client: client.list("step", checksums=True),
        lambda client: client.gather("a.bias", rows=[1, 2], checksums=True).array.tobytes(),
    ],
    ids=["list", "gather"],
)
def test_with_checksums_a_unary_reply_is_never_wrong(call, through, relay):
    through(call)
    frame_header = 9
    for at in range(frame_header, len(relay.replies)):
        with pytest.raises(CorruptError):
            through(call, Fault(at, 1))


def test_a_stream_that_ends_early(through, relay):
    through(lambda client: client.pull(**SMALL))
    header_flags = 4
    with pytest.raises(CorruptError, match="truncated: it ended after 0 of 28 bytes"):
        through(lambda client: client.pull(**SMALL, retry_timeout=0), Fault(header_flags, 1))


def test_a_silent_connection_is_resumed(through, weights):
    model = through(lambda client: client.pull(), Fault(2 * MIB, "hang"), stall_timeout=0.3)
    assert_same(model["b.weight"], weights["b.weight"])


def test_giving_up(large, serve, dial):
    server = serve(large[1])
    with pytest.raises(
        UnavailableError, match=r"gave up at byte \d+ of 67108864, after 0\.1 s .* raise retry_timeout"
    ):
        dial(server.url).pull(retry_timeout=0.1, progress=at_first_shard(server.kill))


@pytest.mark.parametrize("changed", [False, True])
def test_a_server_that_restarts(changed, large, convert, serve, dial, caplog):
    array, path = large
    first = serve(path)
    path = convert({"large": array + 1}) if changed else path

    def restart():
        first.kill()
        serve(path, listen=first.url)

    client = dial(first.url)
    if changed:
        with pytest.raises(tensorbop.ChangedError, match="version"):
            client.pull(progress=at_first_shard(restart))
    else:
        assert_same(client.pull(progress=at_first_shard(restart))["large"], array)
    assert "resuming" in caplog.text


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_an_idle_connection_to_a_server_that_restarted(stop, serve, dial, weights_file):
    first = serve(weights_file)
    client = dial(first.url)
    want = client.list()
    first.process.send_signal(stop)
    first.process.wait()
    serve(weights_file, listen=first.url)
    assert client.list() == want


def test_a_served_file_cut_short_during_a_pull(large, serve, dial):
    path = large[1]
    with pytest.raises(tensorbop.ChangedError) as caught:
        dial(serve(path).url).pull(progress=at_first_shard(lambda: os.truncate(path, MIB)))
    assert caught.value.code == Code.ABORTED


def test_a_served_file_that_is_corrupt(weights_file, serve, dial, relay_to, tmp_path):
    path = tmp_path / "corrupt.tbop"
    shutil.copy(weights_file, path)
    with path.open("r+b") as file:
        file.seek(2 * MIB)
        file.write(b"damage")
    relay = relay_to(serve(path).url)
    with pytest.raises(CorruptError, match="checksum"):
        dial(relay.url).pull()
    assert relay.connections == 1


@pytest.mark.parametrize("at", [0, 20])
@pytest.mark.parametrize(
    "call",
    [
        lambda client: client.list(timeout=0.1),
        lambda client: client.pull(timeout=0.1),
        lambda client: client.gather("a.weight", rows=[0], timeout=0.1),
    ],
)
def test_deadline_on_a_silent_server(call, at, through):
    with pytest.raises(DeadlineError, match=r"timeout of 0\.1 s") as caught:
        through(call, Fault(at, "hang"))
    assert caught.value.code == Code.DEADLINE_EXCEEDED


def test_the_deadline_covers_the_whole_pull(client, through):
    with pytest.raises(DeadlineError):
        client.pull(shard_size=4096, timeout=0.2, progress=lambda *_: time.sleep(0.01))
    with pytest.raises(DeadlineError):
        through(lambda client: client.pull(timeout=0.3), Fault(2 * MIB, "cut"), *[Fault(0, "cut")] * 99)


def test_extreme_timeouts(client):
    for timeout in (0, -1):
        with pytest.raises(DeadlineError):
            client.list(timeout=timeout)
    for timeout in (1e7, 1e300, float("inf")):
        assert client.list(timeout=timeout).tensors


def test_the_server_is_told_the_deadline(client, monkeypatch):
    seconds, nanoseconds, offset = Deadline(3600).timestamp()
    assert (seconds + nanoseconds / 1e9, offset) == (pytest.approx(time.time() + 3600, abs=60), 0)
    monkeypatch.setattr(time, "time_ns", lambda: 10**18)
    with pytest.raises(DeadlineError) as caught:
        client.list(timeout=3600)
    assert "its timeout" not in caught.value.detail
