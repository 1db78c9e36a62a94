// Seeded mutations of valid input. FUZZ_ROUNDS makes the runs longer.
import assert from "node:assert/strict";
import * as net from "node:net";
import { test } from "node:test";

import { connect, WireError } from "tensorbop/node";

import { Lists } from "./generated/everything.bop.js";
import { Greeter } from "./generated/greeter.bop.js";
import { greeterServer } from "./greeter.js";

const rounds = Number(process.env.FUZZ_ROUNDS ?? 20_000);
let state = 1;

function below(n: number): number {
  state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
  return Math.floor((state / 2 ** 32) * n);
}

function mutate(seed: Uint8Array): Uint8Array {
  const data = Uint8Array.from(seed);
  for (let n = 1 + below(3); n > 0; n--) data[below(data.length)] = below(2) ? below(13) : below(256);
  return below(8) ? data : data.subarray(0, below(data.length));
}

test("a damaged record is refused with a WireError, or encodes to what decodes the same", () => {
  const seed = Lists.encode({
    byId: new Map([[1n, "é😀"]]),
    grid: [Int16Array.of(1, 2)],
    nested: new Map([["a", new Map([[1, [{ text: "b" }]]])]]),
    choice: { kind: "More", value: { flags: [true], names: ["c", "d"] } },
    sizes: BigInt64Array.of(1n),
    spans: [{ seconds: 1n, nanos: 2 }],
    at: { seconds: 3n, nanos: 4, offsetMillis: 5 },
  });
  let accepted = 0;
  for (let round = 0; round < rounds; round++) {
    let value;
    try {
      value = Lists.decode(mutate(seed), { maxEmptyCount: 100 });
    } catch (error) {
      assert.ok(error instanceof WireError);
      continue;
    }
    assert.deepEqual(Lists.decode(Lists.encode(value)), value);
    accepted++;
  }
  assert.ok(accepted > 0 && accepted < rounds);
});

test("damaged frames and handshakes end only their own connection", async (t) => {
  const server = greeterServer();
  t.after(() => server.close());
  const id = Buffer.from(Uint32Array.of(Greeter.chat.id).buffer).toString("hex");
  const [header, frame] = [`0600000001${id}00`, "060000000100000000010000006100"];
  const http = (text: string, hex: string) => Buffer.concat([Buffer.from(text), Buffer.from(hex, "hex")]);
  const [sockets, web] = [await server.listen("tcp://127.0.0.1:0"), await server.listen("http://127.0.0.1:0")];
  const upgrade = "connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\nsec-websocket-key: a";
  const post = "content-type: application/bebop+stream\r\nbebop-deadline: 9999999999999\r\ncontent-length: 15";
  const seeds: [string, Uint8Array][] = [
    [sockets, http("", header + frame)],
    [
      web,
      http(`GET / HTTP/1.1\r\nhost: x\r\n${upgrade}\r\n\r\n`, `828a00000000${header}898000000000828f00000000${frame}`),
    ],
    [web, http(`POST /Greeter/GreetAll HTTP/1.1\r\nhost: x\r\n${post}\r\n\r\n`, frame)],
  ];
  for (const [url, seed] of seeds) {
    for (let round = 0; round < rounds / 100; round++) {
      const socket = net
        .connect(Number(new URL(url).port), "127.0.0.1")
        .end(mutate(seed))
        .resume();
      await new Promise((resolve) => socket.on("error", resolve).on("close", resolve));
    }
    assert.deepEqual(await connect(url).unary(Greeter.sayHello, { name: "Ada" }), { text: "Hello, Ada" });
  }
});
