"""Measures a pull beside a plain recv_into loop and pyarrow Flight's client.

    python python/bench/pull.py [--json] [--quick] [--tensorbop PATH]

Each contender has a server in another process, on loopback, that sends the same tensors from a
mapping of the same file, under the system's congestion control. The contenders take turns; each
one's result is checked before it is timed, and its median time is reported. The workloads:

    pull-fresh    into memory that the client allocates for each pull
    pull-reused   into the caller's arrays

Flight runs with several batch sizes, and keeps its batches as they come: it is not charged for
joining them into one array a tensor, except where it has to fill the caller's.
"""

import argparse
import contextlib
import functools
import json
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import flight
from safetensors.numpy import save_file

import tensorbop

Bytes = NDArray[np.uint8]
# Pulls the model, and returns its bytes in order, in pieces of any size.
Contender = Callable[[], list[Any]]

FLIGHT_BATCHES = {"flight-256KiB": 256 << 10, "flight-1MiB": 1 << 20, "flight-4MiB": 4 << 20}


def write_model(path: Path) -> None:
    """Writes random float16 tensors in the shapes of GPT-2 small: 148 of them, 249 MB."""
    width = 768
    shapes: dict[str, tuple[int, ...]] = {"tokens": (50257, width), "positions": (1024, width)}
    shapes |= {"norm.weight": (width,), "norm.bias": (width,)}
    for layer in range(12):
        for name, rows, columns in (("qkv", 1, 3), ("out", 1, 1), ("up", 1, 4), ("down", 4, 1)):
            shapes[f"{layer}.{name}.weight"] = (rows * width, columns * width)
            shapes[f"{layer}.{name}.bias"] = (columns * width,)
        for name in ("norm1.weight", "norm1.bias", "norm2.weight", "norm2.bias"):
            shapes[f"{layer}.{name}"] = (width,)
    random = np.random.default_rng(1)
    tensors = {name: random.integers(1 << 16, size=shape, dtype=np.uint16) for name, shape in shapes.items()}
    save_file({name: bits.view(np.float16) for name, bits in tensors.items()}, path)


def mapped(path: Path) -> dict[str, Bytes]:
    """Returns each tensor's bytes, in the order of a pull."""
    file = tensorbop.open(path, checksums=False)
    return {name: file[name].reshape(-1).view(np.uint8) for name in sorted(file)}


def serve_raw(tensors: list[Bytes]) -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        print(f"listening on tcp://127.0.0.1:{listener.getsockname()[1]}", flush=True)
        connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while connection.recv(1):
        for tensor in tensors:
            connection.sendall(tensor.data)


def serve_flight(tensors: list[Bytes]) -> None:
    def table(step: int) -> pa.Table:
        pieces = [tensor[at : at + step] for tensor in tensors for at in range(0, len(tensor), step)]
        return pa.table({"data": pa.chunked_array(pieces)})

    tables = {name: table(step) for name, step in FLIGHT_BATCHES.items()}

    class Server(flight.FlightServerBase):  # type: ignore[misc]
        def do_get(self, _: object, ticket: flight.Ticket) -> flight.RecordBatchStream:
            return flight.RecordBatchStream(tables[ticket.ticket.decode()])

    server = Server("grpc://127.0.0.1:0")
    print(f"listening on grpc://127.0.0.1:{server.port}", flush=True)
    server.serve()


