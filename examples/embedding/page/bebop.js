// A server stream of Bebop RPC in a browser, by fetch or by WebSocket. Both yield
// {payload: Uint8Array, cursor: bigint | undefined}, and throw if the call fails.

const END_STREAM = 1, ERROR = 2, TRAILER = 8, CURSOR = 16;
const HEADER = 9;

export const view = (bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
export const uint32 = (n) => Uint8Array.of(n, n >> 8, n >> 16, n >> 24);

export function concat(parts) {
  const all = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
  parts.reduce((at, part) => (all.set(part, at), at + part.length), 0);
  return all;
}

export function string(text) {
  const bytes = new TextEncoder().encode(text);
  return concat([uint32(bytes.length), bytes, [0]]);
}

// An RpcError is a message: its length, then tag 1 and the code, then tag 2 and the detail.
function rpcError(record) {
  const detail = record[6] === 2 ? record.subarray(11, 11 + view(record).getUint32(7, true)) : undefined;
  return Object.assign(new Error(new TextDecoder().decode(detail)), { code: record[5] });
}

// messages cuts a stream of bytes into frames. Leaving the loop cancels the call.
async function* messages(stream) {
  const reader = stream.getReader();
  let buffer = new Uint8Array();
  async function take(size) {
    const parts = [buffer];
    for (let have = buffer.length; have < size; have += parts.at(-1).length) {
      const { done, value } = await reader.read();
      if (done) throw new Error("the stream was cut off");
      parts.push(value);
    }
    const all = parts.length > 1 ? concat(parts) : buffer;
    buffer = all.subarray(size);
    return all.subarray(0, size);
  }
  try {
    for (let flags = 0; !(flags & END_STREAM); ) {
      const header = await take(HEADER);
      flags = header[4];
      const payload = await take(view(header).getUint32(0, true));
      const cursor = flags & CURSOR ? view(await take(8)).getBigUint64(0, true) : undefined;
      if (flags & ERROR) throw rpcError(payload);
      if (!(flags & TRAILER) && (payload.length > 0 || !(flags & END_STREAM))) yield { payload, cursor };
    }
  } finally {
    reader.cancel().catch(() => {});
  }
}

export async function* byFetch(server, method, request) {
  const response = await fetch(server + method.path, {
    method: "POST",
    headers: { "content-type": "application/bebop+stream" },
    body: request,
  });
  if (!response.ok) throw new Error(`HTTP status ${response.status}`);
  yield* messages(response.body);
}

export function byWebSocket(server, method, request) {
  const socket = new WebSocket(server.replace(/^http/, "ws"));
  socket.binaryType = "arraybuffer";
  socket.onopen = () => {
    socket.send(concat([uint32(6), [1], uint32(method.id), [0]])); // a CallHeader with only the method's id
    socket.send(concat([uint32(request.length), [END_STREAM], uint32(0), request]));
  };
  return messages(new ReadableStream({
    start(controller) {
      socket.onmessage = (event) => controller.enqueue(new Uint8Array(event.data));
      socket.onclose = () => controller.close();
    },
    cancel() {
      socket.onmessage = socket.onclose = null;
      socket.close();
    },
  }));
}
