import { Code, RpcError } from "../rpc/status.js";

export const UNARY_TYPE = "application/bebop";
export const STREAM_TYPE = "application/bebop+stream";
/** The header that holds, as a URL's query does, the metadata that cannot be headers. */
const PACKED = "bebop-metadata";

// The headers that instruct HTTP, a browser, a proxy or the protocol. They are the same as in Go.
const reservedPrefix =
  /^(:|accept-|access-control-|bebop-|content-|cross-origin-|if-|proxy-|sec-|set-cookie|x-accel-|x-http-method|x-lighttpd-)/;
const reservedNames = /* @__PURE__ */ new Set(
  `accept age allow alt-svc cache-control cdn-cache-control clear-site-data connection date early-data etag expect
  expires host http2-settings keep-alive last-modified link location max-forwards nel origin-agent-cluster
  permissions-policy pragma priority range referrer-policy refresh report-to reporting-endpoints retry-after server
  service-worker-allowed status strict-transport-security surrogate-control te timing-allow-origin trailer
  transfer-encoding upgrade vary via www-authenticate x-content-type-options x-frame-options x-method-override
  x-original-url x-pad x-rewrite-url x-sendfile x-xss-protection`.split(/\s+/),
);
/** A browser drops these from a request. */
const forbidden = /^(cookie2?|dnt|origin|referer|user-agent)$/;

function isReserved(name: string): boolean {
  return reservedPrefix.test(name) || reservedNames.has(name);
}

/** Returns the headers that carry some metadata. */
export function metadataToHeaders(metadata: ReadonlyMap<string, string> = new Map()): [string, string][] {
  const headers: [string, string][] = [];
  const packed = new URLSearchParams();
  for (const [key, value] of metadata) {
    const plain = /^[a-z0-9-]+$/.test(key) && /^[ -~]+$/.test(value) && value.trim() === value;
    if (plain && !isReserved(key) && !forbidden.test(key)) headers.push([key, value]);
    else packed.set(key, value);
  }
  const query = packed.toString();
  if (query) headers.push([PACKED, query]);
  return headers;
}

/** Returns the metadata in headers, whose names are in lower case. A header wins over an escaped entry. */
export function headersToMetadata(headers: Iterable<[string, string]>): Map<string, string> {
  const all = [...headers];
  const packed = all.filter(([name]) => name === PACKED).flatMap(([, query]) => [...new URLSearchParams(query)]);
  return new Map([...packed, ...all.filter(([name]) => !isReserved(name))]);
}

const statuses: [Code, ...number[]][] = [
  [Code.INVALID_ARGUMENT, 400],
  [Code.UNAUTHENTICATED, 401],
  [Code.PERMISSION_DENIED, 403],
  [Code.NOT_FOUND, 404],
  [Code.DEADLINE_EXCEEDED, 408],
  [Code.RESOURCE_EXHAUSTED, 429, 413, 431],
  [Code.CANCELLED, 499],
  [Code.UNIMPLEMENTED, 501, 405, 415, 426],
  [Code.UNAVAILABLE, 503, 502, 504],
];

export function httpStatusOf(code: Code): number {
  return statuses.find((row) => row[0] === code)?.[1] ?? 500;
}

/** Returns the error for a response that is not the protocol's, such as a proxy's error page. */
export function httpError(status: number, contentType: string | null | undefined): RpcError {
  const code = statuses.find((row) => row.includes(status, 1))?.[0] ?? Code.UNKNOWN;
  return new RpcError(code, `the server answered with HTTP status ${status} and ${contentType ?? "no content type"}`);
}
