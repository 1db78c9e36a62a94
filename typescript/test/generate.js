// Generates the code that the tests, the example and the benchmark import. It needs Go, or the command in TENSORBOP.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, rmSync } from "node:fs";

const output = (program, ...args) => execFileSync(program, args, { stdio: "inherit" });
rmSync("test/generated", { recursive: true, force: true });
rmSync("build", { recursive: true, force: true });
mkdirSync("build");
const command = process.env.TENSORBOP ?? "build/tensorbop";
if (!process.env.TENSORBOP) output("go", "build", "-o", command, "../cmd/tensorbop");
const build = (schema, folder = "") => output(command, "build", schema, `--typescript_out=test/generated/${folder}`);

build("test/schemas/everything.bop");
build("../internal/testing/greeter/greeter.bop");
build("../internal/testing/workloads/workloads.bop");
build("../rpc/tensorrpc/tensorstore.bop");
const valid = "../../shared/conformance/schemas/valid";
for (const name of existsSync(valid) ? readdirSync(valid) : []) {
  if (name.endsWith(".bop")) build(`${valid}/${name}`, `conformance/${name.slice(0, -4)}`);
}
