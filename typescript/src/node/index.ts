/**
 * All of "tensorbop", with a server, and a `connect` that also takes tcp://, tls:// and unix:// URLs.
 * @module
 */
export * from "../index.js";
export { connect, type NodeConnectOptions } from "./connect.js";
export { type Handler, Server, type ServerOptions } from "./server.js";
