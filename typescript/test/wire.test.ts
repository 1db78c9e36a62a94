import assert from "node:assert/strict";
import { test } from "node:test";

import * as bop from "tensorbop";

import * as schema from "./generated/everything.bop.js";
import { Choice, Lists, Scalars, Text, Vectors } from "./generated/everything.bop.js";

const hex = (text: string) => new Uint8Array(Buffer.from(text.replaceAll(" ", ""), "hex"));
const refused = (kind: bop.WireErrorKind, message: RegExp) => ({ name: "WireError", kind, message });

const scalars: Scalars = {
  ...{ yes: true, u8: 255, i8: -128, u16: 65535, i16: -32768, u32: 2 ** 32 - 1, i32: -(2 ** 31) },
  ...{ u64: 2n ** 64n - 1n, i64: -(2n ** 63n), u128: 2n ** 128n - 2n, i128: -(2n ** 127n) + 1n },
  ...{ f16: -65504, bf: 0.5, f32: -0, f64: Math.PI, id: "00112233-4455-6677-8899-aabbccddeeff" },
  at: { seconds: -1n, nanos: 999_999_999, offsetMillis: -86_400_000 },
  span: { seconds: -1n, nanos: -5 },
  size: schema.Size.LEAST,
  access: schema.Access.READ | schema.Access.WRITE | 64,
};

test("every scalar has its bytes, and comes back", () => {
  const data = hex(`01 ff 80 ffff 0080 ffffffff 00000080 ffffffffffffffff 0000000000000080 \
    feffffffffffffffffffffffffffffff 01000000000000000000000000000080 fffb 003f 00000080 182d4454fb210940 \
    00112233445566778899aabbccddeeff ffffffffffffffff ffc99a3b 00a4d9fa ffffffffffffffff fbffffff 0000000000000080 43`);
  assert.deepEqual(Scalars.encode(scalars), data);
  assert.deepEqual(Scalars.decode(data.buffer), scalars);
});

test("a value that its field cannot hold is refused by name", () => {
  const wrong: [keyof Scalars, unknown][] = [
    ["u8", 256], ["i8", 0.5], ["u32", -1], ["i32", NaN], ["u64", 1], ["u64", -1n], ["i64", 2n ** 63n], ["yes", 1],
    ["u128", 2n ** 128n], ["f32", "1"], ["f16", undefined], ["id", "0011"], ["at", null],
    ["at", { seconds: 0n, nanos: -1, offsetMillis: 0 }], ["span", { seconds: 1n, nanos: -1 }],
  ]; // prettier-ignore
  for (const [field, value] of wrong) {
    assert.throws(
      () => Scalars.encode({ ...scalars, [field]: value }),
      refused("invalid", RegExp(`Scalars.${field} `)),
    );
  }
  const lists = (value: unknown) => () => Lists.encode(value as Lists);
  assert.throws(lists({ grid: [new Float32Array(2)] }), refused("invalid", /a Int16Array, not .* Float32Array/));
  assert.throws(lists({ grid: [new Int16Array(3)] }), refused("invalid", /2 elements, not 3/));
  assert.throws(lists({ byId: {} }), refused("invalid", /a Map/));
  assert.throws(lists({ choice: { kind: "Other" } }), refused("invalid", /no branch Other/));
  assert.throws(lists({ choice: { kind: "$unknown", discriminator: 1, data: hex("") } }), refused("invalid", /known/));
  const loop: Lists = {};
  loop.next = loop;
  assert.throws(lists(loop), refused("limit", /contains itself/));
});

test("64-bit map keys are bigints, and collections come back", () => {
  const value: Lists = {
    byId: new Map([2n ** 53n, 2n ** 53n + 1n].map((key) => [key, String(key)])),
    flags: [true, false],
    grid: [Int16Array.of(1, -2)],
    empties: [{}, {}],
    names: ["", "b"],
    nested: new Map([["__proto__", new Map([[-1, [{ text: "x".repeat(100_000) }]]])]]),
    next: { choice: { kind: "More", value: { choice: { kind: "Nothing", value: {} } } } },
    sizes: BigInt64Array.of(7n),
  };
  assert.deepEqual(Lists.decode(Lists.encode(value)), value);
});

test("a leading U+FEFF is kept, as are bytes that are not UTF-8", () => {
  for (const text of ["\ufeffa", `\ufeff${"é😀".repeat(50)}`, "a\0b", "\u0100", "\u{10080}"]) {
    assert.deepEqual(Text.encode({ text }).subarray(4, -1), new TextEncoder().encode(text));
    assert.equal(Text.decode(Text.encode({ text })).text, text);
  }
  const data = hex("10000000 ff c3a9 c080 eda080 f09f9880 80 f490 e2 00");
  assert.match(Text.decode(data).text, /^\udcffé.*😀/u);
  assert.deepEqual(Text.encode(Text.decode(data)), data);
  assert.throws(() => Text.decode(data, { checkUtf8: true }), refused("invalid", /UTF-8/));
});

test("an aligned array is a view, and one at an odd offset is copied once", () => {
  for (let pad = 0; pad < 8; pad++) {
    const value = { pad: new Uint8Array(pad), first: Float32Array.of(1, 2, 3), second: Float64Array.of(4) };
    const data = Vectors.encode(value);
    const got = Vectors.decode(Buffer.from(data.buffer));
    assert.deepEqual(got, value);
    assert.equal(got.first.buffer === data.buffer, pad % 4 === 0);
    assert.equal(got.second.buffer === data.buffer, pad === 0);
  }
});

