import { Condition } from "./wait.js";

/** A reliable stream of bytes in both directions: one connection of the socket protocol. */
export interface Pipe {
  /** Returns the next bytes, or undefined at the end. */
  read(): Promise<Uint8Array | undefined>;
  /** Resolves when there is room for more. */
  write(bytes: Uint8Array<ArrayBuffer>): Promise<void>;
  /** Closes both directions, which also ends a read or a write that waits. */
  close(): void;
}

/** Holds the chunks that have arrived until they are read. */
export class ChunkQueue {
  /** The bytes that wait. */
  size = 0;
  ended = false;
  #chunks: Uint8Array[] = [];
  /** The older chunks, last first, since shift() takes time in proportion to a long array. */
  #older: Uint8Array[] = [];
  #error: Error | undefined;
  readonly #changed = new Condition();

  push(chunk: Uint8Array): void {
    if (this.ended || chunk.length === 0) return;
    this.#chunks.push(chunk);
    this.size += chunk.length;
    this.#changed.notify();
  }

  /** Ends the queue after the chunks that it holds. */
  end(error?: Error): void {
    if (this.ended) return;
    this.ended = true;
    this.#error = error;
    this.#changed.notify();
  }

  async read(): Promise<Uint8Array | undefined> {
    while (this.size === 0 && !this.ended) await this.#changed.wait();
    if (this.#older.length === 0) [this.#older, this.#chunks] = [this.#chunks.reverse(), this.#older];
    const chunk = this.#older.pop();
    if (!chunk && this.#error) throw this.#error;
    this.size -= chunk?.length ?? 0;
    return chunk;
  }
}

/** Makes a pipe of a pair of web streams. */
export function streamPipe(streams: {
  readable: ReadableStream<Uint8Array | ArrayBuffer>;
  writable: WritableStream<Uint8Array>;
}): Pipe {
  const reader = streams.readable.getReader();
  const writer = streams.writable.getWriter();
  return {
    async read() {
      const { value } = await reader.read();
      return value instanceof ArrayBuffer ? new Uint8Array(value) : value;
    },
    write: (bytes) => writer.write(bytes),
    close() {
      void Promise.allSettled([reader.cancel(), writer.abort()]);
    },
  };
}

/** Copies chunks into one new buffer, whose start is aligned for every typed array. */
export function join(chunks: readonly Uint8Array[]): Uint8Array<ArrayBuffer> {
  const whole = new Uint8Array(chunks.reduce((size, chunk) => size + chunk.length, 0));
  let at = 0;
  for (const chunk of chunks) {
    whole.set(chunk, at);
    at += chunk.length;
  }
  return whole;
}
