import type { Socket } from "node:net";

import { ChunkQueue, type Pipe } from "../rpc/pipe.js";
import { Condition, within } from "../rpc/wait.js";

/** The socket is read this far ahead of its consumer, which is how a close is noticed. */
const READ_AHEAD = 256 << 10;
/** The milliseconds for which a socket that we have ended is still read. */
const LINGER = 2000;

/** A socket as a pipe. */
export class SocketPipe implements Pipe {
  readonly socket: Socket;
  /** Is called once the peer has closed the connection, or half of it. */
  onClose: (() => void) | undefined;
  protected readonly queue = new ChunkQueue();
  readonly #writeTimeout: number;
  readonly #room = new Condition();

  constructor(socket: Socket, writeTimeout = Infinity) {
    this.socket = socket;
    this.#writeTimeout = writeTimeout;
    socket.setNoDelay(true);
    socket.on("data", (chunk: Buffer) => {
      if (!this.queue.ended) this.receive(chunk);
      if (this.queue.size > READ_AHEAD && !this.queue.ended) socket.pause();
    });
    socket.on("drain", () => {
      this.#room.notify();
    });
    for (const event of ["end", "close", "error"]) {
      socket.on(event, (error: unknown) => {
        this.ended(error instanceof Error ? error : undefined);
      });
    }
    socket.resume();
  }

  get closed(): boolean {
    return this.queue.ended;
  }

  protected receive(chunk: Buffer): void {
    this.queue.push(new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.length));
  }

  protected ended(error?: Error): void {
    this.queue.end(error);
    this.#room.notify();
    this.onClose?.();
  }

  read(): Promise<Uint8Array | undefined> {
    if (this.queue.size <= READ_AHEAD / 2) this.socket.resume();
    return this.queue.read();
  }

  async write(bytes: Uint8Array): Promise<void> {
    if (!this.socket.writable) throw new Error("the connection has closed");
    this.writeSoon(bytes);
    while (this.socket.writableNeedDrain && !this.closed) {
      await within(this.#room.wait(), this.#writeTimeout, () => {
        this.close();
        return new Error(`the peer read nothing for ${this.#writeTimeout} ms (writeTimeout)`);
      });
    }
  }

  /** Joins the writes of one turn of the event loop into one system call. */
  protected writeSoon(bytes: Uint8Array): void {
    if (!this.socket.writableCorked) {
      this.socket.cork();
      process.nextTick(() => {
        this.socket.uncork();
      });
    }
    this.socket.write(bytes);
  }

  /** Closes after what was written. It drops what still arrives, since a reset could cost the peer our last bytes. */
  finish(): void {
    const { socket } = this;
    this.ended();
    if (socket.destroyed) return;
    socket.setTimeout(this.#writeTimeout === Infinity ? 0 : this.#writeTimeout, () => socket.destroy());
    socket.end(() => setTimeout(() => socket.destroy(), LINGER).unref());
    socket.resume();
  }

  close(): void {
    this.socket.destroy();
    this.ended();
  }
}