test("long arrays of mixed alignments keep their values, and little else is copied", () => {
  const value = Array.from({ length: 200 }, (_, i) => ({
    pad: new Uint8Array(i < 100 ? 1 : i % 7),
    first: Float32Array.from({ length: 17 + (i % 50) }, (_, j) => i + j),
    second: Float64Array.from({ length: i % 30 }, (_, j) => i - j),
  }));
  const data = schema.Batch.encode({ rows: value });
  const { rows } = schema.Batch.decode(data);
  assert.deepEqual(rows, value);
  const copies = new Set(rows.flatMap((row) => [row.first.buffer, row.second.buffer]));
  copies.delete(data.buffer);
  assert.ok([...copies].reduce((sum, buffer) => sum + buffer.byteLength, 0) <= 2 * data.length);
});

test("a newer schema's data is passed over or kept, and a deprecated field is dropped", () => {
  assert.deepEqual(Lists.decode(hex("09000000 02 01000000 07 63 ff 00")), { flags: [true] });
  assert.deepEqual(Lists.decode(hex("0b000000 05 01000000 00000000 00 00")), {});
  assert.deepEqual(Lists.encode({ old: ["x"] }), hex("01000000 00"));
  const unknown = hex("03000000 09 abcd");
  assert.deepEqual(Choice.decode(unknown), { kind: "$unknown", discriminator: 9, data: hex("abcd") });
  assert.deepEqual(Choice.encode(Choice.decode(unknown)), unknown);
});

test("malformed input is refused", () => {
  assert.throws(() => Lists.decode(hex("00000000")), refused("invalid", /length of 0/));
  assert.throws(() => Lists.decode(hex("01000000 07")), refused("invalid", /end marker/));
  assert.throws(() => Lists.decode(hex("05000000 02 00000000")), refused("truncated", /needs 1 bytes/));
  assert.throws(() => Lists.decode(hex("06000000 02 ffffffff 00")), refused("truncated", /4294967295/));
  assert.throws(() => Text.decode(hex("01000000 6161")), refused("invalid", /NUL/));
});

// The limit "Size, memory, counts and depth of a record".
test("each limit holds at its value, and names its option just past it", () => {
  const nested = (depth: number) => {
    const data = Buffer.alloc(6 * depth - 1);
    for (let i = 0; i < depth; i++) {
      data.writeUInt32LE(6 * (depth - i) - 5, 5 * i);
      if (i < depth - 1) data[5 * i + 4] = 8;
    }
    return data;
  };
  Lists.decode(nested(1000));
  assert.throws(() => Lists.decode(nested(1001)), refused("limit", /maxDepth/));
  assert.throws(() => Lists.decode(nested(200_000), { maxDepth: Infinity }), refused("limit", /stack/));
  assert.equal(Lists.decode(hex("06000000 04 00001000 00")).empties?.length, 2 ** 20);
  assert.throws(() => Lists.decode(hex("06000000 04 01001000 00")), refused("limit", /maxEmptyCount/));
  const data = Lists.encode({ flags: [true, true] });
  for (const [option, value] of Object.entries({ maxSize: data.length, maxCount: 2, maxMemory: 64 })) {
    Lists.decode(data, { [option]: value });
    assert.throws(() => Lists.decode(data, { [option]: value - 1 }), refused("limit", RegExp(option)));
  }
});

test("16-bit floats round to the nearest, and to the even one in a tie", () => {
  for (const [toBits, toValue, infinity] of [
    [bop.float16Bits, bop.float16Value, 0x7c00],
    [bop.bfloat16Bits, bop.bfloat16Value, 0x7f80],
  ] as const) {
    for (let bits = 0; bits < infinity; bits++) {
      const value = toValue(bits);
      const step = bits + 1 < infinity ? toValue(bits + 1) - value : value - toValue(bits - 1);
      const got = [0, 0.5 - 2 ** -30, 0.5, 0.5 + 2 ** -30].map((part) => toBits(value + part * step));
      assert.deepEqual(got, [bits, bits, bits + (bits & 1), bits + 1]);
      assert.equal(toBits(-value), bits | 0x8000);
    }
    assert.deepEqual([1e300, -Infinity, NaN, 1e-300].map(toBits).map(toValue), [Infinity, -Infinity, NaN, 0]);
  }
  assert.deepEqual(bop.toFloat16([1, -2, 2 ** -24]), Uint16Array.of(0x3c00, 0xc000, 1));
  assert.deepEqual(bop.fromFloat16(Uint16Array.of(0x3c00, 0x8001)), Float32Array.of(1, -(2 ** -24)));
  assert.deepEqual(bop.toBfloat16([1, -2]), Uint16Array.of(0x3f80, 0xc000));
  assert.deepEqual(bop.fromBfloat16(Uint16Array.of(0x3f80, 0xc000)), Float32Array.of(1, -2));
});

test("constants keep their values, and awkward names get their documented ones", () => {
  assert.deepEqual(
    [schema.BIG, schema.WIDE, schema.TENTH, schema.THIRD, schema.QUOTED],
    [2n ** 64n - 1n, -(2n ** 127n), Math.fround(0.1), 0.333984375, 'a "b" */ \u2028'],
  );
  const value = { __proto___: 1, constructor_: 2, userId: 3, userId_: 4, httpServer: 5, class: new Map([[6, 7]]) };
  assert.deepEqual(schema.Map_.decode(schema.Map_.encode(value)), value);
  assert.deepEqual(schema.Promise_.encode({}), hex("01000000 00"));
  assert.deepEqual(Object.keys(schema.Awkward), ["then_", "constructor_", "new_"]);
  assert.equal(typeof schema.AwkwardClient_, "function");
});
