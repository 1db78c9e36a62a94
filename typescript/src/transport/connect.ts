import { Client, type ClientOptions, type Opening, type Transport } from "../rpc/client.js";
import type { Pipe } from "../rpc/pipe.js";
import { fetchTransport } from "./fetch.js";
import { pipeTransport } from "./pipes.js";
import { dialWebSocket } from "./websocket.js";

/** The settings of {@link connect}. */
export interface ConnectOptions extends ClientOptions {
  /** Sends the requests of an http:// or https:// URL. Default: the global fetch. */
  fetch?: typeof fetch;
}

/**
 * Returns a client of the server at an http://, https://, ws:// or wss:// URL. It connects when a call needs to.
 * On an HTTP URL, client streams and duplex calls use a WebSocket to the same address.
 */
export function connect(url: string | URL, options: ConnectOptions = {}): Client {
  const target = new URL(url, (globalThis as { location?: { href: string } }).location?.href);
  if (!isWebUrl(target)) {
    throw new TypeError(
      `${target.href} must start with http://, https://, ws:// or wss://; "tensorbop/node" has sockets`,
    );
  }
  return new Client(webTransport(target, options, dialWebSocket), options);
}

export function isWebUrl(url: URL): boolean {
  return /^(http|ws)s?:$/.test(url.protocol);
}

export function webTransport(
  url: URL,
  options: ConnectOptions,
  dial: (url: URL, call: Opening) => Promise<Pipe>,
): Transport {
  const socketUrl = new URL(url.href.replace(/^http/, "ws"));
  const sockets = pipeTransport((call) => dial(socketUrl, call));
  return url.protocol.startsWith("ws") ? sockets : fetchTransport(url, options.fetch ?? fetch, sockets);
}
