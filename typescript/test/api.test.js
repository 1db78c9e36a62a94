// Holds the package to ../api/typescript.txt. With RECORD=1 it adds the new names to that file.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { test } from "node:test";

import ts from "typescript";

const record = "../api/typescript.txt";

/** Returns a line for each exported name, and one for each member of a class or an interface. */
function features() {
  const { exports } = JSON.parse(readFileSync("package.json", "utf8"));
  const files = Object.values(exports).map((file) => file.replace(/\.js$/, ".d.ts"));
  const program = ts.createProgram(files, { module: ts.ModuleKind.NodeNext, strict: true });
  const checker = program.getTypeChecker();
  const printer = ts.createPrinter({ removeComments: true });
  const print = (node) => printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile());
  const lines = new Set();
  const seen = new Set();
  Object.keys(exports).forEach((path, i) => {
    const add = (text) =>
      lines.add(`tensorbop${path.slice(1)} ${text.replace(/export |declare |;$/g, "").replace(/\s+/g, " ")}`);
    for (const name of checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(files[i])))) {
      const symbol = name.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(name) : name;
      if (seen.has(symbol)) add(`reexports ${name.name}`);
      for (const node of seen.has(symbol) ? [] : symbol.declarations) {
        add(node.members ? print(node).split(" {\n")[0] : print(node));
        for (const member of node.members ?? []) {
          if (!/^(#|private )/.test(print(member))) add(`${name.name}: ${print(member)}`);
        }
      }
      seen.add(symbol);
    }
  });
  return [...lines].sort();
}

test("the API is the recorded one", () => {
  const recorded = new Set(readFileSync(record, "utf8").split("\n").filter(Boolean));
  const now = features();
  if (process.env.RECORD) {
    for (const line of now) recorded.add(line);
    writeFileSync(record, `${[...recorded].sort().join("\n")}\n`);
  }
  assert.deepEqual(now, [...recorded].sort());
});
