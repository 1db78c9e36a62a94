import { once, setMaxListeners } from "node:events";
import * as http from "node:http";
import * as http2 from "node:http2";
import * as net from "node:net";
import * as tls from "node:tls";

import { type LimitOptions, limitsOf } from "../rpc/frames.js";
import type { Call, Method, MethodInfo, Replies, Reply, Requests } from "../rpc/method.js";
import { Code, notRun, RpcError } from "../rpc/status.js";
import { at, ignore, within } from "../rpc/wait.js";
import { isWebUrl } from "../transport/connect.js";
import { addressOf, parseUrl } from "./address.js";
import { Calls, type Route } from "./calls.js";
import { KEEP_ALIVE } from "./connect.js";
import { serveHttp, serveUpgrade } from "./serve-http.js";
import { serveSocket } from "./serve-socket.js";
import { SocketPipe } from "./socket.js";

/** The settings of a {@link Server}. Times are in milliseconds. */
export interface ServerOptions extends LimitOptions {
  /** The most running calls. Default: 8,192. */
  maxCalls?: number;
  /** The most open connections of each listener. Default: 16,384. */
  maxConnections?: number;
  /** How long a connection may be idle. Default: 5 minutes. */
  idleTimeout?: number;
  /** How long a caller may leave responses unread. Default: 5 minutes. */
  writeTimeout?: number;
  /** The origins, such as "https://app.example", whose pages may call. "*" allows any. */
  origins?: readonly string[];
  /** Runs before each call's request is read. It throws an RpcError to refuse the call. */
  check?: (call: Call) => void | Promise<void>;
  /** Gets what a handler throws, other than an RpcError. The caller gets INTERNAL with the error's message. */
  onError?: (error: unknown, call: Call) => void;
}

/** The handler of a method. */
export type Handler<M> =
  M extends Method<infer Q, infer R, infer Kind>
    ? (
        input: Kind extends "unary" | "serverStream" ? Q : Requests<Q>,
        call: Call,
      ) => Kind extends "unary" | "clientStream" ? Reply<R> : Replies<R>
    : never;

/** The start of every HTTP/2 connection, and of no HTTP/1.1 request. */
const PREFACE = "PRI";
/** The milliseconds that a stopping server gives its last frames to leave. */
const FLUSH_TIME = 1000;

/** Serves the methods of generated services on any number of listeners. */
export class Server {
  readonly #calls: Calls;
  readonly #maxConnections: number;
  readonly #listeners: net.Server[] = [];
  readonly #sockets = new Set<net.Socket>();
  /** Aborts when the connections that have no call should close. */
  readonly #stop = new AbortController();