@contextlib.contextmanager
def child(*command: str | Path) -> Iterator[str]:
    """Runs a server, and gives its URL."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout is not None
            line = process.stdout.readline()
            if not line.startswith("listening on "):
                raise SystemExit(f"{command} did not start")
            yield line.split()[-1]
        finally:
            process.kill()


def pull_raw(connection: socket.socket, arrays: list[Bytes]) -> list[Any]:
    connection.sendall(b"\0")
    for array in arrays:
        rest = array.data
        while rest:
            count = connection.recv_into(rest)
            if not count:
                raise ConnectionError("the raw server closed its connection")
            rest = rest[count:]
    return arrays


def pull_flight(client: flight.FlightClient, ticket: str) -> list[Any]:
    return list(client.do_get(flight.Ticket(ticket)).read_all().column(0).chunks)


def pull_flight_into(client: flight.FlightClient, ticket: str, arrays: list[Bytes]) -> list[Any]:
    reader = client.do_get(flight.Ticket(ticket))
    for array in arrays:
        rest = array
        while len(rest):
            piece = reader.read_chunk().data.column(0).to_numpy()
            rest[: len(piece)] = piece
            rest = rest[len(piece) :]
    reader.read_all()
    return arrays


def connect(
    stack: contextlib.ExitStack, command: Path, path: Path, into: dict[str, Bytes]
) -> dict[tuple[str, str], Contender]:
    """Starts the servers, and returns the contenders by workload and name."""

    def start(kind: str) -> str:
        return stack.enter_context(child(sys.executable, __file__, "--serve", kind, path))

    url = stack.enter_context(child(command, "serve", path, "--listen", "tcp://127.0.0.1:0"))
    ours = stack.enter_context(tensorbop.Client(url))
    raw = stack.enter_context(socket.create_connection(("127.0.0.1", int(start("raw").rpartition(":")[2]))))
    arrow = stack.enter_context(flight.connect(start("flight")))
    arrays = list(into.values())
    contenders: dict[tuple[str, str], Contender] = {
        ("pull-fresh", "raw"): lambda: pull_raw(raw, [np.empty_like(array) for array in arrays]),
        ("pull-fresh", "tensorbop"): lambda: list(ours.pull().values()),
        ("pull-fresh", "tensorbop-checksums"): lambda: list(ours.pull(checksums=True).values()),
        ("pull-reused", "raw"): lambda: pull_raw(raw, arrays),
        ("pull-reused", "tensorbop"): lambda: list(ours.pull(into=into).values()),
        ("pull-reused", "tensorbop-checksums"): lambda: list(ours.pull(into=into, checksums=True).values()),
    }
    for name in FLIGHT_BATCHES:
        contenders["pull-fresh", name] = functools.partial(pull_flight, arrow, name)
        contenders["pull-reused", name] = functools.partial(pull_flight_into, arrow, name, arrays)
    return dict(sorted(contenders.items()))


def joined(pieces: list[Any]) -> Bytes:
    return np.concatenate([np.asarray(piece).reshape(-1).view(np.uint8) for piece in pieces])


def measure(command: Path, path: Path, rounds: int) -> dict[tuple[str, str], float]:
    """Returns each contender's median seconds for a pull."""
    tensors = mapped(path)
    want = joined(list(tensors.values()))
    into = {name: np.empty_like(tensor) for name, tensor in tensors.items()}
    with contextlib.ExitStack() as stack:
        contenders = connect(stack, command, path, into)
        for key, pull in contenders.items():
            for array in into.values():
                array.fill(0)
            if not np.array_equal(joined(pull()), want):
                raise SystemExit(f"{key} received the wrong bytes")
        keys = list(contenders)
        times: dict[tuple[str, str], list[float]] = {key: [] for key in keys}
        random = np.random.default_rng(2)
        for _ in range(rounds):
            for turn in random.permutation(len(keys)):
                start = time.perf_counter()
                result = contenders[keys[turn]]()
                times[keys[turn]].append(time.perf_counter() - start)
                del result
    return {key: statistics.median(seconds) for key, seconds in times.items()}


def report(medians: dict[tuple[str, str], float], size: int, as_json: bool) -> None:
    setting = Path("/proc/sys/net/ipv4/tcp_congestion_control")
    congestion = setting.read_text().strip() if setting.exists() else "the system's default"
    print(
        f"{size / 1e6:.0f} MB a pull; congestion control: {congestion}; pyarrow {pa.__version__}",
        file=sys.stderr,
    )
    for (workload, contender), seconds in medians.items():
        if as_json:
            # Python has no count of allocations to give.
            row = {"group": "python", "workload": workload, "contender": contender}
            print(json.dumps(row | {"ns_per_op": seconds * 1e9, "allocs_per_op": None, "bytes_per_op": size}))
        else:
            share = medians[workload, "raw"] / seconds
            print(f"{workload:12} {contender:20} {size / seconds / 1e9:5.2f} GB/s {share:5.0%} of raw")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")
    parser.add_argument("--quick", action="store_true", help="take 5 turns each, not 15")
    parser.add_argument(
        "--tensorbop", type=Path, help="the command; by default it is built from this checkout"
    )
    parser.add_argument("--serve", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        kind, file = options.serve
        {"raw": serve_raw, "flight": serve_flight}[kind](list(mapped(Path(file)).values()))
        return
    with tempfile.TemporaryDirectory() as folder:
        source, path = Path(folder, "model.safetensors"), Path(folder, "model.tbop")
        command = options.tensorbop or Path(folder, "tensorbop")
        if not options.tensorbop:
            root = Path(__file__).resolve().parents[2]
            subprocess.run(["go", "build", "-o", command, "./cmd/tensorbop"], cwd=root, check=True)
        write_model(source)
        subprocess.run([command, "convert", source, path], check=True, stdout=sys.stderr)
        source.unlink()
        size = sum(len(tensor) for tensor in mapped(path).values())
        report(measure(command, path, 5 if options.quick else 15), size, options.json)


if __name__ == "__main__":
    main()
