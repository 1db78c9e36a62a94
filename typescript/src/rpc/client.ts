import { timestampFromDate } from "../wire/time.js";
import { END_STREAM, ERROR, type Frame, type LimitOptions, type Limits, limitsOf, noBytes, TRAILER } from "./frames.js";
import { entriesOf, hasOneResponse, type MetadataInit, type Method, type MethodInfo, type Source } from "./method.js";
import { type CallHeader, TrailingMetadata } from "./rpc.bop.js";
import { asRpcError, Code, decodeError, didNotRun, RpcError } from "./status.js";
import { at, sleep, unlessAborted } from "./wait.js";

/** The settings of every call of a client. */
export interface ClientOptions extends LimitOptions {
  metadata?: MetadataInit;
  /** A bearer token, sent as the metadata "authorization". */
  token?: string;
}

/** The settings of one call. */
export interface CallOptions {
  /** Cancels the call. */
  signal?: AbortSignal | undefined;
  /** When the call must have ended. The server is told. */
  deadline?: Date | undefined;
  /** A deadline, as milliseconds from now. The earlier of the two counts. */
  timeout?: number | undefined;
  metadata?: MetadataInit | undefined;
  /** Where a stream resumes: the `cursor` of an earlier one. */
  cursor?: bigint | undefined;
  /** Gets the trailing metadata of a call that succeeds. That of a failure is in its error. */
  onTrailer?: ((trailer: ReadonlyMap<string, string>) => void) | undefined;
}

/** The responses of a call, which starts when a loop asks for the first. Leaving the loop cancels the call. */
export interface ResponseStream<T> extends AsyncIterable<T> {
  /** The position after the last response, if that had a cursor. Before the first, it is the call's own. */
  readonly cursor: bigint | undefined;
}

/** What a transport is told of a call. */
export interface Opening {
  method: MethodInfo;
  header: CallHeader;
  /** The request, if the method has exactly one. */
  request: Uint8Array<ArrayBuffer> | undefined;
  limits: Limits;
  /** Aborts when the call ends, for whatever reason. The transport then frees what the call holds. */
  signal: AbortSignal;
}

/** The frames of one call. */
export interface Exchange {
  send(frame: Frame): Promise<void>;
  receive(): Promise<Frame>;
}

/** Carries calls to one server. */
export interface Transport {
  open(call: Opening): Promise<Exchange>;
  close(): void;
}

/** The milliseconds before each repeat of a call that cannot have run. */
const BACKOFF = [0, 50, 100, 200, 400];
/** The latest time that a Date holds. */
const MAX_TIME = 8.64e15;
const ended = /* @__PURE__ */ new RpcError(Code.CANCELLED, "the call has ended");

interface Progress {
  cursor: bigint | undefined;
}

/** Makes calls to one server. Pass it to a generated client. Calls may run at the same time. */
export class Client {
  readonly #transport: Transport;
  readonly #limits: Limits;
  readonly #metadata: Map<string, string>;
  readonly #running = new Set<AbortController>();
  #closed = false;

  /** @internal */
  constructor(transport: Transport, options: ClientOptions) {
    this.#transport = transport;
    this.#limits = limitsOf(options);
    this.#metadata = new Map(entriesOf(options.metadata));
    if (options.token !== undefined) this.#metadata.set("authorization", `Bearer ${options.token}`);
  }

  unary<Q, R>(method: Method<Q, R, "unary">, request: Q, options: CallOptions = {}): Promise<R> {
    return this.#single(() => this.#stream(method, method.request.encode(request), [], options));
  }

  serverStream<Q, R>(method: Method<Q, R, "serverStream">, request: Q, options: CallOptions = {}): ResponseStream<R> {
    return this.#stream(method, method.request.encode(request), [], options);
  }

  clientStream<Q, R>(method: Method<Q, R, "clientStream">, requests: Source<Q>, options: CallOptions = {}): Promise<R> {
    return this.#single(() => this.#stream(method, undefined, requests, options));
  }

  duplex<Q, R>(method: Method<Q, R, "duplex">, requests: Source<Q>, options: CallOptions = {}): ResponseStream<R> {
    return this.#stream(method, undefined, requests, options);
  }

  /** Cancels the running calls, and closes the connections. */
  close(): void {
    this.#closed = true;
    for (const call of this.#running) call.abort(new RpcError(Code.CANCELLED, "the client was closed"));
    this.#transport.close();
  }

  async #single<R>(start: () => AsyncIterable<R>): Promise<R> {
    const responses = [];
    for await (const response of start()) {
      if (responses.push(response) > 1) throw new RpcError(Code.INTERNAL, "the server sent a second response");
    }
    if (responses.length === 0) throw new RpcError(Code.INTERNAL, "the server sent no response");
    return responses[0];
  }

