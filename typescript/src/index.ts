/**
 * Bebop records and RPC clients, for browsers and Node. "tensorbop/node" adds sockets and a server.
 * @module
 */
export type { CallOptions, Client, ClientOptions, ResponseStream } from "./rpc/client.js";
export type { LimitOptions } from "./rpc/frames.js";
export type { Call, MetadataInit, Method, MethodKind, Replies, Reply, Requests, Source } from "./rpc/method.js";
export { WithCursor } from "./rpc/method.js";
export { Code, RpcError, type RpcErrorOptions } from "./rpc/status.js";
export type { DataChannel } from "./transport/channel.js";
export { connect, type ConnectOptions } from "./transport/connect.js";
export { connectDataChannel, connectWebRTC, type WebRTCClientOptions } from "./transport/webrtc.js";
export { connectWebTransport, type WebTransportClientOptions } from "./transport/webtransport.js";
export { WireError, type WireErrorKind } from "./wire/error.js";
export { bfloat16Bits, bfloat16Value, float16Bits, float16Value } from "./wire/float.js";
export { fromBfloat16, fromFloat16, toBfloat16, toFloat16 } from "./wire/float.js";
export type { DecodeOptions, UnknownBranch } from "./wire/reader.js";
export type { Codec } from "./wire/record.js";
export { type Duration, type Timestamp, timestampFromDate, timestampToDate } from "./wire/time.js";
