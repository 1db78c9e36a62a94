import assert from "node:assert/strict";
import { once } from "node:events";
import * as net from "node:net";
import { tmpdir } from "node:os";
import { test, type TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { Code, connect, type NodeConnectOptions, RpcError, Server, type ServerOptions } from "tensorbop/node";

import { Greeter, GreeterClient } from "./generated/greeter.bop.js";
import { greeterServer } from "./greeter.js";
import { runScenarios, texts } from "./scenarios.js";

const schemes = ["tcp", "http", "ws"];

async function start(t: TestContext, scheme: string, options?: ServerOptions, clientOptions?: NodeConnectOptions) {
  const server = greeterServer(options);
  const url = await server.listen(
    scheme === "unix" ? `unix://${tmpdir()}/bop${process.pid}` : `${scheme}://127.0.0.1:0`,
  );
  const client = connect(url, clientOptions);
  t.after(() => {
    client.close();
    return server.close();
  });
  return { server, url, client, greeter: new GreeterClient(client) };
}

/** Sends bytes to a server, and returns all that it answers before it closes. */
async function exchange(url: string, hex: string): Promise<string> {
  const socket = net.connect(Number(new URL(url).port), "127.0.0.1");
  socket.write(Buffer.from(hex.replaceAll(" ", ""), "hex"));
  return Buffer.concat((await socket.toArray()) as Buffer[]).toString("latin1");
}

for (const scheme of [...schemes, "unix"]) {
  test(`the scenarios hold over ${scheme}`, async (t) => {
    await runScenarios((await start(t, scheme)).client);
  });
}

// The limit "Sizes, calls, connections and timeouts".
for (const scheme of schemes) {
  test(`sizes are limited on both sides of ${scheme}`, async (t) => {
    const { greeter } = await start(t, scheme, { maxMessageSize: 105, maxMetadataSize: 999 }, { maxMessageSize: 62 });
    const over = (remote: boolean, message: RegExp) => ({ code: Code.RESOURCE_EXHAUSTED, remote, message });
    await greeter.sayHello({ name: "x".repeat(50) });
    await assert.rejects(greeter.sayHello({ name: "x".repeat(51) }), over(false, /maxMessageSize/));
    await assert.rejects(greeter.sayHello({ name: "x".repeat(101) }), over(true, /maxMessageSize/));
    await assert.rejects(greeter.greetAll([{ name: "x".repeat(5e6) }]), over(true, /maxMessageSize/));
    const metadata = { a: "x".repeat(1000) };
    await assert.rejects(greeter.sayHello({ name: "" }, { metadata }), over(true, /maxMetadataSize/));
  });

  test(`a check refuses callers, and maxCalls holds, over ${scheme}`, async (t) => {
    const check: ServerOptions["check"] = ({ metadata }) => {
      if (metadata.get("authorization") !== "Bearer secret") throw new RpcError(Code.UNAUTHENTICATED, "no token");
    };
    const { greeter } = await start(t, scheme, { check, maxCalls: 1 }, { token: "secret" });
    const metadata = { authorization: "Bearer other" };
    await assert.rejects(greeter.sayHello({ name: "" }, { metadata }), { code: Code.UNAUTHENTICATED });
    await greeter.spell({ name: "a~" })[Symbol.asyncIterator]().next();
    await assert.rejects(greeter.sayHello({ name: "" }), { code: Code.RESOURCE_EXHAUSTED, message: /maxCalls/ });
  });

  test(`a stream that a stopping server cuts off is not complete, over ${scheme}`, async (t) => {
    const { server, greeter } = await start(t, scheme);
    const stream = greeter.spell({ name: "a~" });
    await stream[Symbol.asyncIterator]().next();
    await server.close(20);
    await assert.rejects(texts(stream), { code: Code.UNAVAILABLE, remote: true });
    await assert.rejects(greeter.sayHello({ name: "" }), { code: Code.UNAVAILABLE });
  });
}

test("a socket is reused, and replaced once the server has closed it", async (t) => {
  const { url } = await start(t, "tcp", { idleTimeout: 500 });
  const sockets: net.Socket[] = [];
  const proxy = net.createServer((socket) => {
    sockets.push(socket.on("error", () => socket.destroy())); // the server may write after the client has gone
    socket.pipe(net.connect({ port: Number(new URL(url).port), host: "127.0.0.1", allowHalfOpen: true })).pipe(socket);
  });
  await once(proxy.listen(0, "127.0.0.1").unref(), "listening");
  const client = connect(`tcp://127.0.0.1:${(proxy.address() as net.AddressInfo).port}`);
  for (let i = 0; i < 5; i++) await client.unary(Greeter.sayHello, { name: "" });
  assert.ok(sockets.length < 5);
  await sleep(700);
  const before = sockets.length;
  await client.unary(Greeter.sayHello, { name: "" });
  assert.equal(sockets.length, before + 1);
  client.close();
});

test("the server says what is wrong with bytes that break the protocol", async (t) => {
  const { url } = await start(t, "tcp", { stallTimeout: 300 });
  const id = Buffer.from(Uint32Array.of(Greeter.sayHello.id).buffer).toString("hex");
  const header = `06000000 01 ${id} 00`;
  assert.match(await exchange(url, "ffffffff"), /maxMetadataSize/);
  assert.match(await exchange(url, "01000000 07"), /end marker/);
  assert.match(await exchange(url, `${header} 00000000 02 00000000`), /starts no frame/);
  assert.match(await exchange(url, `${header} 00000000 05 00000000`), /compressed/);
  assert.match(await exchange(url, `${header} ffffff00 01 00000000 00`), /stallTimeout/);
});

test("a connection over maxConnections is closed, as is one that reads nothing for writeTimeout", async (t) => {
  const { url, greeter } = await start(t, "tcp", { maxConnections: 1, writeTimeout: 1000 });
  const stream = greeter.spell({ name: "endless" });
  await stream[Symbol.asyncIterator]().next();
  assert.equal(await exchange(url, ""), "");
  while (!(await greeter.sayHello({ name: "" }).catch(() => false))) await sleep(50);
  await assert.rejects(texts(stream), { code: Code.UNAVAILABLE });
});

test("only pages of the allowed origins may call", async (t) => {
  const { url } = await start(t, "http", { origins: ["https://app.example"] });
  const post = (origin: string) =>
    fetch(`${url}/Greeter/SayHello`, {
      method: "POST",
      headers: { origin, "content-type": "application/bebop" },
      body: new Uint8Array(5),
    });
  assert.equal((await post("https://app.example")).headers.get("access-control-allow-origin"), "https://app.example");
  assert.equal((await post(url)).status, 200);
  assert.equal((await post("https://other.example")).status, 403);
  const handshake =
    "GET / HTTP/1.1\r\nhost: x\r\nconnection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\n" +
    "sec-websocket-key: a\r\norigin: https://other.example\r\n\r\n";
  assert.match(await exchange(url, Buffer.from(handshake).toString("hex")), /^HTTP\/1.1 403/);
});

test("a handler's own error is INTERNAL, and a missing handler UNIMPLEMENTED", async (t) => {
  const errors: unknown[] = [];
  const server = new Server({ onError: (error) => errors.push(error) }).register(Greeter, {
    sayHello() {
      throw new Error("broken");
    },
  });
  t.after(() => server.close());
  const greeter = new GreeterClient(connect(await server.listen("tcp://127.0.0.1:0")));
  await assert.rejects(greeter.sayHello({ name: "" }), { code: Code.INTERNAL, detail: "broken" });
  await assert.rejects(greeter.greetAll([]), { code: Code.UNIMPLEMENTED });
  assert.equal(errors.length, 1);
});

test("settings that cannot work are refused", () => {
  assert.throws(() => connect("127.0.0.1:1"), /must start with/);
  assert.throws(() => connect("tcp://127.0.0.1"), /needs a port/);
  assert.throws(() => connect("ws://127.0.0.1:1", { tls: {} }), /would not use TLS/);
});