  #stream<Q, R>(
    method: Method<Q, R>,
    request: Opening["request"],
    requests: Source<Q>,
    options: CallOptions,
  ): ResponseStream<R> {
    const deadline = Math.min(options.deadline?.getTime() ?? Infinity, Date.now() + (options.timeout ?? Infinity));
    if (Number.isNaN(deadline)) throw new TypeError("the deadline or the timeout is not a time");
    const stream = { cursor: options.cursor, [Symbol.asyncIterator]: () => responses };
    const responses: AsyncGenerator<R> = this.#call(method, request, requests, options, deadline, stream);
    return stream;
  }

  /** Returns the controller of a new call. Aborting it frees all that the call holds. */
  #begin(outer: AbortSignal | undefined, deadline: number): AbortController {
    if (this.#closed) throw new RpcError(Code.CANCELLED, "the client was closed");
    const call = new AbortController();
    const cancel = (): void => {
      const cause: unknown = outer?.reason;
      const late = cause instanceof Error && cause.name === "TimeoutError";
      call.abort(new RpcError(late ? Code.DEADLINE_EXCEEDED : Code.CANCELLED, "the call's signal aborted", { cause }));
    };
    const expire = (): void => {
      call.abort(new RpcError(Code.DEADLINE_EXCEEDED, "the deadline passed"));
    };
    const disarm = deadline <= MAX_TIME ? at(deadline, expire) : undefined;
    outer?.addEventListener("abort", cancel);
    this.#running.add(call);
    call.signal.addEventListener("abort", () => {
      disarm?.();
      outer?.removeEventListener("abort", cancel);
      this.#running.delete(call);
    });
    if (outer?.aborted) cancel();
    if (deadline <= Date.now()) expire();
    return call;
  }

  async *#call<Q, R>(
    method: Method<Q, R>,
    request: Opening["request"],
    requests: Source<Q>,
    options: CallOptions,
    deadline: number,
    progress: Progress,
  ): AsyncGenerator<R> {
    const call = this.#begin(options.signal, deadline);
    const { signal } = call;
    let trailer = new Map<string, string>();
    try {
      signal.throwIfAborted();
      const metadata = new Map([...this.#metadata, ...entriesOf(options.metadata)]);
      const header: CallHeader = {
        methodId: method.id,
        deadline: deadline <= MAX_TIME ? timestampFromDate(new Date(deadline)) : undefined,
        metadata: metadata.size > 0 ? metadata : undefined,
        cursor: options.cursor,
      };
      const opening = { method, header, request, limits: this.#limits, signal };
      const [exchange, first] = await unlessAborted(this.#open(opening), signal);
      if (!request) void send(exchange, method, requests, call);
      let due = hasOneResponse(method);
      for (let frame = first; ; frame = undefined) {
        frame ??= await unlessAborted(receive(exchange), signal);
        const { flags, payload } = frame;
        if (flags & TRAILER) {
          trailer = parse(() => TrailingMetadata.decode(payload)).metadata ?? trailer;
        } else if (due || payload.length > 0 || !(flags & END_STREAM)) {
          const response = parse(() => method.response.decode(payload, this.#limits.decode));
          progress.cursor = frame.cursor;
          due = false;
          yield response;
        }
        if (flags & END_STREAM) break;
      }
    } catch (error) {
      throw signal.aborted ? signal.reason : asRpcError(error, Code.UNAVAILABLE);
    } finally {
      call.abort(ended);
    }
    options.onTrailer?.(trailer);
  }

  /** Starts a call, again if it cannot have run. If its one request is sent, this also reads the first frame. */
  async #open(opening: Opening): Promise<[Exchange, Frame | undefined]> {
    for (let attempt = 0; ; attempt++) {
      try {
        const exchange = await this.#transport.open(opening);
        return [exchange, opening.request && (await receive(exchange))];
      } catch (error) {
        if (attempt === BACKOFF.length || !didNotRun(error)) throw error;
      }
      await sleep(BACKOFF[attempt] * (0.5 + Math.random()));
      opening.signal.throwIfAborted();
    }
  }
}

function parse<T>(decode: () => T): T {
  try {
    return decode();
  } catch (error) {
    const code = (error as { kind?: unknown }).kind === "limit" ? Code.RESOURCE_EXHAUSTED : Code.INTERNAL;
    throw asRpcError(error, code, "the server's answer does not decode: ");
  }
}

async function receive(exchange: Exchange): Promise<Frame> {
  const frame = await exchange.receive();
  if (frame.flags & ERROR) throw parse(() => decodeError(frame.payload));
  return frame;
}

/** Sends a stream of requests. If their source fails, the call is cancelled and throws the same error. */
async function send<Q, R>(
  exchange: Exchange,
  method: Method<Q, R>,
  requests: Source<Q>,
  call: AbortController,
): Promise<void> {
  // Why a write failed is for the reader to report: the server may have sent a status before it closed.
  const write = (frame: Frame): Promise<boolean> =>
    unlessAborted(exchange.send(frame), call.signal).then(
      () => true,
      () => false,
    );
  try {
    for await (const request of requests) {
      if (call.signal.aborted || !(await write({ flags: 0, payload: method.request.encode(request) }))) return;
    }
    if (!call.signal.aborted) await write({ flags: END_STREAM, payload: noBytes });
  } catch (error) {
    call.abort(error);
  }
}
