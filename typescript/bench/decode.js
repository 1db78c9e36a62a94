// Measures decoding beside protobuf-es, and prints a line of JSON for each result. Run "npm run bench".
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";

import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { fromBfloat16, toBfloat16 } from "tensorbop";

import * as pb from "../build/bench/records_pb.js";
import * as bop from "../build/test/generated/workloads.bop.js";

const TURNS = 15;
const TURN_MILLIS = 20;

const noise = (length) => toBfloat16(Array.from({ length }, (_, i) => Math.sin(i + 1)));
const id = "123e4567-e89b-12d3-a456-426614174000";
const packed = (vector) => ({ packed: new Uint8Array(vector.buffer) });
const floats = (vector) => ({ floats: [...fromBfloat16(vector)] });

function ours(codec, value) {
  const data = codec.encode(value);
  assert.deepEqual(codec.decode(data), value);
  return () => codec.decode(data);
}

function theirs(schema, value, finish = (message) => message) {
  const data = toBinary(schema, create(schema, value));
  return () => finish(fromBinary(schema, data));
}

/** The least that a decoder which copies can take. */
function copy(array) {
  return () => new array.constructor(array);
}

/** What a program must do before it can use the numbers in a bytes field: view them, or copy them if misaligned. */
function typed(bytes) {
  const aligned = bytes.byteOffset % 2 === 0 ? bytes : bytes.slice();
  return new Uint16Array(aligned.buffer, aligned.byteOffset, aligned.length / 2);
}

// The length of a name decides whether the vectors after it are aligned.
function batch(nameLength) {
  const embeddings = Array.from({ length: 8 }, () => ({ id, vector: noise(1536) }));
  const value = { model: "m".repeat(nameLength), embeddings, usageTokens: 1000 };
  const as = (field) => ({
    ...value,
    embeddings: embeddings.map((e) => ({ id: randomBytes(16), ...field(e.vector) })),
  });
  return {
    tensorbop: ours(bop.EmbeddingBatch, value),
    memmove: copy(bop.EmbeddingBatch.encode(value)),
    "protobuf-es-floats": theirs(pb.EmbeddingBatchSchema, as(floats)),
    "protobuf-es-bytes": theirs(pb.EmbeddingBatchSchema, as(packed)),
    "protobuf-es-bytes-typed": theirs(pb.EmbeddingBatchSchema, as(packed), (m) =>
      m.embeddings.map((e) => typed(e.packed)),
    ),
  };
}

function shard(nameLength) {
  const data = noise(32768);
  const rest = { name: "n".repeat(nameLength), dtype: "bfloat16", offset: 65536n, totalElements: 1n << 24n };
  const as = (field) => ({ ...rest, shape: [4096, 4096], ...field(data) });
  return {
    memmove: copy(data),
    tensorbop: ours(bop.TensorShard, { ...rest, shape: Uint32Array.of(4096, 4096), data }),
    "protobuf-es-floats": theirs(pb.TensorShardSchema, as(floats)),
    "protobuf-es-bytes": theirs(pb.TensorShardSchema, as(packed)),
    "protobuf-es-bytes-typed": theirs(pb.TensorShardSchema, as(packed), (m) => typed(m.packed)),
  };
}

function small(name, value) {
  const plain = Object.entries(value).map(([k, v]) => [k, v.BYTES_PER_ELEMENT > 1 ? [...v] : v]);
  return { tensorbop: ours(bop[name], value), "protobuf-es": theirs(pb[`${name}Schema`], Object.fromEntries(plain)) };
}

const timestamp = 1_700_000_000n;
const workloads = {
  "batch-aligned": batch(21),
  "batch-odd": batch(22),
  "shard-aligned": shard(38),
  "shard-odd": shard(39),
  person: small("Person", { id: 12345, name: "abcd", email: "a@b.cd", age: 30 }),
  order: small("Order", {
    ...{ orderId: 1001n, customerId: 42n, total: 99.5, timestamp },
    ...{ itemIds: BigInt64Array.of(101n, 102n, 103n), quantities: Int32Array.of(1, 2, 3) },
  }),
  event: small("Event", { id: 1n, type: "click", source: "web", timestamp, payload: new Uint8Array(4) }),
};

let sink;

function nanosPerCall(decode, calls) {
  const start = performance.now();
  for (let i = 0; i < calls; i++) sink = decode();
  return ((performance.now() - start) * 1e6) / calls;
}

for (const [workload, contenders] of Object.entries(workloads)) {
  const runs = Object.entries(contenders).map(([contender, decode]) => {
    let calls = 1;
    while (nanosPerCall(decode, calls) * calls < TURN_MILLIS * 1e6) calls *= 2; // also warms up
    return { contender, decode, calls, times: [] };
  });
  for (let turn = 0; turn < TURNS; turn++) for (const run of runs) run.times.push(nanosPerCall(run.decode, run.calls));
  for (const { contender, times } of runs) {
    const median = times.sort((a, b) => a - b)[TURNS >> 1];
    console.log(JSON.stringify({ group: "typescript", workload, contender, ns_per_op: median, allocs_per_op: null }));
  }
}
assert.ok(sink);
