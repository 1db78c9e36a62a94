// usage: node peer.js serve|call URL [CERTIFICATE KEY]
// Serves the Greeter of greeter.ts, or runs the scenarios against a server that does.
// The pages of the origin in the variable ORIGIN may call the server.
import { readFileSync } from "node:fs";

import { connect } from "tensorbop/node";

import { greeterServer } from "../greeter.js";
import { runScenarios } from "../scenarios.js";

const [role, url, cert, key] = process.argv.slice(2);
if (role === "serve") {
  const options = cert ? { tls: { cert: readFileSync(cert), key: readFileSync(key) } } : {};
  console.log(
    "listening on",
    await greeterServer({ origins: process.env.ORIGIN?.split(",") ?? [] }).listen(url, options),
  );
} else {
  const client = connect(url, cert ? { tls: { ca: readFileSync(cert) } } : {});
  await runScenarios(client);
  client.close();
  console.log("passed");
}
