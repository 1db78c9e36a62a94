import { once } from "node:events";
import * as net from "node:net";
import * as tls from "node:tls";

import { Client, type Exchange, type Opening, type Transport } from "../rpc/client.js";
import { END_STREAM, ERROR, type Frame, FrameReader, noBytes, PING } from "../rpc/frames.js";
import { asRpcError, Code } from "../rpc/status.js";
import { type ConnectOptions, isWebUrl, webTransport } from "../transport/connect.js";
import { connected, startCall } from "../transport/pipes.js";
import { addressOf, parseUrl } from "./address.js";
import { SocketPipe } from "./socket.js";
import { dialWebSocket } from "./websocket.js";

const MAX_IDLE_CONNECTIONS = 64;
const IDLE_TIMEOUT = 90_000;
/** After this many silent milliseconds, the kernel starts to probe whether the peer's machine lives. */
export const KEEP_ALIVE = 5000;

/** The settings of {@link connect}. */
export interface NodeConnectOptions extends ConnectOptions {
  /** Private roots and a client certificate, for tls:// and wss://. For https://, give a `fetch` that has them too. */
  tls?: tls.ConnectionOptions;
}

/**
 * Returns a client of the server at a tcp://, tls://, unix://, http://, https://, ws:// or wss:// URL.
 * It connects when a call needs to.
 */
export function connect(address: string | URL, options: NodeConnectOptions = {}): Client {
  const { url } = parseUrl(address, options.tls !== undefined);
  if (!isWebUrl(url)) return new Client(new SocketTransport(url, options.tls), options);
  if (url.protocol === "https:" && options.tls && !options.fetch) {
    throw new TypeError("fetch takes no TLS settings: use wss://, or pass a fetch that has them");
  }
  return new Client(
    webTransport(url, options, (target, call) => dialWebSocket(target, options.tls, call.signal)),
    options,
  );
}

interface Connection {
  pipe: SocketPipe;
  reader: FrameReader;
}

/** Gives each running call a socket, and keeps those whose calls succeeded. */
class SocketTransport implements Transport {
  readonly #address: ReturnType<typeof addressOf>;
  readonly #tls: tls.ConnectionOptions | undefined;
  readonly #idle = new Set<Connection>();
  /** Whether the server has shown that it takes a second call on a connection. */
  #reuses = false;

  constructor(url: URL, settings: tls.ConnectionOptions | undefined) {
    this.#address = addressOf(url);
    const name = "host" in this.#address && !net.isIP(this.#address.host) ? { servername: this.#address.host } : {};
    this.#tls = url.protocol === "tls:" ? { ...name, ...settings } : undefined;
  }

  async open(call: Opening): Promise<Exchange> {
    // A stream of requests cannot be repeated, so it never risks a connection that the server is closing.
    const connection = (call.request && (await this.#reuse(call))) ?? (await connected(this.#dial(call)));
    const { pipe, reader } = connection;
    let [sent, received] = [call.request !== undefined, false];
    const release = (): void => {
      if (sent && received && this.#idle.size < MAX_IDLE_CONNECTIONS) this.#keep(connection);
      else pipe.close();
    };
    if (call.signal.aborted) release();
    call.signal.throwIfAborted();
    call.signal.addEventListener("abort", release);
    const exchange = startCall(pipe, reader, call);
    return {
      send(frame) {
        sent = (frame.flags & END_STREAM) !== 0;
        return exchange.send(frame);
      },
      async receive() {
        const frame = await exchange.receive();
        received = succeeded(frame);
        return frame;
      },
    };
  }

  async #dial({ signal, limits }: Opening): Promise<Connection> {
    const socket = this.#tls ? tls.connect({ ...this.#tls, ...this.#address }) : net.connect(this.#address);
    const pipe = new SocketPipe(socket);
    try {
      await once(socket, this.#tls ? "secureConnect" : "connect", { signal });
    } catch (error) {
      pipe.close();
      // Trying again does not help if the certificate is not trusted.
      throw socket instanceof tls.TLSSocket && Boolean(socket.authorizationError)
        ? asRpcError(error, Code.UNAVAILABLE)
        : error;
    }
    socket.setKeepAlive(true, KEEP_ALIVE);
    socket.on("timeout", () => socket.destroy());
    return { pipe, reader: new FrameReader(pipe, limits, Code.INTERNAL) };
  }

  #keep(connection: Connection): void {
    const { pipe } = connection;
    if (pipe.closed) return;
    pipe.socket.unref().setTimeout(IDLE_TIMEOUT);
    pipe.onClose = () => {
      if (this.#idle.delete(connection)) pipe.close();
    };
    this.#idle.add(connection);
  }

  async #reuse(call: Opening): Promise<Connection | undefined> {
    const connection = [...this.#idle].pop();
    if (!connection) return undefined;
    this.#idle.delete(connection);
    connection.pipe.socket.ref().setTimeout(0);
    return this.#reuses || (await this.#ping(connection, call.signal)) ? connection : undefined;
  }

  /** A server may close after each call, and a call that meets the close cannot be told from one that ran. */
  async #ping({ pipe, reader }: Connection, signal: AbortSignal): Promise<boolean> {
    const close = (): void => {
      pipe.close();
    };
    signal.addEventListener("abort", close);
    const ping = startCall(pipe, reader, { header: { methodId: PING }, request: noBytes });
    const lives = await ping.receive().then(succeeded, () => false);
    signal.removeEventListener("abort", close);
    if (lives) this.#reuses = true;
    else close();
    return lives;
  }

  close(): void {
    for (const { pipe } of this.#idle) pipe.close();
  }
}

function succeeded({ flags }: Frame): boolean {
  return (flags & (END_STREAM | ERROR)) === END_STREAM;
}
