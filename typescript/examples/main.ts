// Serves embedder.bop and calls it. In the installed package: node node_modules/tensorbop/dist/examples/main.js
import { connect, fromBfloat16, Server, toBfloat16 } from "tensorbop/node";

import { Embedder, EmbedderClient } from "./embedder.bop.js";

const server = new Server().register(Embedder, {
  *embed({ texts }) {
    for (const [index, text] of texts.entries()) yield { index, vector: toBfloat16([text.length, 0.5]) };
  },
});
const url = await server.listen("http://127.0.0.1:0");

const client = connect(url);
for await (const { index, vector } of new EmbedderClient(client).embed(
  { texts: ["one", "three"] },
  { timeout: 30_000 },
)) {
  console.log(index, fromBfloat16(vector).join(" ")); // "0 3 0.5", then "1 5 0.5"
}
client.close();
await server.close();
