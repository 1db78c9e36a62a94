import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { test } from "node:test";

import { type Codec, WireError } from "tensorbop";

import * as records from "./generated/workloads.bop.js";
import { conformance, needsShared } from "./shared.js";

const types: [RegExp, keyof typeof records][] = [
  [/^EmbeddingF32/, "EmbeddingF32"],
  [/^Embedding\d/, "EmbeddingBF16"],
  [/^Json/, "JsonValue"],
  [/^LLM/, "LLMStreamChunk"],
  [/^Tree/, "TreeNode"],
];

test("the 24 records decode and encode byte for byte, and no prefix decodes", needsShared, () => {
  const files = readdirSync(`${conformance}/records`);
  assert.equal(files.length, 24);
  for (const file of files) {
    const name = types.find(([pattern]) => pattern.test(file))?.[1] ?? file.replace(/(Small|Medium|Large)?\.bin$/, "");
    const codec = records[name as keyof typeof records] as Codec<unknown>;
    const data = new Uint8Array(readFileSync(`${conformance}/records/${file}`));
    for (let shift = 0; shift < 8; shift++) {
      const moved = new Uint8Array(shift + data.length).subarray(shift);
      moved.set(data);
      assert.deepEqual(codec.encode(codec.decode(moved)), data, file);
    }
    for (let size = 0; size < data.length; size += size < 4096 ? 1 : 997) {
      assert.throws(() => codec.decode(data.subarray(0, size)), { name: "WireError", kind: "truncated" }, file);
    }
    assert.throws(() => codec.decode(Buffer.concat([data, Buffer.of(0)])), WireError);
  }
});

test("the 44 schemas have compiled, and load", needsShared, async () => {
  const names = readdirSync("test/generated/conformance");
  assert.equal(names.length, 44);
  for (const name of names) await import(`./generated/conformance/${name}/${name}.bop.js`);
});
