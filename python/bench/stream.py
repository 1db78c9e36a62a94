"""Measures a stream of embeddings into Python, beside grpcio's.

    python python/bench/stream.py [--json] [--quick] [--bench PATH] [--tensorbop PATH]

The servers are those of the Go benchmark's transport group, each in a process of its own on loopback:
ours, and gRPC tuned. A message is an id and 1,536 bfloat16 values, which gRPC carries in a bytes field.
Every client ends with each vector as a numpy array. The contenders take turns; each one's vectors are
checked before it is timed, and its median time is reported. The workloads:

    stream-blocking   a for loop
    stream-asyncio    an async for loop

grpcio runs with its defaults, and tuned: large windows and frames, and no thread between the socket and
a blocking caller.
"""

import argparse
import asyncio
import contextlib
import importlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterable, Callable, Iterable, Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

import grpc
import grpc.experimental
import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, wrappers_pb2
from ml_dtypes import bfloat16

import tensorbop
from tensorbop import rpc

ROOT = Path(__file__).resolve().parents[2]
BF16 = np.dtype(bfloat16)
ROWS, WIDTH, MESSAGES = 256, 1536, 10_000
TUNED = [
    ("grpc.http2.lookahead_bytes", 16 << 20),
    ("grpc.http2.max_frame_size", (16 << 20) - 1),
    ("grpc.optimization_target", "throughput"),
    (grpc.experimental.ChannelOptions.SingleThreadedUnaryStream, 1),
]

Take = Callable[[Any], object]
# Receives a stream, and hands each vector to a function.
Contender = Callable[[Take], None]


@contextlib.contextmanager
def go_server(bench: Path, system: str, path: Path) -> Iterator[str]:
    """Runs a server that sends the rows of a file in turn, and gives its address."""
    job = json.dumps({"Kind": "embeddings", "Size": WIDTH * BF16.itemsize, "Path": str(path)})
    env = os.environ | {"TENSORBOP_BENCH_CHILD": "transport"}
    pipe = subprocess.PIPE  # the server ends with its input
    with subprocess.Popen([bench, system, job], env=env, stdin=pipe, stdout=pipe, text=True) as process:
        assert process.stdout is not None
        if not (address := process.stdout.readline().strip()):
            raise SystemExit(f"the server of {system} did not start")
        yield address


def protobuf_embedding() -> Any:  # noqa: ANN401
    file = descriptor_pb2.FileDescriptorProto(name="embedding.proto", syntax="proto3")
    message = file.message_type.add(name="Embedding")
    for number, name in enumerate(("id", "vector"), 1):
        message.field.add(name=name, number=number, type=descriptor_pb2.FieldDescriptorProto.TYPE_BYTES)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Embedding"))


def blocking(start: Callable[[], Iterable[Any]], vector: Callable[[Any], Any]) -> Contender:
    def receive(take: Take) -> None:
        for message in start():
            take(vector(message))

    return receive


def in_loop(
    runner: asyncio.Runner, start: Callable[[], AsyncIterable[Any]], vector: Callable[[Any], Any]
) -> Contender:
    async def receive(take: Take) -> None:
        async for message in start():
            take(vector(message))

    return lambda take: runner.run(receive(take))


