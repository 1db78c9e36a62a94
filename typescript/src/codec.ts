/**
 * What generated code imports. Programs import "tensorbop" instead.
 * @module
 */
export type { CallOptions, Client, ResponseStream } from "./rpc/client.js";
export { type Call, method, type Replies, type Reply, type Requests, type Source } from "./rpc/method.js";
export type { Reader, UnknownBranch } from "./wire/reader.js";
export { type Codec, record } from "./wire/record.js";
export type { Duration, Timestamp } from "./wire/time.js";
export type { Writer } from "./wire/writer.js";
