// The service that scenarios.ts calls. internal/testing/e2e has the same in Go.
import { once } from "node:events";

import { type Call, Code, RpcError, Server, type ServerOptions, WithCursor } from "tensorbop/node";

import { Greeter, type GreeterServer } from "./generated/greeter.bop.js";

export function greeterServer(options?: ServerOptions): Server {
  const counts = { running: 0, sent: 0 };
  /** Does what a name orders. */
  const obey = async (name: string, call: Call) => {
    for (const [key, value] of call.metadata) if (key.startsWith("echo")) call.trailer.set(key, value);
    if (name === "!") throw new RpcError(Code.ABORTED, "no shouting", { reasons: ["greeter.loud"] });
    if (name !== "~") return;
    counts.running++;
    if (!call.signal.aborted) await once(call.signal, "abort");
    counts.running--;
    call.signal.throwIfAborted();
  };
  const handlers: GreeterServer = {
    async sayHello({ name }, call) {
      await obey(name, call);
      if (name === "deadline") return { text: String(call.deadline?.getTime()) };
      return { text: name === "running" || name === "sent" ? String(counts[name]) : `Hello, ${name}` };
    },
    async *spell({ name }, call) {
      for (counts.sent = 0; name === "endless"; counts.sent++) yield { text: "x".repeat(1 << 16) };
      for (let i = Number(call.cursor); i < name.length; i++) {
        await obey(name[i], call);
        yield new WithCursor({ text: name[i] }, BigInt(i + 1));
      }
    },
    async greetAll(requests, call) {
      const names = [];
      for await (const { name } of requests) {
        await obey(name, call);
        names.push(name);
      }
      return { text: names.join() };
    },
    async *chat(requests, call) {
      for await (const { name } of requests) {
        await obey(name, call);
        yield { text: name };
      }
    },
  };
  return new Server(options).register(Greeter, handlers);
}
