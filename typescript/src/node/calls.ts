// Runs a handler, whatever the transport.

import { END_STREAM, ERROR, type Frame, type Limits, noBytes, TRAILER } from "../rpc/frames.js";
import { type Call, hasOneRequest, hasOneResponse, type Method, type Source, WithCursor } from "../rpc/method.js";
import { type CallHeader, TrailingMetadata } from "../rpc/rpc.bop.js";
import { asRpcError, Code, encodeError, notRun, RpcError } from "../rpc/status.js";
import { at, Condition, ignore, unlessAborted } from "../rpc/wait.js";
import { WireError } from "../wire/error.js";
import { timestampToDate } from "../wire/time.js";

export interface Route {
  method: Method<unknown, unknown>;
  handler: (input: unknown, call: Call) => unknown;
}

/** One call as a transport presents it. */
export interface Incoming {
  route: Route | undefined;
  header: CallHeader;
  peer: string;
  /** The transport aborts it when the caller has gone. */
  controller: AbortController;
  receive(): Promise<Frame>;
  /** Sends a message of a stream of responses. */
  send(frame: Frame): Promise<void>;
}

/** How a call ended. */
export interface Outcome {
  error?: RpcError;
  /** The response, if the method has exactly one. */
  response?: Uint8Array;
  trailer: Map<string, string>;
}

export interface Settings extends Limits {
  maxCalls: number;
  idleTimeout: number;
  writeTimeout: number;
  origins: readonly string[];
  check: ((call: Call) => void | Promise<void>) | undefined;
  onError: ((error: unknown, call: Call) => void) | undefined;
}

const ended = new RpcError(Code.CANCELLED, "the call has ended");

export function callerGone(): RpcError {
  return new RpcError(Code.CANCELLED, "the caller has gone");
}

/** A server's methods and running calls. */
export class Calls {
  readonly byId = new Map<number, Route>();
  readonly byPath = new Map<string, Route>();
  readonly settings: Settings;
  stopping = false;
  readonly #running = new Set<AbortController>();
  readonly #changed = new Condition();

  constructor(settings: Settings) {
    this.settings = settings;
  }

  /** Resolves once no call runs. */
  async drained(): Promise<void> {
    while (this.#running.size > 0) await this.#changed.wait();
  }

  cancelAll(): void {
    for (const call of this.#running) call.abort(new RpcError(Code.UNAVAILABLE, "the server is shutting down"));
  }

  /** Runs a call. It returns at the deadline, or when the caller goes, even if the handler does not. */
  async run(incoming: Incoming): Promise<Outcome> {
    const { route, header, controller } = incoming;
    const trailer = new Map<string, string>();
    let disarm: () => void = ignore;
    try {
      const deadline = deadlineOf(header);
      const expire = (): void => {
        controller.abort(new RpcError(Code.DEADLINE_EXCEEDED, "the deadline passed", { reasons: ["rpc.deadline"] }));
      };
      if (deadline && deadline.getTime() <= Date.now()) expire();
      else if (deadline) disarm = at(deadline.getTime(), expire);
      controller.signal.throwIfAborted();
      if (!route)
        throw new RpcError(Code.NOT_FOUND, "the server has no method of this id or path", {
          reasons: ["rpc.no-method"],
        });
      this.#admit(controller);
      const { metadata = new Map<string, string>(), cursor = 0n } = header;
      const { signal } = controller;
      const call = { path: route.method.path, metadata, trailer, deadline, cursor, signal, peer: incoming.peer };
      const response = await unlessAborted(this.#handle(route, incoming, call), signal);
      return response ? { response, trailer } : { trailer };
    } catch (error) {
      return { error: asRpcError(error, Code.INTERNAL), trailer };
    } finally {
      disarm();
      controller.abort(ended);
      if (this.#running.delete(controller)) this.#changed.notify();
    }
  }

  #admit(controller: AbortController): void {
    const { maxCalls } = this.settings;
    if (this.stopping) throw notRun("the server is shutting down");
    if (this.#running.size >= maxCalls) {
      throw new RpcError(Code.RESOURCE_EXHAUSTED, `the server already runs ${maxCalls} calls; raise its maxCalls`);
    }
    this.#running.add(controller);
  }

  async #handle({ method, handler }: Route, incoming: Incoming, call: Call): Promise<Uint8Array | undefined> {
    try {
      await this.settings.check?.(call);
      const requests = this.#requests(method, incoming);
      const output = await handler(hasOneRequest(method) ? await only(requests) : requests, call);
      if (hasOneResponse(method)) return method.response.encode(output);
      for await (const reply of output as Source<unknown>) {
        call.signal.throwIfAborted();
        const frame: Frame =
          reply instanceof WithCursor
            ? { flags: 0, payload: method.response.encode(reply.message), cursor: reply.cursor }
            : { flags: 0, payload: method.response.encode(reply) };
        await unlessAborted(incoming.send(frame), call.signal);
      }
      return undefined;
    } catch (error) {
      if (!(error instanceof RpcError) && !call.signal.aborted) this.settings.onError?.(error, call);
      throw error;
    }
  }

  /** A fault ends the whole call, so that a handler cannot take a stream that was cut off for a complete one. */
  async *#requests(method: Route["method"], incoming: Incoming): AsyncGenerator {
    const { controller } = incoming;
    try {
      for (let due = hasOneRequest(method), flags = 0; !(flags & END_STREAM); due = false) {
        controller.signal.throwIfAborted();
        const frame = await unlessAborted(incoming.receive(), controller.signal);
        ({ flags } = frame);
        if (flags & ERROR) throw new RpcError(Code.CANCELLED, "the caller cancelled the call");
        if (flags & TRAILER || (flags & END_STREAM && frame.payload.length === 0 && !due)) return;
        yield method.request.decode(frame.payload, this.settings.decode);
      }
    } catch (error) {
      controller.abort(error instanceof WireError ? undecodable(error) : asRpcError(error, Code.CANCELLED));
      throw controller.signal.reason;
    }
  }
}

export function undecodable(error: WireError): RpcError {
  const code = error.kind === "limit" ? Code.RESOURCE_EXHAUSTED : Code.INVALID_ARGUMENT;
  return asRpcError(error, code, "the request does not decode: ");
}

/** A deadline that is too distant for a Date is none, or has passed. */
function deadlineOf({ deadline }: CallHeader): Date | undefined {
  if (!deadline) return undefined;
  const date = timestampToDate(deadline);
  if (!Number.isNaN(date.getTime())) return date;
  return deadline.seconds < 0n ? new Date(0) : undefined;
}

async function only(requests: AsyncIterable<unknown>): Promise<unknown> {
  const all = [];
  for await (const request of requests) {
    if (all.push(request) > 1) throw new RpcError(Code.UNIMPLEMENTED, "the method takes one request, and got a second");
  }
  if (all.length === 0) throw new RpcError(Code.INVALID_ARGUMENT, "the call has no request");
  return all[0];
}

/** Returns the frames that end a call. */
export function lastFrames({ error, response, trailer }: Outcome): Frame[] {
  if (error) return [{ flags: END_STREAM | ERROR, payload: encodeError(error, trailer) }];
  if (trailer.size === 0) return [{ flags: END_STREAM, payload: response ?? noBytes }];
  const last = { flags: END_STREAM | TRAILER, payload: TrailingMetadata.encode({ metadata: trailer }) };
  return response ? [{ flags: 0, payload: response }, last] : [last];
}
