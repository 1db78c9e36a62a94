import type { Opening } from "../rpc/client.js";
import { ChunkQueue, type Pipe, streamPipe } from "../rpc/pipe.js";
import { Code, RpcError } from "../rpc/status.js";
import { ignore, sleep } from "../rpc/wait.js";

/** A sender waits while the browser holds more unsent bytes than this. */
const SEND_BUFFER = 1 << 20;

type WebSocketStreamClass = new (
  url: string,
  options: { signal: AbortSignal },
) => { opened: Promise<Parameters<typeof streamPipe>[0]>; closed: Promise<unknown>; close(): void };

/** Opens a WebSocket with what the platform has. Only WebSocketStream can slow the server down. */
export async function dialWebSocket(url: URL, call: Opening): Promise<Pipe> {
  const { WebSocketStream } = globalThis as { WebSocketStream?: WebSocketStreamClass };
  if (WebSocketStream) {
    const socket = new WebSocketStream(url.href, { signal: call.signal });
    socket.closed.catch(ignore);
    return streamPipe(await socket.opened);
  }
  if (typeof WebSocket === "undefined") {
    throw new RpcError(Code.UNIMPLEMENTED, 'there is no WebSocket here; in Node, import connect from "tensorbop/node"');
  }
  return dialPlain(url, call);
}

function dialPlain(url: URL, { signal, limits }: Opening): Promise<Pipe> {
  const socket = new WebSocket(url);
  const queue = new ChunkQueue();
  const close = (): void => {
    queue.end();
    socket.close();
  };
  signal.addEventListener("abort", close);
  socket.binaryType = "arraybuffer";
  socket.onmessage = ({ data }: MessageEvent<ArrayBuffer>) => {
    if (queue.size > limits.maxMessageSize) {
      const detail = `over ${limits.maxMessageSize} bytes of responses wait to be read; read faster, or raise maxMessageSize`;
      queue.end(new RpcError(Code.RESOURCE_EXHAUSTED, detail));
      socket.close();
    }
    queue.push(new Uint8Array(data));
  };
  const write = async (bytes: Uint8Array<ArrayBuffer>): Promise<void> => {
    if (socket.readyState !== WebSocket.OPEN) throw new Error("the WebSocket has closed");
    socket.send(bytes);
    while (socket.bufferedAmount > SEND_BUFFER && !queue.ended) await sleep(2); // no event tells of room
  };
  return new Promise((resolve, reject) => {
    socket.onopen = () => {
      resolve({ read: () => queue.read(), write, close });
    };
    socket.onclose = () => {
      queue.end();
      reject(new Error(`the WebSocket to ${url.host} did not open; the server is down, or does not allow this origin`));
    };
  });
}
