/** Why a record was refused. The kinds are those of the Go package wire. */
export type WireErrorKind = "truncated" | "invalid" | "limit";

/** The one error that decoding and encoding throw. */
export class WireError extends Error {
  override readonly name = "WireError";
  readonly kind: WireErrorKind;
  /** The byte of the input or the output at which the fault was found. */
  readonly offset: number;

  constructor(kind: WireErrorKind, place: string, offset: number, detail: string) {
    super(`${place} at byte ${offset}: ${kind === "limit" ? "over a limit" : kind}: ${detail}`);
    this.kind = kind;
    this.offset = offset;
  }
}
