"""The rows of docs/limits.md, at their defaults."""

import contextlib
import inspect
import os
import struct
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace

import pytest
from xxhash import xxh3_64_intdigest as h64

import capped
import tensorbop
from servers import Fault, Relay, answering
from tensorbop import Client, Code, CorruptError, UnavailableError, _buffers, _pull
from tensorbop._bebop import array, message, string, string_map, u32, u64

MIB = 1 << 20
END_STREAM, CURSOR = 1, 16


@contextlib.contextmanager
def refused(argument: str) -> Iterator[None]:
    with pytest.raises(tensorbop.Error, match=f"raise {argument}") as caught:
        yield
    assert caught.value.code == Code.RESOURCE_EXHAUSTED


def frame(flags: int, payload: bytes, size: int | None = None) -> bytes:
    return struct.pack("<IBI", len(payload) if size is None else size, flags, 0) + payload


def ask(reply: bytes, call: Callable[[Client], object]) -> object:
    with answering(reply) as url, Client(url) as client:
        return call(client)


def pull_header(size: int) -> bytes:
    """Returns the first frame of a pull of one tensor of so many bytes."""
    listing = message(
        {2: array([message({1: string("t"), 2: string("U8"), 3: array([u64(size)])})]), 4: string("v")}
    )
    rest = u64(h64(message({}))) + u32(MIB) + listing
    return frame(CURSOR, u32(9 + len(rest)) + b"\1" + u64(h64(rest)) + rest) + u64(1)


def file_header(index_size: int, file_size: int) -> bytes:
    head = struct.pack("<8sIIQQ", b"\x89TBOP\r\n\x1a", 1, index_size, file_size, 0)
    return head + u64(h64(head))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux caps memory")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_caps_hold() -> None:
    assert capped.run(64 * MIB, lambda: bytearray(16 * MIB)) == 0
    assert capped.run(64 * MIB, lambda: bytearray(256 * MIB)) != 0
    assert capped.run(64 * MIB, lambda: time.sleep(60), seconds=0.1) != 0


@capped.limit("The bytes that a pull allocates")
def test_pull_size() -> None:
    memory = _buffers.machine_memory()
    assert 0 < memory <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with refused("max_size"):
        ask(pull_header(memory + 1), Client.pull)
    with pytest.raises((MemoryError, UnavailableError)):  # accepted: the cap, or the stream's end, stops it
        ask(pull_header(memory), lambda client: client.pull(retry_timeout=0))


def test_a_containers_memory_counts(tmp_path: Path) -> None:
    for name, content in {
        "proc/self/cgroup": "4:memory:/old\n0::/a/b\n",
        "sys/fs/cgroup/a/b/memory.max": "max\n",
        "sys/fs/cgroup/a/memory.max": "2000\n",
        "sys/fs/cgroup/other/memory.max": "1\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "3000\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert list(_buffers._group_limits(tmp_path)) == [2000, 3000]


@capped.limit("A listing, or gathered rows without `into`", 512 * MIB)
def test_message_size() -> None:
    def listing(size: int) -> bytes:
        return message({3: string_map({"k": "x" * size})})

    assert ask(frame(END_STREAM, listing(64 * MIB - len(listing(0)))), Client.list)
    with refused("max_message_size"):
        ask(frame(END_STREAM, b"", 64 * MIB + 1), Client.list)

    def gather(client: Client) -> object:
        return client.gather("t", rows=[0])

    head = u64(0) + u32(1) + u32(63 * MIB)
    with pytest.raises(UnavailableError, match="truncated"):
        ask(frame(END_STREAM, head, 64 * MIB), gather)
    with refused("max_message_size"):
        ask(frame(END_STREAM, head, 64 * MIB + 1), gather)


@pytest.fixture
def breaking(relay: Relay) -> str:
    relay.faults[:] = [Fault(2 * MIB, "cut"), *[Fault(0, "cut")] * 999]
    return relay.url


@capped.limit("Resuming without progress")
def test_retry_timeout(breaking: str) -> None:
    pauses: list[float] = []
    _pull.time = SimpleNamespace(monotonic=lambda: sum(pauses), sleep=pauses.append)
    with pytest.raises(UnavailableError, match="after 30 s without progress; raise retry_timeout"):
        Client(breaking).pull()
    assert sum(pauses[:-1]) < 30 <= sum(pauses)


@pytest.fixture
def silent(relay: Relay) -> str:
    relay.faults[:] = [Fault(0, "hang")]
    return relay.url


@capped.limit("Silence on a connection, except while the server computes its version")
def test_stall_timeout(silent: str) -> None:
    assert inspect.signature(Client).parameters["stall_timeout"].default == 30
    with pytest.raises(UnavailableError, match=r"silent for 0\.05 s; raise stall_timeout"):
        Client(silent, stall_timeout=0.05).list()


@pytest.fixture
def damaging(relay: Relay) -> str:
    damage = Fault(5000, 1)
    relay.faults[:] = [damage] * 2 + [Fault(1 << 62, 0)] + [damage] * 3
    return relay.url


@capped.limit("Times that a pull asks again for a damaged shard")
def test_repeats(damaging: str) -> None:
    assert Client(damaging).pull("a.weight", checksums=True)
    with pytest.raises(CorruptError, match=r"byte 0 of tensor 'a\.weight' fails its checksum"):
        Client(damaging).pull("a.weight", checksums=True)


@capped.limit("Idle connections that a `Client` keeps")
def test_idle_connections(weights_url: str) -> None:
    client = Client(weights_url)

    def nest(depth: int) -> None:
        client.pull("step", progress=lambda *_: depth > 1 and nest(depth - 1))

    for calls in (16, 17):
        nest(calls)
        assert len(client._settings.transport._idle) == 16


@capped.limit("The index of a file")
def test_header_size(tmp_path: Path) -> None:
    def announce(size: int) -> None:
        (path := tmp_path / f"{size}.tbop").write_bytes(file_header(size, 40 + size))
        os.truncate(path, 40 + size)
        tensorbop.open(path)

    with pytest.raises(CorruptError, match="the index fails its checksum"):
        announce(100 * MIB)
    with refused("max_header_size"):
        announce(100 * MIB + 1)


@capped.limit("Bytes that `open` reads from a pipe, or a file that cannot be mapped")
def test_read_size() -> None:
    def announce(size: int) -> None:
        readable, writable = os.pipe()
        os.write(writable, file_header(0, size))
        os.close(writable)
        tensorbop.open(f"/dev/fd/{readable}")

    half = _buffers.machine_memory() // 2
    with pytest.raises(CorruptError, match="truncated"):
        announce(half)
    with refused("max_read_size"):
        announce(half + 1)
    with pytest.raises(CorruptError, match=r"not a \.tbop"):
        tensorbop.open("/dev/zero")
