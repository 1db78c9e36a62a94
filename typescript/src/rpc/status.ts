import { RpcError as ErrorRecord, StatusCode } from "./rpc.bop.js";

/** The status codes, which have gRPC's numbers. */
export const Code = StatusCode;
export type Code = number;

const REASON_KEY = "bebop-reason";
/** An UNAVAILABLE with this key promises that no handler saw the call. */
export const NOT_RUN_KEY = "bebop-not-run";

/** The optional parts of an {@link RpcError}. */
export interface RpcErrorOptions {
  reasons?: readonly string[];
  metadata?: ReadonlyMap<string, string>;
  remote?: boolean;
  cause?: unknown;
}

/** The error of a call. A handler throws one to choose its status. */
export class RpcError extends Error {
  override readonly name = "RpcError";
  readonly code: Code;
  /** The message without the code's name. */
  readonly detail: string;
  /** Names for the cause that are more exact than the code, such as "rpc.no-method". */
  readonly reasons: readonly string[];
  /** The call's trailing metadata. */
  readonly metadata: ReadonlyMap<string, string>;
  /** Whether the server sent this status. A lost connection, for one, is not remote. */
  readonly remote: boolean;

  constructor(code: Code, detail: string, options: RpcErrorOptions = {}) {
    const name = Object.entries(Code).find(([, value]) => value === code)?.[0] ?? `code ${code}`;
    super(`${name}: ${detail}`, "cause" in options ? { cause: options.cause } : undefined);
    this.code = code;
    this.detail = detail;
    this.reasons = options.reasons ?? [];
    this.metadata = options.metadata ?? new Map();
    this.remote = options.remote ?? false;
  }
}

/** Returns an RpcError as it is, and gives any other error a code. */
export function asRpcError(error: unknown, code: Code, context = ""): RpcError {
  if (error instanceof RpcError) return error;
  let text = error instanceof Error ? error.message : String(error);
  if (error instanceof Error && error.cause instanceof Error) text += `: ${error.cause.message}`;
  return new RpcError(code, context + text, { cause: error });
}

/** Returns the error in an ERROR frame's payload. */
export function decodeError(payload: Uint8Array): RpcError {
  const { code = Code.UNKNOWN, detail = "", metadata = new Map<string, string>() } = ErrorRecord.decode(payload);
  const reasons = metadata.get(REASON_KEY)?.split(" ") ?? [];
  metadata.delete(REASON_KEY);
  return new RpcError(code === Code.OK ? Code.UNKNOWN : code, detail, { reasons, metadata, remote: true });
}

/** Returns the payload of an ERROR frame. */
export function encodeError(error: RpcError, trailer: ReadonlyMap<string, string> = new Map()): Uint8Array {
  // The metadata of a downstream call's error is not this call's: it may say that the call did not run.
  const metadata = new Map([...(error.remote ? [] : error.metadata), ...trailer]);
  if (error.reasons.length > 0) metadata.set(REASON_KEY, error.reasons.join(" "));
  return ErrorRecord.encode({
    code: error.code === Code.OK ? Code.UNKNOWN : error.code,
    detail: error.detail,
    metadata: metadata.size > 0 ? metadata : undefined,
  });
}

/** Returns an error after which the caller may repeat the call. */
export function notRun(detail: string, cause?: unknown): RpcError {
  return new RpcError(Code.UNAVAILABLE, detail, { metadata: new Map([[NOT_RUN_KEY, "1"]]), cause });
}

export function didNotRun(error: unknown): boolean {
  return error instanceof RpcError && error.code === Code.UNAVAILABLE && error.metadata.get(NOT_RUN_KEY) === "1";
}
