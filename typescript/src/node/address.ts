/** Returns where node:net finds a URL's server. */
export function addressOf(url: URL): { path: string } | { host: string; port: number } {
  if (url.protocol === "unix:") return { path: decodeURIComponent(url.host + url.pathname) };
  const port = url.port || { "http:": 80, "ws:": 80, "https:": 443, "wss:": 443 }[url.protocol];
  if (port === undefined) throw new TypeError(`${url.href} needs a port`);
  return { host: url.hostname.replace(/^\[|\]$/g, ""), port: Number(port) };
}

/** Parses a URL of a scheme that we know, and checks that TLS settings would not go unused. */
export function parseUrl(text: string | URL, hasTls: boolean): { url: URL; secure: boolean } {
  const schemes = ["tcp", "tls", "unix", "http", "https", "ws", "wss"];
  if (!schemes.some((scheme) => String(text).startsWith(`${scheme}://`))) {
    throw new TypeError(`${String(text)} must start with one of ${schemes.join("://, ")}://`);
  }
  const url = new URL(text);
  const secure = url.protocol.endsWith("s:") && url.protocol !== "ws:";
  if (hasTls && !secure) throw new TypeError(`the option tls is set, but ${url.href} would not use TLS`);
  return { url, secure };
}
