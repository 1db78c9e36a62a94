import { Client, type ClientOptions } from "../rpc/client.js";
import { asRpcError, Code, RpcError } from "../rpc/status.js";
import { ChannelSession, type DataChannel } from "./channel.js";
import { httpError } from "./headers.js";
import { sessionTransport } from "./pipes.js";

/** The settings of {@link connectWebRTC}. */
export interface WebRTCClientOptions extends ClientOptions {
  /** STUN and TURN servers. By default none is used. */
  iceServers?: { urls: string | string[]; username?: string; credential?: string }[];
  /** Posts the offer. Default: the global fetch. */
  fetch?: typeof fetch;
}

/** Returns a client that calls over a WebRTC data channel. The URL is that of Go's rtcrpc.NewHandler. */
export function connectWebRTC(url: string | URL, options: WebRTCClientOptions = {}): Client {
  if (typeof RTCPeerConnection === "undefined") throw new RpcError(Code.UNIMPLEMENTED, "there is no WebRTC here");
  const transport = sessionTransport(() => {
    const peer = new RTCPeerConnection({ iceServers: options.iceServers ?? [] });
    const session = new ChannelSession(peer.createDataChannel("bebop"));
    peer.onconnectionstatechange = () => {
      if (peer.connectionState === "failed") session.close(new Error("the WebRTC connection failed"));
    };
    void session.closed.then(() => {
      peer.close();
    });
    negotiate(peer, url, options.fetch ?? fetch).catch((error: unknown) => {
      session.close(error instanceof Error ? error : asRpcError(error, Code.UNAVAILABLE));
    });
    return session;
  });
  return new Client(transport, options);
}

/** The server ignores an offer's candidates, so the offer goes out before any are gathered. */
async function negotiate(peer: RTCPeerConnection, url: string | URL, fetcher: typeof fetch): Promise<void> {
  const offer = await peer.createOffer();
  await peer.setLocalDescription(offer);
  const headers = { "content-type": "application/sdp" };
  const response = await fetcher(url, { method: "POST", headers, body: offer.sdp ?? "", redirect: "error" });
  if (response.status !== 201) throw httpError(response.status, response.headers.get("content-type"));
  await peer.setRemoteDescription({ type: "answer", sdp: await response.text() });
}

/** Returns a client on an ordered, reliable data channel of your own, whose other end has Go's rtcrpc.Serve. */
export function connectDataChannel(channel: DataChannel, options: ClientOptions = {}): Client {
  const session = new ChannelSession(channel);
  return new Client(
    sessionTransport(() => session),
    options,
  );
}
