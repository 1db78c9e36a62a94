"""Measures generated records' decoding beside protobuf's (upb).

    python python/bench/decode.py [--json] [--quick] [--tensorbop PATH]

The records are those of the Go benchmark. Protocol Buffers carries their vectors in a bytes field, or as
repeated floats of 32 bits. upb makes no Python object of a field until it is read, so the large records
are measured at several depths:

    batch, shard     the call that decodes, and nothing else
    batch-matrix     and then all vectors as one numpy array
    batch-rows       and then each vector as a numpy array
    shard-array      and then the data as a numpy array

A small record is decoded and each of its fields is read. The contenders take turns; each one's result is
checked before it is timed, and its median time is reported.
"""

import argparse
import importlib
import json
import operator
import statistics
import subprocess
import sys
import tempfile
import timeit
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.internal import api_implementation
from ml_dtypes import bfloat16

ROOT = Path(__file__).resolve().parents[2]
BF16 = np.dtype(bfloat16)
TURN_SECONDS = 0.01

Contenders = dict[str, Callable[[], Any]]


def protobuf_types(vector: str) -> dict[str, Any]:
    """Returns the message classes, with vectors of some type. A type that ends in [] is repeated."""
    messages = {
        "Embedding": f"id:bytes vector:{vector}",
        "Batch": "model:string embeddings:Embedding[] usage_tokens:uint32",
        "Shard": f"name:string shape:uint32[] dtype:string data:{vector} offset:uint64 total_elements:uint64",
        "Person": "id:int32 name:string email:string age:int32",
        "Event": "id:int64 type:string source:string timestamp:int64 payload:bytes",
        "Order": "order_id:int64 customer_id:int64 item_ids:int64[] quantities:int32[] total:double"
        " timestamp:int64",
    }
    file = descriptor_pb2.FileDescriptorProto(name="workloads.proto", syntax="proto3")
    for name, fields in messages.items():
        message = file.message_type.add(name=name)
        for number, text in enumerate(fields.split(), 1):
            field_name, kind = text.removesuffix("[]").split(":")
            field = message.field.add(name=field_name, number=number)
            field.label = field.LABEL_REPEATED if text.endswith("[]") else field.LABEL_OPTIONAL
            if kind in messages:
                field.type, field.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(field, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return {name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name)) for name in messages}


def decoding(record: Any) -> tuple[Callable[[bytes], Any], bytes]:  # noqa: ANN401
    if hasattr(record, "SerializeToString"):
        return type(record).FromString, record.SerializeToString()
    return type(record).decode, record.encode()


def contenders(*entries: tuple[str, Any, Callable[[Any], Any] | None]) -> Contenders:
    """Takes each contender's name, its record, and what it does with that after decoding."""

    def run(record: object, then: Callable[[Any], Any] | None) -> Callable[[], Any]:
        decode, data = decoding(record)
        return (lambda: decode(data)) if then is None else (lambda: then(decode(data)))

    return {name: run(record, then) for name, record, then in entries}


