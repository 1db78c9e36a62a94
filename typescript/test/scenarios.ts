// What every client must do with every server. It runs in Node and in browsers, so it imports nothing of Node's.
// The name "!" makes a handler fail, and "~" makes it wait until its call ends.
import { type CallOptions, type Client, Code, RpcError } from "tensorbop";

import { Greeter, GreeterClient, type Greeting } from "./generated/greeter.bop.js";

function same(got: unknown, want: unknown): void {
  const [a, b] = [JSON.stringify(got), JSON.stringify(want)] as (string | undefined)[];
  if (a !== b) throw new Error(`got ${String(a).slice(0, 200)}, want ${String(b).slice(0, 200)}`);
}

async function failure(call: Promise<unknown>, code: Code): Promise<RpcError> {
  const error = await call.catch((thrown: unknown) => thrown);
  if (error instanceof RpcError && error.code === code) return error;
  throw new Error(`got ${String(error)}, want the code ${code}`);
}

export async function texts(stream: AsyncIterable<Greeting>): Promise<string[]> {
  const all = [];
  for await (const { text } of stream) all.push(text);
  return all;
}

const sleep = (millis: number) => new Promise((resolve) => setTimeout(resolve, millis));

async function until(what: string, holds: () => Promise<boolean>): Promise<void> {
  for (const start = Date.now(); !(await holds()); await sleep(10)) {
    if (Date.now() - start > 30_000) throw new Error(`waited in vain until ${what}`);
  }
}

/** Runs the scenarios. Set `slowsServer` to false for a transport without back-pressure on responses. */
export async function runScenarios(client: Client, slowsServer = true): Promise<void> {
  const greeter = new GreeterClient(client);
  const count = async (name: string) => Number((await greeter.sayHello({ name })).text);
  const running = (n: number) => until(`${n} handlers ran`, async () => (await count("running")) === n);
  const kinds: Record<string, (name: string, options?: CallOptions) => Promise<unknown>> = {
    unary: async (name, options) => (await greeter.sayHello({ name }, options)).text.slice("Hello, ".length),
    serverStream: async (name, options) => (await texts(greeter.spell({ name }, options))).join(""),
    clientStream: async (name, options) => (await greeter.greetAll([{ name }], options)).text,
    duplex: async (name, options) => (await texts(greeter.chat([{ name }], options))).join(""),
  };
  const scenarios: Record<string, () => Promise<void>> = {};

  for (const [kind, call] of Object.entries(kinds)) {
    scenarios[`${kind}: metadata`] = async () => {
      const metadata = { echo: "plain", "echo Ü": " a&b=\r\n+😀", "echo-empty": "" };
      let trailer: ReadonlyMap<string, string> = new Map();
      same(await call("Ada", { metadata, onTrailer: (got) => (trailer = got) }), "Ada");
      for (const [key, value] of Object.entries(metadata)) same(trailer.get(key), value);
    };
    scenarios[`${kind}: error`] = async () => {
      const error = await failure(call("!", { metadata: { echo: "e" } }), Code.ABORTED);
      same([error.remote, error.reasons, error.metadata.get("echo")], [true, ["greeter.loud"], "e"]);
      same(error.detail.endsWith("no shouting"), true);
    };
    scenarios[`${kind}: deadline`] = async () => {
      await failure(call("~", { timeout: 100 }), Code.DEADLINE_EXCEEDED);
      await failure(call("a", { deadline: new Date(0) }), Code.DEADLINE_EXCEEDED);
      await running(0);
    };
    scenarios[`${kind}: cancellation`] = async () => {
      const controller = new AbortController();
      const cancelled = failure(call("~", { signal: controller.signal }), Code.CANCELLED);
      await running(1);
      controller.abort();
      await cancelled;
      await running(0);
    };
  }
  scenarios["the server learns the deadline"] = async () => {
    const deadline = new Date(Date.now() + 2 ** 32);
    same((await greeter.sayHello({ name: "deadline" }, { deadline })).text, String(deadline.getTime()));
  };
  scenarios["an unknown method"] = async () => {
    const absent = { ...Greeter.sayHello, path: "/Greeter/Absent", id: 0x12345 };
    same((await failure(client.unary(absent, { name: "" }), Code.NOT_FOUND)).reasons, ["rpc.no-method"]);
  };
  scenarios["empty streams"] = async () => {
    same([await texts(greeter.spell({ name: "" })), await texts(greeter.chat([]))], [[], []]);
    same(await greeter.greetAll([]), { text: "" });
  };
  scenarios["a stream resumes from its cursor"] = async () => {
    const stream = greeter.spell({ name: "ab!" });
    await failure(texts(stream), Code.ABORTED);
    same(await texts(greeter.spell({ name: "abcd" }, { cursor: stream.cursor })), ["c", "d"]);
  };
  scenarios["a duplex call takes turns"] = async () => {
    const heard: string[] = [];
    async function* names() {
      for (let i = 0; i < 3; i++) {
        yield { name: String(i) };
        await until("the answer came", () => Promise.resolve(heard.length > i));
      }
    }
    for await (const { text } of greeter.chat(names())) heard.push(text);
    same(heard, ["0", "1", "2"]);
  };
  scenarios["a source that fails cancels its call"] = async () => {
    async function* names() {
      yield { name: "~" };
      await running(1);
      throw new Error("the source broke");
    }
    same(await greeter.greetAll(names()).catch(String), "Error: the source broke");
    await running(0);
  };
  scenarios["large messages, and many calls at once"] = async () => {
    const large = "0123456789".repeat(300_000);
    same([await kinds.unary(large), await kinds.duplex(large)], [large, large]);
    const names = Array.from({ length: 20 }, (_, i) => String(i));
    same(await Promise.all(names.map((name) => kinds.unary(name))), names);
  };
  scenarios["a handler that does not read slows its caller"] = async () => {
    let taken = 0;
    function* names() {
      yield { name: "~" };
      for (; taken < 2000; taken++) yield { name: "x".repeat(1 << 16) };
    }
    await failure(greeter.greetAll(names(), { timeout: 700 }), Code.DEADLINE_EXCEEDED);
    same(taken < 1000, true);
    await running(0);
  };
  if (slowsServer) {
    scenarios["a caller that does not read slows the server"] = async () => {
      const stream = greeter.spell({ name: "endless" })[Symbol.asyncIterator]();
      await stream.next();
      await until("the server stalled", async () => {
        const before = await count("sent");
        await sleep(200);
        return before === (await count("sent"));
      });
      same((await count("sent")) < 1000, true);
      await stream.return?.();
    };
  }
  for (const [name, run] of Object.entries(scenarios)) {
    await run().catch((cause: unknown) => {
      throw new Error(`${name}: ${String(cause)}`, { cause });
    });
  }
}