def connect(stack: contextlib.ExitStack, bench: Path, path: Path) -> dict[tuple[str, str], Contender]:
    """Starts the servers, and returns the contenders by workload and name."""
    runner = stack.enter_context(asyncio.Runner())
    service = importlib.import_module("service_bop")
    url = "tcp://" + stack.enter_context(go_server(bench, "tensorbop", path))
    ours = service.EmbedderClient(stack.enter_context(rpc.Channel(url)))
    ours_async = service.EmbedderAsyncClient(stack.enter_context(contextlib.closing(rpc.AsyncChannel(url))))
    count, our_vector = service.Count(n=MESSAGES), attrgetter("vector")
    contenders = {
        ("stream-blocking", "tensorbop"): blocking(lambda: ours.stream(count), our_vector),
        ("stream-asyncio", "tensorbop"): in_loop(runner, lambda: ours_async.stream(count), our_vector),
    }

    address = stack.enter_context(go_server(bench, "grpc-tuned", path))
    request, embedding = wrappers_pb2.UInt64Value(value=MESSAGES), protobuf_embedding()

    def caller(channel: Any) -> Callable[[], Any]:  # noqa: ANN401
        stream = channel.unary_stream(
            "/bench.Embedder/Stream", type(request).SerializeToString, embedding.FromString
        )
        return lambda: stream(request)

    def their_vector(message: Any) -> object:  # noqa: ANN401
        return np.frombuffer(message.vector, BF16)

    async def open_async(options: list[Any]) -> Any:  # noqa: ANN401
        channel = grpc.aio.insecure_channel(address, options)
        stack.callback(lambda: runner.run(channel.close()))
        return channel

    for name, tuning in (("grpcio", []), ("grpcio-tuned", TUNED)):
        options = [("grpc.enable_http_proxy", 0), *tuning]
        channel = stack.enter_context(grpc.insecure_channel(address, options))
        contenders["stream-blocking", name] = blocking(caller(channel), their_vector)
        contenders["stream-asyncio", name] = in_loop(
            runner, caller(runner.run(open_async(options))), their_vector
        )
    return dict(sorted(contenders.items()))


def measure(bench: Path, path: Path, rounds: int) -> dict[tuple[str, str], float]:
    """Returns each contender's median seconds for a message."""
    rows = np.random.default_rng(1).integers(1 << 16, size=(ROWS, WIDTH), dtype=np.uint16)
    tensorbop.save(path, {"model.weight": rows.view(BF16).reshape(-1)})
    with contextlib.ExitStack() as stack:
        contenders = connect(stack, bench, path)
        for key, receive in contenders.items():
            vectors: list[Any] = []
            receive(vectors.append)
            if not np.array_equal(np.stack(vectors).view(np.uint16), rows[np.arange(MESSAGES) % ROWS]):
                raise SystemExit(f"{key} received the wrong vectors")
        del vectors
        keys = list(contenders)
        times: dict[tuple[str, str], list[float]] = {key: [] for key in keys}
        random = np.random.default_rng(2)
        for _ in range(rounds):
            for turn in random.permutation(len(keys)):
                start = time.perf_counter()
                contenders[keys[turn]](len)
                times[keys[turn]].append((time.perf_counter() - start) / MESSAGES)
    return {key: statistics.median(seconds) for key, seconds in times.items()}


def report(medians: dict[tuple[str, str], float], as_json: bool) -> None:
    print(f"grpcio {grpc.__version__}; Python {sys.version.split()[0]}", file=sys.stderr)
    size = WIDTH * BF16.itemsize
    for (workload, contender), seconds in medians.items():
        if as_json:
            row = {"group": "python-stream", "workload": workload, "contender": contender}
            print(json.dumps(row | {"ns_per_op": seconds * 1e9, "allocs_per_op": None, "bytes_per_op": size}))
        else:
            ratio = seconds / medians[workload, "tensorbop"]
            print(f"{workload:16} {contender:13} {seconds * 1e6:6.1f} µs a message, {ratio:5.2f} times ours")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")
    parser.add_argument("--quick", action="store_true", help="take 3 turns each, not 9")
    parser.add_argument(
        "--bench", type=Path, help="the Go benchmark; by default it is built from this checkout"
    )
    parser.add_argument(
        "--tensorbop", type=Path, help="the command; by default it is built from this checkout"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench, command = (
            options.bench or Path(folder, "bench"),
            options.tensorbop or Path(folder, "tensorbop"),
        )
        if not options.bench:
            subprocess.run(["go", "build", "-o", bench, "."], cwd=ROOT / "bench", check=True)
        if not options.tensorbop:
            subprocess.run(["go", "build", "-o", command, "./cmd/tensorbop"], cwd=ROOT, check=True)
        schema = ROOT / "bench/internal/transport/service/service.bop"
        subprocess.run([command, "build", f"--python_out={folder}", schema], check=True, stdout=sys.stderr)
        sys.path.insert(0, folder)
        report(measure(bench, Path(folder, "rows.safetensors"), 3 if options.quick else 9), options.json)


if __name__ == "__main__":
    main()
