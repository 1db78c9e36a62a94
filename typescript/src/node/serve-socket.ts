// The server's side of the socket protocol, on a socket or a WebSocket.

import { encodeFrame, END_STREAM, ERROR, type Frame, FrameReader, noBytes, PING } from "../rpc/frames.js";
import type { CallHeader } from "../rpc/rpc.bop.js";
import { asRpcError, Code, encodeError, notRun, RpcError } from "../rpc/status.js";
import { ignore, unlessAborted, within } from "../rpc/wait.js";
import { WireError } from "../wire/error.js";
import { callerGone, type Calls, lastFrames, type Outcome, undecodable } from "./calls.js";
import type { SocketPipe } from "./socket.js";

/** The ids up to this one are discovery, batches and futures. */
const LAST_FEATURE = 4;

/**
 * Serves the calls of one connection until it ends, or until the signal aborts between two calls.
 * A WebSocket has one call, to whose metadata that of its handshake is added.
 */
export async function serveSocket(
  calls: Calls,
  pipe: SocketPipe,
  stop: AbortSignal,
  handshake?: Map<string, string>,
): Promise<void> {
  const { settings } = calls;
  const reader = new FrameReader(pipe, settings, Code.INVALID_ARGUMENT);
  const idle = (): Error => notRun("the server closed an idle connection");
  try {
    for (let wait = settings.stallTimeout; ; wait = settings.idleTimeout) {
      if (!(await unlessAborted(within(reader.more(), wait, idle), stop))) return;
      const header = await reader.callHeader();
      if (handshake) header.metadata = new Map([...(header.metadata ?? []), ...handshake]);
      if (!(await serveCall(calls, pipe, reader, header, !handshake))) return;
    }
  } catch (error) {
    const status = error instanceof WireError ? undecodable(error) : asRpcError(error, Code.UNAVAILABLE);
    await pipe.write(encodeFrame({ flags: END_STREAM | ERROR, payload: encodeError(status) })).catch(ignore);
  } finally {
    pipe.finish();
  }
}

/** Serves one call, and reports whether the connection can take another. */
async function serveCall(
  calls: Calls,
  pipe: SocketPipe,
  reader: FrameReader,
  header: CallHeader,
  reusable: boolean,
): Promise<boolean> {
  const controller = new AbortController();
  pipe.onClose = () => {
    controller.abort(callerGone());
  };
  if (pipe.closed) pipe.onClose();
  // Each read waits for the last, which a handler may have left running. None passes the call's end.
  let last: Promise<Frame> = Promise.resolve({ flags: 0, payload: noBytes });
  const receive = (): Promise<Frame> =>
    (last = last.then((frame) => (frame.flags & END_STREAM ? frame : reader.frame())));
  const send = (frame: Frame): Promise<void> => pipe.write(encodeFrame(frame));

  const id = header.methodId;
  let outcome: Outcome = { trailer: new Map() };
  if (id === undefined) {
    outcome.error = new RpcError(Code.INVALID_ARGUMENT, "the call header names no method");
  } else if (id <= LAST_FEATURE) {
    outcome.error = new RpcError(Code.UNIMPLEMENTED, "this server has no discovery, batches or futures");
  } else if (id !== PING) {
    const peer = pipe.socket.remoteAddress ?? "";
    outcome = await calls.run({ route: calls.byId.get(id), header, peer, controller, receive, send });
  }
  pipe.onClose = undefined;
  const drop = async (): Promise<boolean> => {
    for (;;) {
      const { flags } = await within(receive(), calls.settings.stallTimeout, callerGone);
      if (flags & END_STREAM) return !(flags & ERROR);
    }
  };
  try {
    // The caller may not read until it has written all, so the rest of its requests is dropped meanwhile.
    const dropped = drop().catch(() => false);
    await Promise.all(lastFrames(outcome).map(send));
    return reusable && !calls.stopping && (await dropped);
  } catch {
    return false;
  }
}
