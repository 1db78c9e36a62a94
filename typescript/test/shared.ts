import { existsSync } from "node:fs";

/** The folder of what the reference implementation wrote. */
export const conformance = "../../shared/conformance";

/** The options of a test that needs that folder: without it the test is skipped, except in CI. */
export const needsShared = { skip: !existsSync(conformance) && !process.env.CI };