  constructor(options: ServerOptions = {}) {
    const { maxCalls = 8192, idleTimeout = 300_000, writeTimeout = 300_000, origins = [], check, onError } = options;
    this.#calls = new Calls({ ...limitsOf(options), maxCalls, idleTimeout, writeTimeout, origins, check, onError });
    this.#maxConnections = options.maxConnections ?? 16_384;
    setMaxListeners(0, this.#stop.signal);
  }

  /** Routes a service's methods to an object's. A method without a handler answers UNIMPLEMENTED. */
  register<S extends Record<string, MethodInfo>>(service: S, handlers: { [K in keyof S]?: Handler<S[K]> }): this {
    for (const [name, method] of Object.entries(service)) {
      const other = this.#calls.byId.get(method.id);
      if (other) throw new Error(`${method.path} has the id of ${other.method.path}, which is already registered`);
      const unimplemented = (): never => {
        throw new RpcError(Code.UNIMPLEMENTED, `${method.path} is not implemented`);
      };
      const handler = (handlers[name] as Route["handler"] | undefined)?.bind(handlers) ?? unimplemented;
      const route = { method: method as Route["method"], handler };
      this.#calls.byId.set(method.id, route);
      this.#calls.byPath.set(method.path, route);
    }
    return this;
  }

  /**
   * Listens at a tcp://, tls://, unix://, http:// or https:// URL, and returns it with the port that was chosen.
   * An HTTP port speaks HTTP/1.1, HTTP/2 and WebSocket.
   */
  async listen(address: string | URL, options: { tls?: tls.TlsOptions } = {}): Promise<string> {
    const { url, secure } = parseUrl(address, options.tls !== undefined);
    if (secure && !options.tls) throw new TypeError(`${url.href} needs the option tls, with a key and a certificate`);
    if (this.#calls.stopping) throw new Error("the server has been closed");
    const { stallTimeout, writeTimeout } = this.#calls.settings;
    const serve = isWebUrl(url)
      ? this.#web()
      : (socket: net.Socket) => void serveSocket(this.#calls, new SocketPipe(socket, writeTimeout), this.#stop.signal);
    const protocols = isWebUrl(url) ? { ALPNProtocols: ["h2", "http/1.1"] } : {};
    const listener = secure
      ? tls.createServer({ handshakeTimeout: timer(stallTimeout), ...protocols, ...options.tls }, serve)
      : net.createServer(serve);
    listener.maxConnections = this.#maxConnections;
    listener.on("tlsClientError", (_, socket: net.Socket) => socket.destroy());
    listener.on("connection", (socket: net.Socket) => {
      this.#sockets.add(socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE));
      socket.on("close", () => this.#sockets.delete(socket));
    });
    await once(listener.listen(addressOf(url)), "listening");
    this.#listeners.push(listener.on("error", ignore)); // a failure to accept passes
    const bound = listener.address();
    if (typeof bound === "object" && bound) url.port = String(bound.port);
    return url.href.replace(/\/$/, "");
  }

  /** Returns the function that serves a connection of an HTTP port. */
  #web(): (socket: net.Socket) => void {
    const calls = this.#calls;
    const { signal } = this.#stop;
    const { maxMetadataSize, stallTimeout, idleTimeout } = calls.settings;
    const serve = (request: unknown, response: unknown): void => {
      void serveHttp(calls, request as http.IncomingMessage, response as http.ServerResponse);
    };
    const maxHeaderSize = Math.min(4 * maxMetadataSize + (16 << 10), 1 << 30);
    const one = http.createServer({ maxHeaderSize, requestTimeout: 0, headersTimeout: timer(stallTimeout) }, serve);
    one.keepAliveTimeout = timer(idleTimeout);
    one.on("upgrade", (request, socket: net.Socket, head) => void serveUpgrade(calls, request, socket, head, signal));
    one.emit("listening"); // starts its timeouts, although another server accepts its connections
    signal.addEventListener("abort", () => one.close());
    const two = http2.createServer({ maxHeaderListPairs: 1024, settings: { maxConcurrentStreams: 1024 } }, serve);
    two.on("session", (session) => {
      const close = (): void => {
        session.close(); // lets its streams finish
      };
      signal.addEventListener("abort", close);
      session.on("close", () => {
        signal.removeEventListener("abort", close);
      });
      session.setTimeout(timer(idleTimeout), close);
    });
    return (socket) => {
      const disarm = at(Date.now() + stallTimeout, () => socket.destroy());
      const sniff = (): void => {
        const start = socket.read(PREFACE.length) as Buffer | null;
        if (!start) return;
        disarm();
        socket.off("readable", sniff).unshift(start);
        (start.toString("latin1") === PREFACE ? two : one).emit("connection", socket);
      };
      socket.on("error", ignore).on("close", disarm).on("readable", sniff);
    };
  }

  /**
   * Stops listening, and refuses new calls in a way that lets clients repeat them. Running calls get `grace`
   * milliseconds to finish, and then fail with UNAVAILABLE.
   */
  async close(grace = 0): Promise<void> {
    this.#calls.stopping = true;
    this.#stop.abort(notRun("the server is shutting down"));
    const closed = Promise.all(this.#listeners.splice(0).map((listener) => once(listener.close(), "close")));
    await within(this.#calls.drained(), grace, Error).catch(ignore);
    this.#calls.cancelAll();
    await within(closed, FLUSH_TIME, Error).catch(ignore);
    for (const socket of this.#sockets) socket.destroy();
    await closed;
  }
}

/** Returns a time that Node's own timers accept. */
function timer(millis: number): number {
  return Math.min(millis, 2 ** 30);
}
