// The server's side of the HTTP binding, on HTTP/1.1 and HTTP/2, and the WebSocket handshake.

import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";

import { checkSize, encodeFrame, END_STREAM, type Frame, FrameReader } from "../rpc/frames.js";
import { hasOneRequest } from "../rpc/method.js";
import type { CallHeader } from "../rpc/rpc.bop.js";
import { asRpcError, Code, encodeError, RpcError } from "../rpc/status.js";
import { Condition, ignore, within } from "../rpc/wait.js";
import { headersToMetadata, httpStatusOf, metadataToHeaders, STREAM_TYPE, UNARY_TYPE } from "../transport/headers.js";
import { callerGone, type Calls, lastFrames, type Outcome, type Route } from "./calls.js";
import { serveSocket } from "./serve-socket.js";
import { acceptKey, WebSocketPipe } from "./websocket.js";

function metadataOf(headers: IncomingHttpHeaders): Map<string, string> {
  return headersToMetadata(Object.entries(headers).map(([name, value]) => [name, String(value)]));
}

/** Says why a request's page may call: it is a program or one of ours, it is named, or any may. */
function admit({ headers }: IncomingMessage, origins: readonly string[]): "trusted" | "anonymous" | undefined {
  const { origin } = headers;
  const host = String(headers.host ?? headers[":authority"]);
  if (origin === undefined || origins.includes(origin) || origin.replace(/^https?:\/\//, "") === host) return "trusted";
  return origins.includes("*") ? "anonymous" : undefined;
}

function decimal(request: IncomingMessage, name: string): bigint | undefined {
  const text = request.headers[name]?.toString();
  if (text === undefined) return undefined;
  if (/^\d{1,20}$/.test(text) && BigInt(text) < 2n ** 64n) return BigInt(text);
  throw new RpcError(Code.INVALID_ARGUMENT, `the header ${name} is not a decimal number of 64 bits`);
}

function callHeaderOf(calls: Calls, request: IncomingMessage, route: Route | undefined): CallHeader {
  const type = route?.method.kind === "unary" ? UNARY_TYPE : STREAM_TYPE;
  if (request.method !== "POST") throw new RpcError(Code.UNIMPLEMENTED, "a call is a POST");
  if (route && request.headers["content-type"]?.split(";")[0].trim().toLowerCase() !== type) {
    throw new RpcError(Code.UNIMPLEMENTED, `${route.method.path} needs the content type ${type}`);
  }
  if (route?.method.kind === "duplex" && request.httpVersionMajor < 2) {
    throw new RpcError(Code.UNIMPLEMENTED, "a duplex call needs HTTP/2 or WebSocket");
  }
  if ((request.headers["content-encoding"] ?? "identity") !== "identity") {
    throw new RpcError(Code.UNIMPLEMENTED, "the server reads no compressed messages");
  }
  const metadata = metadataOf(request.headers);
  checkSize(Buffer.byteLength([...metadata].flat().join("")), calls.settings, "maxMetadataSize");
  const millis = decimal(request, "bebop-deadline");
  const deadline =
    millis === undefined
      ? undefined
      : { seconds: millis / 1000n, nanos: Number(millis % 1000n) * 1e6, offsetMillis: 0 };
  return { metadata, deadline, cursor: decimal(request, "bebop-cursor") };
}

/** Answers a preflight, or refuses an origin, and reports whether it did either. */
function answerOrigin(calls: Calls, request: IncomingMessage, response: ServerResponse): boolean {
  const { origin } = request.headers;
  if (origin === undefined) return false;
  if (!admit(request, calls.settings.origins)) {
    answerBare(request, response, { error: refusedOrigin(), trailer: new Map() });
    return true;
  }
  response.setHeader("vary", "origin");
  response.setHeader("access-control-allow-origin", origin);
  response.setHeader("access-control-expose-headers", "*");
  if (request.method !== "OPTIONS") return false;
  response.setHeader("access-control-allow-methods", "POST");
  response.setHeader("access-control-allow-headers", request.headers["access-control-request-headers"] ?? "");
  response.setHeader("access-control-max-age", "7200");
  response.writeHead(204).end();
  return true;
}

function refusedOrigin(): RpcError {
  return new RpcError(Code.PERMISSION_DENIED, "the server does not allow this origin; add it to origins");
}

function answerBare(
  request: IncomingMessage,
  response: ServerResponse,
  { error, response: body, trailer }: Outcome,
): void {
  response.setHeader("content-type", UNARY_TYPE);
  if (error) {
    // Chromium sends a request again that got 408.
    const browser = "origin" in request.headers || "sec-fetch-mode" in request.headers;
    response.statusCode = error.code === Code.DEADLINE_EXCEEDED && browser ? 504 : httpStatusOf(error.code);
    response.setHeader("bebop-status", error.code);
    body = encodeError(error, trailer);
  } else {
    for (const [name, value] of metadataToHeaders(trailer)) response.setHeader(name, value);
  }
  response.setHeader("content-length", body?.length ?? 0);
  response.end(body);
}

/** Serves one request. The objects of node:http2's compatibility layer have all that this uses. */
export async function serveHttp(calls: Calls, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const controller = new AbortController();
  const room = new Condition();
  let gone = false;
  request.on("error", ignore);
  response.on("error", ignore);
  response.on("drain", () => {
    room.notify();
  });
  response.on("close", () => {
    gone = true;
    controller.abort(callerGone());
    room.notify();
  });
  if (answerOrigin(calls, request, response)) return;

  const route = calls.byPath.get(request.url?.split("?")[0] ?? "");
  const chunks = request[Symbol.asyncIterator]() as AsyncIterator<Buffer, undefined>;
  const reader = new FrameReader(
    { read: async () => (await chunks.next()).value },
    calls.settings,
    Code.INVALID_ARGUMENT,
  );
  const receive = async (): Promise<Frame> =>
    route && hasOneRequest(route.method) ? { flags: END_STREAM, payload: await reader.rest() } : reader.frame();
  const send = async (frame: Frame): Promise<void> => {
    if (gone) throw callerGone();
    if (!response.headersSent) response.writeHead(200, { "content-type": STREAM_TYPE, "x-accel-buffering": "no" });
    if (response.write(encodeFrame(frame))) return;
    await within(room.wait(), calls.settings.writeTimeout, () => {
      response.destroy();
      return callerGone();
    });
  };

  let outcome: Outcome;
  try {
    const header = callHeaderOf(calls, request, route);
    outcome = await calls.run({ route, header, peer: request.socket.remoteAddress ?? "", controller, receive, send });
  } catch (error) {
    outcome = { error: asRpcError(error, Code.INTERNAL), trailer: new Map() };
  }
  void drop(chunks);
  if (calls.stopping && request.httpVersionMajor < 2 && !response.headersSent)
    response.setHeader("connection", "close");
  if (request.headers["content-type"]?.toLowerCase().startsWith(STREAM_TYPE)) {
    const sent = Promise.all(lastFrames(outcome).map(send)).catch(ignore);
    response.end();
    await sent;
  } else {
    answerBare(request, response, outcome);
  }
}

/** Reads what is left of a request, since its sender may not look at the response before it has sent all. */
async function drop(chunks: AsyncIterator<unknown>): Promise<void> {
  while ((await chunks.next().catch(ignore))?.done === false);
}

/** Accepts a WebSocket, and serves its call. */
export async function serveUpgrade(
  calls: Calls,
  request: IncomingMessage,
  socket: Socket,
  head: Buffer,
  stop: AbortSignal,
): Promise<void> {
  const { headers } = request;
  const key = headers["sec-websocket-key"];
  const admitted = admit(request, calls.settings.origins);
  const refuse = (status: string): void => {
    socket.end(`HTTP/1.1 ${status}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n`, () => socket.destroy());
  };
  socket.on("error", ignore);
  if (headers.upgrade?.toLowerCase() !== "websocket" || !key || headers["sec-websocket-version"] !== "13") {
    refuse("400 Bad Request");
  } else if (!admitted) {
    refuse("403 Forbidden");
  } else if (calls.stopping) {
    refuse("503 Service Unavailable");
  } else {
    const metadata = metadataOf(headers);
    if (admitted === "anonymous") {
      // A browser adds the user's credentials to every handshake. As in CORS, "*" admits none.
      metadata.delete("cookie");
      metadata.delete("authorization");
      if ((socket as { authorized?: boolean }).authorized) {
        refuse("403 Forbidden");
        return;
      }
    }
    const accept = `sec-websocket-accept: ${acceptKey(key)}`;
    socket.write(`HTTP/1.1 101 Switching Protocols\r\nconnection: Upgrade\r\nupgrade: websocket\r\n${accept}\r\n\r\n`);
    await serveSocket(calls, new WebSocketPipe(socket, head, false, calls.settings.writeTimeout), stop, metadata);
  }
}
