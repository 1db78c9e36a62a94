import type { Exchange, Opening, Transport } from "../rpc/client.js";
import { encodeFrame, END_STREAM, FrameReader } from "../rpc/frames.js";
import type { Pipe } from "../rpc/pipe.js";
import { CallHeader } from "../rpc/rpc.bop.js";
import { asRpcError, Code, notRun, RpcError } from "../rpc/status.js";
import { ignore } from "../rpc/wait.js";

/** Starts a call on a connection. Each write is one call header or one frame, as WebSocket demands. */
export function startCall(pipe: Pipe, reader: FrameReader, call: Pick<Opening, "header" | "request">): Exchange {
  // A write that fails is followed by a read that says why.
  pipe.write(CallHeader.encode(call.header)).catch(ignore);
  if (call.request) pipe.write(encodeFrame({ flags: END_STREAM, payload: call.request })).catch(ignore);
  return { send: (frame) => pipe.write(encodeFrame(frame)), receive: () => reader.frame() };
}

/** Waits for a connection. A failure to connect leaves the call free to be repeated. */
export async function connected<T>(connecting: Promise<T>): Promise<T> {
  try {
    return await connecting;
  } catch (error) {
    throw error instanceof RpcError
      ? error
      : notRun(asRpcError(error, Code.UNAVAILABLE, "cannot connect: ").detail, error);
  }
}

/** Makes a transport that gives each call a new pipe. */
export function pipeTransport(dial: (call: Opening) => Promise<Pipe>, close: () => void = ignore): Transport {
  return {
    async open(call) {
      const pipe = await connected(dial(call));
      const end = (): void => {
        pipe.close();
      };
      if (call.signal.aborted) end();
      call.signal.throwIfAborted();
      call.signal.addEventListener("abort", end);
      return startCall(pipe, new FrameReader(pipe, call.limits, Code.INTERNAL), call);
    },
    close,
  };
}

/** A connection that carries many pipes. */
export interface Session {
  open(): Promise<Pipe>;
  close(): void;
  /** Settles when the session can open no more pipes. */
  closed: Promise<unknown>;
}

/** Makes a transport that starts a session for the first call, and another when that one has ended. */
export function sessionTransport(start: () => Session): Transport {
  let current: Session | undefined;
  return pipeTransport(
    async () => {
      if (!current) {
        const session = (current = start());
        const forget = (): void => {
          if (current === session) current = undefined;
        };
        session.closed.then(forget, forget);
      }
      return current.open();
    },
    () => current?.close(),
  );
}
