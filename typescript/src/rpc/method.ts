import type { Codec } from "../wire/record.js";

/** The four types of call. */
export type MethodKind = "unary" | "serverStream" | "clientStream" | "duplex";

/** One method of a service, as generated code describes it. */
export interface Method<Request, Response, Kind extends MethodKind = MethodKind> {
  readonly kind: Kind;
  /** "/Service/Method". */
  readonly path: string;
  readonly id: number;
  readonly request: Codec<Request>;
  readonly response: Codec<Response>;
}

/** What a transport needs to know of a method. */
export type MethodInfo = Pick<Method<unknown, unknown>, "kind" | "path" | "id">;

/** Describes a method. It is for generated code. */
export function method<Request, Response, Kind extends MethodKind>(
  kind: Kind,
  path: string,
  id: number,
  request: Codec<Request>,
  response: Codec<Response>,
): Method<Request, Response, Kind> {
  return { kind, path, id, request, response };
}

export function hasOneRequest({ kind }: MethodInfo): boolean {
  return kind === "unary" || kind === "serverStream";
}

export function hasOneResponse({ kind }: MethodInfo): boolean {
  return kind === "unary" || kind === "clientStream";
}

/** Metadata to send: a Map, or a plain object. */
export type MetadataInit = ReadonlyMap<string, string> | Readonly<Record<string, string>>;

export function entriesOf(metadata: MetadataInit = {}): Iterable<[string, string]> {
  return Symbol.iterator in metadata ? metadata : Object.entries(metadata);
}

/** Messages to send. The next is taken only when the connection has room for it. */
export type Source<T> = Iterable<T> | AsyncIterable<T>;

/** The requests that a handler reads. The loop throws if the caller's stream was cut off. */
export type Requests<T> = AsyncIterable<T>;

/** What a handler with one response returns. */
export type Reply<T> = T | Promise<T>;

/** What a handler with a stream of responses returns: usually, it is an async generator. */
export type Replies<T> = Source<T | WithCursor<T>>;

/** A response, and the position after it, from which a caller can resume the stream. */
export class WithCursor<T> {
  readonly message: T;
  readonly cursor: bigint;

  constructor(message: T, cursor: bigint) {
    this.message = message;
    this.cursor = cursor;
  }
}

/** What a handler knows of its call. */
export interface Call {
  /** "/Service/Method". */
  readonly path: string;
  readonly metadata: ReadonlyMap<string, string>;
  /** The metadata to return, which the handler may add to. */
  readonly trailer: Map<string, string>;
  readonly deadline: Date | undefined;
  /** Where the caller wants a stream to resume, or 0. */
  readonly cursor: bigint;
  /** Aborts when the call is cancelled, passes its deadline or ends. */
  readonly signal: AbortSignal;
  /** The caller's address. */
  readonly peer: string;
}
