import { Client, type ClientOptions } from "../rpc/client.js";
import { streamPipe } from "../rpc/pipe.js";
import { Code, RpcError } from "../rpc/status.js";
import { ignore } from "../rpc/wait.js";
import { sessionTransport } from "./pipes.js";

/** The settings of {@link connectWebTransport}. */
export interface WebTransportClientOptions extends ClientOptions {
  /** The SHA-256 hashes of certificates to trust in place of the usual roots. */
  serverCertificateHashes?: { algorithm: string; value: ArrayBuffer | Uint8Array<ArrayBuffer> }[];
}

/** Returns a client whose calls are the streams of one WebTransport session, at an https:// URL. */
export function connectWebTransport(url: string | URL, options: WebTransportClientOptions = {}): Client {
  if (typeof WebTransport === "undefined") throw new RpcError(Code.UNIMPLEMENTED, "there is no WebTransport here");
  const { serverCertificateHashes } = options;
  const transport = sessionTransport(() => {
    const session = new WebTransport(url, serverCertificateHashes ? { serverCertificateHashes } : {});
    session.ready.catch(ignore);
    return {
      async open() {
        await session.ready;
        return streamPipe(await session.createBidirectionalStream());
      },
      close() {
        session.close();
      },
      closed: session.closed,
    };
  });
  return new Client(transport, options);
}
