// Many streams on one WebRTC data channel. Each message is a kind, a stream's id and a payload.

import { ChunkQueue, type Pipe } from "../rpc/pipe.js";
import { Condition } from "../rpc/wait.js";
import type { Session } from "./pipes.js";

const [OPEN, DATA, CREDIT, CLOSE] = [1, 2, 3, 4];
const HEADER_SIZE = 5;
const MAX_PAYLOAD = (16 << 10) - HEADER_SIZE;
/** The credit with which each direction of a stream starts. */
const WINDOW = 1 << 20;
/** Data waits while the channel holds more unsent bytes than this. A browser closes a channel that holds too many. */
const SEND_BUFFER = 1 << 20;

/** What a client needs of an RTCDataChannel, so that one from a library for Node fits too. */
export interface DataChannel {
  binaryType: string;
  bufferedAmountLowThreshold: number;
  readonly bufferedAmount: number;
  readonly readyState: string;
  readonly ordered: boolean;
  readonly maxRetransmits: number | null;
  readonly maxPacketLifeTime: number | null;
  send(data: Uint8Array<ArrayBuffer>): void;
  close(): void;
  addEventListener(type: string, listener: (event: object) => void): void;
}

interface Stream {
  queue: ChunkQueue;
  /** The bytes that we may still send. */
  credit: number;
  /** The bytes that we have read, and not yet given credit for. */
  read: number;
}

/** The client's end of a data channel. */
export class ChannelSession implements Session {
  readonly closed: Promise<void>;
  readonly #channel: DataChannel;
  readonly #streams = new Map<number, Stream>();
  readonly #changed = new Condition();
  #lastId = 0;
  #error: Error | undefined;

  constructor(channel: DataChannel) {
    if (!channel.ordered || (channel.maxRetransmits ?? channel.maxPacketLifeTime) !== null) {
      throw new TypeError("the data channel must be ordered and reliable");
    }
    this.#channel = channel;
    channel.binaryType = "arraybuffer";
    channel.bufferedAmountLowThreshold = SEND_BUFFER / 2;
    for (const event of ["open", "bufferedamountlow"]) {
      channel.addEventListener(event, () => {
        this.#changed.notify();
      });
    }
    channel.addEventListener("close", () => {
      this.close();
    });
    channel.addEventListener("message", (event) => {
      if (!this.#receive((event as { data: unknown }).data)) {
        this.close(new Error("the server broke the data channel's protocol"));
      }
    });
    this.closed = (async () => {
      while (!this.#error) await this.#changed.wait();
    })();
  }

  close(error = new Error("the data channel has closed")): void {
    this.#error ??= error;
    for (const stream of this.#streams.values()) stream.queue.end(error);
    this.#streams.clear();
    this.#channel.close();
    this.#changed.notify();
  }

  async open(): Promise<Pipe> {
    while (this.#channel.readyState === "connecting" && !this.#error) await this.#changed.wait();
    if (this.#error) throw this.#error;
    const id = ++this.#lastId;
    const stream = { queue: new ChunkQueue(), credit: WINDOW, read: 0 };
    this.#send(OPEN, id);
    this.#streams.set(id, stream);
    let writing = Promise.resolve();
    return {
      read: () => this.#read(id, stream),
      write: (bytes) => (writing = writing.then(() => this.#write(id, stream, bytes))),
      close: () => {
        stream.queue.end();
        if (this.#streams.delete(id) && this.#channel.readyState === "open") this.#send(CLOSE, id);
        this.#changed.notify();
      },
    };
  }

  #send(kind: number, id: number, payload: Uint8Array = new Uint8Array(0)): void {
    const message = new Uint8Array(HEADER_SIZE + payload.length);
    message[0] = kind;
    new DataView(message.buffer).setUint32(1, id, true);
    message.set(payload, HEADER_SIZE);
    this.#channel.send(message);
  }

  /** Takes in a message, and reports whether it was valid. */
  #receive(data: unknown): boolean {
    if (!(data instanceof ArrayBuffer) || data.byteLength < HEADER_SIZE) return false;
    const view = new DataView(data);
    const [kind, id, size] = [view.getUint8(0), view.getUint32(1, true), data.byteLength - HEADER_SIZE];
    if (kind < DATA || kind > CLOSE || id === 0 || id > this.#lastId) return false;
    const stream = this.#streams.get(id);
    if (!stream) return true;
    if (kind === DATA) {
      if (stream.queue.size + stream.read + size > WINDOW) return false;
      stream.queue.push(new Uint8Array(data, HEADER_SIZE));
      return true;
    }
    if (kind === CLOSE) {
      this.#streams.delete(id);
      stream.queue.end();
    } else if (size !== 4 || (stream.credit += view.getUint32(HEADER_SIZE, true)) > WINDOW) {
      return false;
    }
    this.#changed.notify();
    return true;
  }

  async #read(id: number, stream: Stream): Promise<Uint8Array | undefined> {
    const chunk = await stream.queue.read();
    stream.read += chunk?.length ?? 0;
    if (stream.read >= WINDOW / 4 && this.#streams.has(id) && this.#channel.readyState === "open") {
      const credit = new Uint8Array(4);
      new DataView(credit.buffer).setUint32(0, stream.read, true);
      stream.read = 0;
      this.#send(CREDIT, id, credit);
    }
    return chunk;
  }

  async #write(id: number, stream: Stream, bytes: Uint8Array): Promise<void> {
    while (bytes.length > 0) {
      if (!this.#streams.has(id)) throw new Error("the stream has closed");
      if (stream.credit === 0 || this.#channel.bufferedAmount > SEND_BUFFER) {
        await this.#changed.wait();
        continue;
      }
      const part = bytes.subarray(0, Math.min(stream.credit, MAX_PAYLOAD));
      this.#send(DATA, id, part);
      stream.credit -= part.length;
      bytes = bytes.subarray(part.length);
    }
  }
}
