import type { DecodeOptions } from "../wire/reader.js";
import { join, type Pipe } from "./pipe.js";
import { CallHeader, FrameFlags } from "./rpc.bop.js";
import { Code, RpcError } from "./status.js";
import { within } from "./wait.js";

export const { END_STREAM, ERROR, COMPRESSED, TRAILER, CURSOR } = FrameFlags;
const HEADER_SIZE = 9;

/** The reserved method that shows whether a connection takes another call. */
export const PING = 254;

/** The limits on what a client or a server receives. */
export interface LimitOptions {
  /** The most bytes of a message. Default: 64 MiB. */
  maxMessageSize?: number;
  /** The most bytes of a call header, a trailer or an error. Default: 64 KiB. */
  maxMetadataSize?: number;
  /** The most milliseconds that the peer may be silent in the middle of a frame. Default: 30,000. */
  stallTimeout?: number;
  /** The limits on decoding a message. */
  decode?: DecodeOptions;
}

export type Limits = Required<LimitOptions>;

export function limitsOf(options: LimitOptions): Limits {
  const { maxMessageSize = 64 << 20, maxMetadataSize = 64 << 10, stallTimeout = 30_000, decode = {} } = options;
  return { maxMessageSize, maxMetadataSize, stallTimeout, decode };
}

export interface Frame {
  flags: number;
  payload: Uint8Array;
  cursor?: bigint;
}

export const noBytes = /* @__PURE__ */ new Uint8Array(0);

export function encodeFrame({ flags, payload, cursor }: Frame): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(HEADER_SIZE + payload.length + (cursor === undefined ? 0 : 8));
  for (let i = 0; i < 4; i++) bytes[i] = payload.length >>> (8 * i);
  bytes[4] = cursor === undefined ? flags : flags | CURSOR;
  bytes.set(payload, HEADER_SIZE);
  if (cursor !== undefined) new DataView(bytes.buffer).setBigUint64(bytes.length - 8, cursor, true);
  return bytes;
}

function uint32(bytes: Uint8Array, at: number): number {
  return (bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24)) >>> 0;
}

/** Throws if a size is over one of the two limits. */
export function checkSize(size: number, limits: Limits, option: "maxMessageSize" | "maxMetadataSize"): void {
  if (size <= limits[option]) return;
  const what = option === "maxMessageSize" ? "a message" : "metadata";
  throw new RpcError(
    Code.RESOURCE_EXHAUSTED,
    `${what} of ${size} bytes is over the receiver's limit of ${limits[option]}; raise its ${option}`,
  );
}

/** Cuts a stream of bytes into call headers and frames. A length alone claims no memory. */
export class FrameReader {
  readonly #source: Pick<Pipe, "read">;
  readonly #limits: Limits;
  /** The status for a peer that breaks the protocol. */
  readonly #fault: Code;
  #chunk: Uint8Array = noBytes;

  constructor(source: Pick<Pipe, "read">, limits: Limits, fault: Code) {
    this.#source = source;
    this.#limits = limits;
    this.#fault = fault;
  }

  /** Waits, for however long, until there are bytes to read. Returns false at the end. */
  async more(): Promise<boolean> {
    while (this.#chunk.length === 0) {
      const chunk = await this.#source.read();
      if (!chunk) return false;
      this.#chunk = chunk;
    }
    return true;
  }

  #moreSoon(): Promise<boolean> {
    const { stallTimeout } = this.#limits;
    const late = (): Error =>
      new RpcError(Code.DEADLINE_EXCEEDED, `the peer stalled for ${stallTimeout} ms within a message (stallTimeout)`);
    return within(this.more(), stallTimeout, late);
  }

  /** Returns so many bytes, in a buffer of their own. */
  async take(size: number): Promise<Uint8Array<ArrayBuffer>> {
    const parts = [];
    while (size > 0) {
      if (this.#chunk.length === 0 && !(await this.#moreSoon())) throw cutOff();
      const part = this.#chunk.subarray(0, size);
      this.#chunk = this.#chunk.subarray(part.length);
      size -= part.length;
      parts.push(part);
    }
    return join(parts);
  }

  /** Returns all that is left, as the message of a bare HTTP body. */
  async rest(option: "maxMessageSize" | "maxMetadataSize" = "maxMessageSize"): Promise<Uint8Array> {
    const parts = [];
    for (let size = 0; await this.#moreSoon(); this.#chunk = noBytes) {
      checkSize((size += this.#chunk.length), this.#limits, option);
      parts.push(this.#chunk);
    }
    return join(parts);
  }

  async callHeader(): Promise<CallHeader> {
    const length = await this.take(4);
    checkSize(uint32(length, 0), this.#limits, "maxMetadataSize");
    return CallHeader.decode(join([length, await this.take(uint32(length, 0))]));
  }

  async frame(): Promise<Frame> {
    if (this.#chunk.length === 0 && !(await this.more())) throw cutOff();
    const header = await this.take(HEADER_SIZE);
    const flags = header[4];
    const status = flags & (ERROR | TRAILER);
    if (uint32(header, 5) !== 0 || (status && !(flags & END_STREAM)) || status === (ERROR | TRAILER)) {
      const text = JSON.stringify(String.fromCharCode(...header));
      throw new RpcError(this.#fault, `the peer sent ${text}, which starts no frame; check the URL's scheme`);
    }
    if (flags & COMPRESSED) throw new RpcError(Code.UNIMPLEMENTED, "the receiver reads no compressed messages");
    checkSize(uint32(header, 0), this.#limits, status ? "maxMetadataSize" : "maxMessageSize");
    const payload = await this.take(uint32(header, 0));
    if (!(flags & CURSOR)) return { flags, payload };
    return { flags, payload, cursor: new DataView((await this.take(8)).buffer).getBigUint64(0, true) };
  }
}

function cutOff(): RpcError {
  return new RpcError(Code.UNAVAILABLE, "the connection closed before the call ended");
}
