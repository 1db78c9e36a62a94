import type { Exchange, Opening, Transport } from "../rpc/client.js";
import { END_STREAM, ERROR, type Frame, FrameReader, TRAILER } from "../rpc/frames.js";
import { TrailingMetadata } from "../rpc/rpc.bop.js";
import { Code, notRun } from "../rpc/status.js";
import { timestampToDate } from "../wire/time.js";
import { headersToMetadata, httpError, metadataToHeaders, STREAM_TYPE, UNARY_TYPE } from "./headers.js";

/** Makes a transport over fetch. Since fetch cannot stream a request, `uploads` carries the calls that do. */
export function fetchTransport(url: URL, fetcher: typeof fetch, uploads: Transport): Transport {
  return {
    open: (call) => (call.request ? post(url, fetcher, call) : uploads.open(call)),
    close() {
      uploads.close();
    },
  };
}

async function post(base: URL, fetcher: typeof fetch, call: Opening): Promise<Exchange> {
  const { deadline, cursor, metadata } = call.header;
  const type = call.method.kind === "unary" ? UNARY_TYPE : STREAM_TYPE;
  const headers = metadataToHeaders(metadata);
  headers.push(["content-type", type]);
  if (deadline) headers.push(["bebop-deadline", String(timestampToDate(deadline).getTime())]);
  if (cursor !== undefined) headers.push(["bebop-cursor", String(cursor)]);
  const url = new URL(base);
  url.pathname = url.pathname.replace(/\/$/, "") + call.method.path;

  let response;
  try {
    const body = call.request ?? null;
    response = await fetcher(url, { method: "POST", headers, body, signal: call.signal, redirect: "error" });
  } catch (error) {
    // Only Node tells a refused connection from a lost one.
    const { cause } = error as { cause?: { code?: unknown } };
    throw cause?.code === "ECONNREFUSED" ? notRun(`cannot connect: ${url.host} refused`, error) : error;
  }
  const body = response.body?.getReader();
  const reader = new FrameReader({ read: async () => (await body?.read())?.value }, call.limits, Code.INTERNAL);
  const answered = response.headers.get("content-type")?.split(";")[0].trim();
  const send = (): Promise<void> => Promise.reject(new Error("the request has been sent"));
  const frames: Frame[] = [];
  if (response.status !== 200 && response.headers.has("bebop-status") && answered === UNARY_TYPE) {
    frames.push({ flags: END_STREAM | ERROR, payload: await reader.rest("maxMetadataSize") });
  } else if (response.status !== 200 || answered !== type) {
    throw httpError(response.status, answered);
  } else if (type === UNARY_TYPE) {
    const found: [string, string][] = [];
    response.headers.forEach((value, name) => found.push([name, value]));
    const trailer = TrailingMetadata.encode({ metadata: headersToMetadata(found) });
    frames.push({ flags: 0, payload: await reader.rest() }, { flags: END_STREAM | TRAILER, payload: trailer });
  }
  return { send, receive: async () => frames.shift() ?? reader.frame() };
}