def large(ours: Any, packed: dict[str, Any], floats: dict[str, Any]) -> dict[str, Contenders]:  # noqa: ANN401
    random, names = np.random.default_rng(1), ("tensorbop", "protobuf-bytes", "protobuf-floats")
    workloads: dict[str, Contenders] = {}

    def add(name: str, records: tuple[Any, ...], want: object, *steps: Callable[[Any], Any]) -> None:
        workloads[name] = contenders(*zip(names, records, steps or [None] * 3, strict=True))
        for run, record in zip(workloads[name].values(), records, strict=True):
            assert np.array_equal(run(), want) if steps else run() == record  # type: ignore[arg-type]

    for rows in (8, 256):
        matrix, key = random.uniform(-1, 1, (rows, 1536)).astype(BF16), uuid.UUID(int=1)
        fields = {"model": "text-embedding-3-small", "usage_tokens": 100}
        batches = (
            ours.EmbeddingBatch(embeddings=[ours.EmbeddingBF16(key, row) for row in matrix], **fields),
            packed["Batch"](embeddings=[{"id": key.bytes, "vector": v.tobytes()} for v in matrix], **fields),
            floats["Batch"](embeddings=[{"id": key.bytes, "vector": v.tolist()} for v in matrix], **fields),
        )
        add(f"batch-{rows}", batches, None)
        add(
            f"batch-{rows}-matrix",
            batches,
            matrix,
            lambda b: b.embeddings_matrix(),
            lambda b: np.frombuffer(b"".join([e.vector for e in b.embeddings]), BF16).reshape(-1, 1536),
            lambda b: np.array([np.asarray(e.vector) for e in b.embeddings]),
        )
        add(
            f"batch-{rows}-rows",
            batches,
            matrix,
            lambda b: [e.vector for e in b.embeddings],
            lambda b: [np.frombuffer(e.vector, BF16) for e in b.embeddings],
            lambda b: [np.asarray(e.vector) for e in b.embeddings],
        )
    for label, count in (("64KiB", 1 << 15), ("1MiB", 1 << 19)):
        data = random.uniform(-1, 1, count).astype(BF16)
        fields = {"name": "model.layers.0.self_attn.q_proj.weight", "shape": [4096, 4096], "dtype": "bf16"}
        fields |= {"offset": 0, "total_elements": 4096 * 4096}
        shards = (
            ours.TensorShard(data=data, **fields),
            packed["Shard"](data=data.tobytes(), **fields),
            floats["Shard"](data=data.tolist(), **fields),
        )
        add(f"shard-{label}", shards, None)
        add(
            f"shard-{label}-array",
            shards,
            data,
            lambda s: s.data,
            lambda s: np.frombuffer(s.data, BF16),
            lambda s: np.asarray(s.data),
        )
    return workloads


def small(ours: Any, theirs: dict[str, Any]) -> dict[str, Contenders]:  # noqa: ANN401
    when = 1_700_000_000
    records: dict[str, dict[str, Any]] = {
        "Person": {"id": 12345, "name": "Test", "email": "t@e.co", "age": 30},
        "Event": {"id": 1, "type": "click", "source": "web", "timestamp": when, "payload": b"1234"},
        "Order": {"order_id": 1, "customer_id": 2, "item_ids": [7, 8, 9], "quantities": [1, 2, 3]}
        | {"total": 99.5, "timestamp": when},
    }
    workloads = {}
    for name, fields in records.items():
        read = operator.attrgetter(*fields)
        workloads[name.lower()] = runs = contenders(
            ("tensorbop", getattr(ours, name)(**fields), read), ("protobuf", theirs[name](**fields), read)
        )
        for run in runs.values():
            assert all(np.all(got == want) for got, want in zip(run(), fields.values(), strict=True))
    return workloads


def measure(runs: Contenders, turns: int) -> dict[str, float]:
    counts = {name: 1 + int(TURN_SECONDS / min(timeit.repeat(run, number=1))) for name, run in runs.items()}
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(turns):
        for name, run in runs.items():
            times[name].append(timeit.timeit(run, number=counts[name]) / counts[name])
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")
    parser.add_argument("--quick", action="store_true", help="take 5 turns each, not 15")
    parser.add_argument("--tensorbop", help="the command; by default it is run from this checkout")
    options = parser.parse_args()
    if api_implementation.Type() != "upb":
        sys.exit(f"protobuf uses its {api_implementation.Type()} implementation, not upb")
    with tempfile.TemporaryDirectory() as folder:
        command = [options.tensorbop] if options.tensorbop else ["go", "run", f"-C={ROOT}", "./cmd/tensorbop"]
        schema = str(ROOT / "internal/testing/workloads/workloads.bop")
        subprocess.run([*command, "build", f"--python_out={folder}", schema], check=True)
        sys.path.append(folder)
        ours = importlib.import_module("workloads_bop")
    packed, floats = protobuf_types("bytes"), protobuf_types("float[]")
    for workload, runs in (large(ours, packed, floats) | small(ours, packed)).items():
        medians = measure(runs, 5 if options.quick else 15)
        for contender, seconds in medians.items():
            if options.json:
                row = {"group": "python-decode", "workload": workload, "contender": contender}
                print(json.dumps(row | {"ns_per_op": seconds * 1e9, "allocs_per_op": None}))
            else:
                ratio = seconds / medians["tensorbop"]
                print(f"{workload:18} {contender:16} {seconds * 1e6:9.2f} us {ratio:7.2f} times ours")


if __name__ == "__main__":
    main()
