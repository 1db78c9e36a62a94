// usage: node roundtrip.js FILE.bop.ts...
// Reads lines of "FULL.NAME HEX". For each it decodes the bytes and encodes the record again, and prints
// "ok HEX", or "refused KIND" for a WireError. The variable CHECK_UTF8 sets checkUtf8. The package must have been built.
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { dirname, resolve } from "node:path";

import { WireError } from "tensorbop";
import * as runtime from "tensorbop/codec";
import ts from "typescript";

const modules = new Map();

/** Loads generated code from any folder, with no node_modules near it. */
function load(file) {
  if (!modules.has(file)) {
    const compilerOptions = { module: ts.ModuleKind.CommonJS, target: ts.ScriptTarget.ES2022 };
    const { outputText } = ts.transpileModule(readFileSync(file, "utf8"), { compilerOptions });
    const require = (name) =>
      name.startsWith(".") ? load(resolve(dirname(file), name.replace(/js$/, "ts"))) : runtime;
    modules.set(file, {});
    new Function("exports", "require", outputText)(modules.get(file), require);
  }
  return modules.get(file);
}

for (const file of process.argv.slice(2)) load(resolve(file));
const codecs = new Map([...modules.values()].flatMap(Object.values).map((value) => [value.typeName, value]));

for await (const line of createInterface({ input: process.stdin })) {
  const [name, hex = ""] = line.split(" ");
  const codec = codecs.get(name);
  let value;
  try {
    value = codec.decode(Buffer.from(hex, "hex"), { checkUtf8: Boolean(process.env.CHECK_UTF8) });
  } catch (error) {
    if (!(error instanceof WireError)) throw error;
    console.log("refused", error.kind);
    continue;
  }
  console.log("ok", Buffer.from(codec.encode(value)).toString("hex"));
}
