// The method Stream of embedding.bop, and its two records.
import { concat, string, uint32, view } from "./bebop.js";

// The id is in embedding.bop.go, and in the output of "tensorbop call URL".
const method = { path: "/Embedder/Stream", id: 0xedd4c4d7 };

// embed yields {index, values: Float32Array} for each text. by is byFetch or byWebSocket.
export async function* embed(by, server, texts) {
  for await (const { payload } of by(server, method, concat([uint32(texts.length), ...texts.map(string)]))) {
    const record = view(payload);
    // A bfloat16 is the upper half of a float32.
    const bits = Uint32Array.from({ length: record.getUint32(4, true) }, (_, i) => record.getUint16(8 + 2 * i, true) << 16);
    yield { index: record.getUint32(0, true), values: new Float32Array(bits.buffer) };
  }
}
