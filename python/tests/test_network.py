"""Machines that vanish, addresses that are silent, restarts, and peers of another kind."""

import concurrent.futures
import contextlib
import ctypes
import pickle
import signal
import socket
import struct
import sys
import threading
import time

import pytest

from greeter_bop import GreeterClient, Name
from samples import assert_same
from servers import answering
from tensorbop import Client, CorruptError, DeadlineError, NotFoundError, UnavailableError, rpc
from tensorbop._bebop import message, string, string_map, u32

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs a socket filter")
END_STREAM, ERROR = 1, 2


def frame(flags, payload):
    return struct.pack("<IBI", len(payload), flags, 0) + payload


def silence(sock):
    """Makes a socket drop all that arrives, without a reset, as if its peer had vanished."""
    drop_all = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))  # BPF's "return 0"
    so_attach_filter = 26
    sock.setsockopt(socket.SOL_SOCKET, so_attach_filter, struct.pack("HP", 1, ctypes.addressof(drop_all)))


class Machine:
    """Answers each call with an empty listing, after `handle` has had the call's connection."""

    def __init__(self, handle=lambda _: None, reply=None):
        self.handle, self.reply = handle, reply or (lambda: frame(END_STREAM, message({})))
        self.connections = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self.connections.append(self._listener.accept()[0])
                threading.Thread(target=self._serve, args=self.connections[-1:], daemon=True).start()

    def _serve(self, connection):
        with contextlib.suppress(OSError, struct.error), connection.makefile("rb") as calls:
            while True:
                calls.read(*struct.unpack("<I", calls.read(4)))
                size, _, _ = struct.unpack("<IBI", calls.read(9))
                self.handle(connection)
                calls.read(size)
                connection.sendall(self.reply())

    def vanish(self):
        for connection in self.connections:
            silence(connection)

    def close(self):
        for sock in (self._listener, *self.connections):
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            sock.close()


@contextlib.contextmanager
def calling(**behaviour):
    with contextlib.closing(Machine(**behaviour)) as machine, Client(machine.url) as client:
        yield machine, client


def an_idle_connection_is_replaced():
    with calling() as (machine, client):
        client.list()
        machine.vanish()
        assert client.list(timeout=20).tensors == {}
        assert len(machine.connections) == 2


def a_pool_is_left_by_calls_with_short_deadlines():
    together = threading.Barrier(16)
    with calling(handle=lambda _: together.wait()) as (machine, client):
        with concurrent.futures.ThreadPoolExecutor(16) as pool:
            list(pool.map(lambda _: client.list(), range(16)))
        machine.handle = lambda _: None
        machine.vanish()
        for _ in range(20):
            with contextlib.suppress(DeadlineError):
                return client.list(timeout=1)
        pytest.fail("no call got through")


def dying(call, last_bytes=b""):
    def handle(connection):
        time.sleep(0.3)  # for the request to be acknowledged
        silence(connection)
        connection.sendall(last_bytes)
        time.sleep(30)

    with calling(handle=handle) as (_, client), pytest.raises(UnavailableError, match="connection is dead"):
        call(client)


def a_wait_without_a_stall_limit_ends():
    dying(lambda client: client.pull(timeout=20))


def a_peer_that_only_retransmits_is_left():
    dying(lambda client: client.list(timeout=20), last_bytes=b"\5")


def a_large_request_ends():
    dying(lambda client: client.list("x" * (32 << 20), timeout=20))


def a_call_of_a_service_ends():
    def call(client):
        with rpc.Channel(client._settings.transport.url) as channel:
            GreeterClient(channel).say_hello(Name(name="x" * (32 << 20)), timeout=20)

    dying(call)


def a_slow_handler_is_waited_for():
    with calling(handle=lambda _: time.sleep(12)) as (_, client):
        assert client.list().tensors == {}


def a_slow_reader_is_waited_for():
    with calling(handle=lambda _: time.sleep(12)) as (_, client):
        assert client.list("x" * (32 << 20)).tensors == {}


SCENES = [
    an_idle_connection_is_replaced,
    a_pool_is_left_by_calls_with_short_deadlines,
    a_wait_without_a_stall_limit_ends,
    a_peer_that_only_retransmits_is_left,
    a_large_request_ends,
    a_call_of_a_service_ends,
    a_slow_handler_is_waited_for,
    a_slow_reader_is_waited_for,
]


@pytest.fixture(scope="module")
def durations():
    """Runs the scenes side by side, since each takes the real limit of 10 s."""

    def timed(scene):
        start = time.monotonic()
        scene()
        return time.monotonic() - start

    with concurrent.futures.ThreadPoolExecutor(len(SCENES)) as pool:
        return {scene: pool.submit(timed, scene) for scene in SCENES}


@linux_only
@pytest.mark.parametrize("scene", SCENES)
def test_dead_and_slow_servers(scene, durations):
    assert durations[scene].result() < 15


@pytest.fixture
def silent_address(stack):
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    silence(listener)
    return listener.getsockname()


