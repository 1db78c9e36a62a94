const DIGITS = "0123456789abcdef";
const DASH = 0x2d;
const high = /* @__PURE__ */ Uint8Array.from({ length: 256 }, (_, b) => DIGITS.charCodeAt(b >> 4));
const low = /* @__PURE__ */ Uint8Array.from({ length: 256 }, (_, b) => DIGITS.charCodeAt(b & 15));
const pattern = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;
/** Where each byte's digits stand in the text. */
const positions = [0, 2, 4, 6, 9, 11, 14, 16, 19, 21, 24, 26, 28, 30, 32, 34];
const codes = /* @__PURE__ */ Array.from({ length: 36 }, () => DASH);

/** Returns the text of the 16 bytes at an offset. */
export function formatUuid(bytes: Uint8Array, at: number): string {
  for (let i = 0; i < 16; i++) {
    codes[positions[i]] = high[bytes[at + i]];
    codes[positions[i] + 1] = low[bytes[at + i]];
  }
  return String.fromCharCode(...codes);
}

/** Writes the 16 bytes of a UUID's text at an offset, and reports whether it was one. */
export function parseUuid(text: string, bytes: Uint8Array, at: number): boolean {
  if (!pattern.test(text)) return false;
  for (let i = 0; i < 16; i++) {
    bytes[at + i] = (digit(text.charCodeAt(positions[i])) << 4) | digit(text.charCodeAt(positions[i] + 1));
  }
  return true;
}

function digit(code: number): number {
  return (code & 15) + (code > 0x39 ? 9 : 0);
}
