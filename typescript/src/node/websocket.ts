// Both ends of WebSocket (RFC 6455), which Node 20 lacks. No extension is negotiated.

import { createHash, randomBytes } from "node:crypto";
import * as http from "node:http";
import * as https from "node:https";
import type { Socket } from "node:net";
import type { ConnectionOptions } from "node:tls";

import { Code, RpcError } from "../rpc/status.js";
import { httpError } from "../transport/headers.js";
import { SocketPipe } from "./socket.js";

const [CONTINUATION, BINARY, CLOSE, PING, PONG] = [0, 2, 8, 9, 10];
const FINAL = 0x80;
const MASKED = 0x80;
const MAX_CONTROL_SIZE = 125;
const NORMAL_CLOSURE = Uint8Array.of(0x03, 0xe8);

/** Returns what a server answers to a handshake's key. */
export function acceptKey(key: string): string {
  return createHash("sha1").update(`${key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`).digest("base64");
}

/** Masks or unmasks bytes that start at some position of a payload. */
function applyMask(bytes: Uint8Array, mask: Uint8Array, position: number): void {
  for (let i = 0; i < bytes.length; i++) bytes[i] ^= mask[(position + i) & 3];
}

/** A WebSocket as a pipe. Each write is a binary message. Payloads are read as they arrive, never gathered. */
export class WebSocketPipe extends SocketPipe {
  readonly #isClient: boolean;
  /** The start of a frame's header, or of a control frame. */
  #partial: Buffer = Buffer.alloc(0);
  #mask: Uint8Array | undefined;
  #position = 0;
  #length = 0;

  constructor(socket: Socket, head: Buffer, isClient: boolean, writeTimeout?: number) {
    super(socket, writeTimeout);
    this.#isClient = isClient;
    this.receive(head);
  }

  protected override receive(chunk: Buffer): void {
    if (this.#partial.length > 0) chunk = Buffer.concat([this.#partial, chunk]);
    while (chunk.length > 0 && !this.closed) {
      const used = this.#position < this.#length ? this.#payload(chunk) : this.#header(chunk);
      if (used === 0) break;
      chunk = chunk.subarray(used);
    }
    this.#partial = chunk;
  }

  #payload(chunk: Buffer): number {
    const part = chunk.subarray(0, this.#length - this.#position);
    if (this.#mask) applyMask(part, this.#mask, this.#position);
    this.#position += part.length;
    super.receive(part);
    return part.length;
  }

  /** Reads a frame's header, with the payload if it is a control frame. Returns 0 if that has not all arrived. */
  #header(chunk: Buffer): number {
    if (chunk.length < 2) return 0;
    const opcode = chunk[0] & ~FINAL;
    const masked = (chunk[1] & MASKED) !== 0;
    let length = chunk[1] & ~MASKED;
    const size = 2 + (length === 126 ? 2 : length === 127 ? 8 : 0) + (masked ? 4 : 0);
    const control = opcode === CLOSE || opcode === PING || opcode === PONG;
    const valid = control ? length <= MAX_CONTROL_SIZE : opcode === BINARY || opcode === CONTINUATION;
    if (!valid || masked === this.#isClient) {
      this.queue.end(new RpcError(Code.INVALID_ARGUMENT, "the peer sent what is no binary message of WebSocket"));
      this.finish();
      return 0;
    }
    if (chunk.length < size + (control ? length : 0)) return 0;
    if (length === 126) length = chunk.readUInt16BE(2);
    else if (length === 127) length = Number(chunk.readBigUInt64BE(2));
    this.#mask = masked ? chunk.subarray(size - 4, size) : undefined;
    if (!control) {
      [this.#position, this.#length] = [0, length];
      return size;
    }
    const payload = chunk.subarray(size, size + length);
    if (this.#mask) applyMask(payload, this.#mask, 0);
    if (opcode === CLOSE) this.finish();
    // A peer that pings and does not read gets no more answers.
    if (opcode === PING && !this.socket.writableNeedDrain) this.writeSoon(this.#frame(PONG, payload));
    return size + length;
  }

  #frame(opcode: number, payload: Uint8Array): Buffer {
    const { length } = payload;
    const extended = length < 126 ? 0 : length < 1 << 16 ? 2 : 8;
    const start = 2 + extended + (this.#isClient ? 4 : 0);
    const frame = Buffer.allocUnsafe(start + length);
    frame[0] = FINAL | opcode;
    frame[1] = (this.#isClient ? MASKED : 0) | (extended === 0 ? length : extended === 2 ? 126 : 127);
    if (extended === 2) frame.writeUInt16BE(length, 2);
    if (extended === 8) frame.writeBigUInt64BE(BigInt(length), 2);
    frame.set(payload, start);
    if (this.#isClient) {
      const mask = randomBytes(4);
      frame.set(mask, start - 4);
      applyMask(frame.subarray(start), mask, 0);
    }
    return frame;
  }

  override write(bytes: Uint8Array): Promise<void> {
    return super.write(this.#frame(BINARY, bytes));
  }

  override finish(): void {
    if (this.socket.writable) this.writeSoon(this.#frame(CLOSE, NORMAL_CLOSURE));
    super.finish();
  }
}

/** Opens a WebSocket to a ws:// or wss:// URL. */
export function dialWebSocket(url: URL, tls: ConnectionOptions | undefined, signal: AbortSignal): Promise<SocketPipe> {
  const key = randomBytes(16).toString("base64");
  const headers = {
    connection: "upgrade",
    upgrade: "websocket",
    "sec-websocket-version": "13",
    "sec-websocket-key": key,
  };
  const options = { ...tls, headers, signal, agent: false } as https.RequestOptions;
  const request = (url.protocol === "wss:" ? https : http).request(url.href.replace(/^ws/, "http"), options);
  return new Promise((resolve, reject) => {
    request.on("error", reject);
    request.on("response", (response) => {
      const error = httpError(response.statusCode ?? 0, response.headers["content-type"]);
      // No call was sent, so it can be repeated. An error that is no RpcError says that.
      reject(error.code === Code.UNAVAILABLE ? new Error(error.detail) : error);
      request.destroy();
    });
    request.on("upgrade", (response, socket, head) => {
      const pipe = new WebSocketPipe(socket, head, true);
      if (response.headers["sec-websocket-accept"] === acceptKey(key)) resolve(pipe);
      else pipe.close();
      reject(new RpcError(Code.INTERNAL, "the server's WebSocket handshake has the wrong key"));
    });
    request.end();
  });
}