@pytest.fixture
def resolve(monkeypatch):
    """Makes every name have these addresses, after a delay."""

    def resolve(*addresses, delay=0):
        def getaddrinfo(host, port, family=0, kind=0, protocol=0, flags=0):
            if flags & socket.AI_NUMERICHOST:
                raise socket.gaierror
            time.sleep(delay)
            return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", address) for address in addresses]

        monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)

    return resolve


@linux_only
def test_the_live_address_is_reached(silent_address, resolve, dial, weights_url, weights):
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        live = ("127.0.0.1", int(weights_url.rpartition(":")[2]))
        resolve(silent_address, refusing.getsockname(), silent_address, live)
        assert dial("tcp://store.test:1").list(timeout=3).tensors.keys() == weights.keys()


@linux_only
@pytest.mark.parametrize("delay", [0, 5], ids=["silent addresses", "slow resolver"])
def test_one_deadline_covers_connecting(delay, silent_address, resolve, dial):
    resolve(*[silent_address] * 10, delay=delay)
    start = time.monotonic()
    with pytest.raises(DeadlineError):
        dial("tcp://store.test:1").list(timeout=0.5)
    assert time.monotonic() - start < 4


def test_a_call_waits_out_a_restart(serve, dial, weights_file, weights, monkeypatch):
    first = serve(weights_file)
    client = dial(first.url)
    client.list()
    first.process.send_signal(signal.SIGTERM)
    first.process.wait()
    restart = [lambda: serve(weights_file, listen=first.url)]
    monkeypatch.setattr(time, "sleep", lambda _: restart and restart.pop()())  # after the first refusal
    assert_same(client.gather("a.bias", rows=[3]).array, weights["a.bias"][3:4])


@pytest.mark.parametrize(("metadata", "calls"), [({"bebop-not-run": "1"}, 6), ({}, 1)])
def test_a_call_that_did_not_run_is_repeated(metadata, calls, monkeypatch):
    refusal = frame(END_STREAM | ERROR, message({1: b"\x0e", 2: string("away"), 3: string_map(metadata)}))
    monkeypatch.setattr(time, "sleep", lambda _: None)
    with calling(reply=lambda: refusal) as (machine, client):
        with pytest.raises(UnavailableError, match="away"):
            client.list()
        assert len(machine.connections) == calls


@pytest.mark.parametrize("scheme", ["http", "h2c", "ws"])
@pytest.mark.parametrize("method", ["list", "pull"])
def test_an_http_port_is_named_quickly(scheme, method, serve, dial, weights_file):
    url = serve(weights_file, listen=f"{scheme}://127.0.0.1:0").url
    with pytest.raises(UnavailableError, match=r"speaks HTTP.*tcp://"):
        getattr(dial("tcp://" + url.split("/")[2]), method)(timeout=10)


def test_an_http_server_that_answers_at_once():
    with answering(b"HTTP/1.1 400 Bad Request\r\n\r\n") as url, Client(url) as client:
        refusal = pytest.raises(UnavailableError, match="speaks HTTP")
        with refusal:
            client.list()


def test_the_clocks_are_named(client, monkeypatch):
    late = frame(END_STREAM | ERROR, message({1: b"\4", 2: string("the deadline has passed")}))
    with answering(late) as url, Client(url) as other, pytest.raises(DeadlineError, match="clocks"):
        other.list(timeout=60)
    behind = time.time_ns() - 300 * 10**9
    monkeypatch.setattr(time, "time_ns", lambda: behind)
    with pytest.raises(DeadlineError, match="clock"):
        client.list(timeout=60)


@pytest.mark.parametrize("flags", [END_STREAM, END_STREAM | ERROR], ids=["listing", "error"])
@pytest.mark.parametrize("body", [b"\x2a\0\0\0\1\4", b"\0\0\0\0\1\4"])
def test_a_later_bebops_message_is_refused(flags, body):
    """Such a message starts with a value in place of a tag, and ends in a directory."""
    with answering(frame(flags, u32(len(body)) + body)) as url, Client(url) as client:
        refusal = pytest.raises(CorruptError, match=r"alpha\.4 or later")
        with refusal:
            client.list()


def test_reasons(client):
    with pytest.raises(NotFoundError) as caught:
        client.list("absent")
    assert (caught.value.reasons, caught.value.metadata) == (("tensor.no-tensor",), {})
    assert pickle.loads(pickle.dumps(caught.value)).reasons == ("tensor.no-tensor",)


@pytest.mark.parametrize(
    ("detail", "reason", "blamed"),
    [("in other words", "rpc.deadline", True), ("the deadline has passed", "users.slow-disk", False)],
)
def test_a_reason_counts_and_not_the_text(detail, reason, blamed):
    status = message({1: b"\4", 2: string(detail), 3: string_map({"bebop-reason": reason})})
    with answering(frame(END_STREAM | ERROR, status)) as url, Client(url) as client:
        with pytest.raises(DeadlineError) as caught:
            client.list(timeout=60)
        assert (caught.value.reasons, "clocks" in caught.value.detail) == ((reason,), blamed)
