// A string on the wire may hold any bytes, as one in Go may. A byte that is no part of valid UTF-8
// becomes a lone surrogate from U+DC80 to U+DCFF, and is written back as the same byte.

// With ignoreBOM, a leading U+FEFF is text like any other.
const decoder = /* @__PURE__ */ new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
const encoder = /* @__PURE__ */ new TextEncoder();
const ESCAPE = 0xdc00;
const escapedByte = /([\udc80-\udcff])/u;

/** Up to this length, a loop is faster than a call of TextDecoder or TextEncoder. */
const SHORT = 32;

/** Returns the text of some bytes, or undefined if they are not UTF-8. */
export function decodeUtf8(bytes: Uint8Array, start: number, end: number): string | undefined {
  if (end - start <= SHORT) {
    const codes = new Array<number>(end - start);
    let all = 0;
    for (let i = start; i < end; i++) all |= codes[i - start] = bytes[i];
    if (all < 0x80) return String.fromCharCode(...codes);
  }
  // Browsers refuse to decode a view of shared memory.
  const shared = !(bytes.buffer instanceof ArrayBuffer);
  const part = bytes.subarray(start, end);
  try {
    return decoder.decode(shared ? new Uint8Array(part) : part);
  } catch {
    return undefined;
  }
}

/** Returns the length of the valid sequence that starts at a byte, or 0. */
function sequenceLength(bytes: Uint8Array, at: number, end: number): number {
  const first = bytes[at];
  if (first < 0x80) return 1;
  const length = first < 0xe0 ? 2 : first < 0xf0 ? 3 : 4;
  if (first < 0xc2 || first > 0xf4 || at + length > end) return 0;
  const least = first === 0xe0 ? 0xa0 : first === 0xf0 ? 0x90 : 0x80;
  const most = first === 0xed ? 0x9f : first === 0xf4 ? 0x8f : 0xbf;
  if (bytes[at + 1] < least || bytes[at + 1] > most) return 0;
  for (let i = 2; i < length; i++) if ((bytes[at + i] & 0xc0) !== 0x80) return 0;
  return length;
}

/** Returns the text of bytes that are not all UTF-8. */
export function decodeEscaped(bytes: Uint8Array, at: number, end: number): string {
  let text = "";
  while (at < end) {
    const points: number[] = [];
    while (at < end && points.length < 4096) {
      const length = sequenceLength(bytes, at, end);
      let point = bytes[at++];
      if (length === 0) point += ESCAPE;
      if (length > 1) point &= 0x7f >> length;
      for (let i = 1; i < length; i++) point = (point << 6) | (bytes[at++] & 0x3f);
      points.push(point);
    }
    text += String.fromCodePoint(...points);
  }
  return text;
}

/** Writes text into bytes, which must have room for three bytes a code unit. Returns where it ends. */
export function encodeText(text: string, bytes: Uint8Array, at: number): number {
  if (text.length <= SHORT) {
    let all = 0;
    for (let i = 0; i < text.length; i++) all |= bytes[at + i] = text.charCodeAt(i);
    if (all < 0x80) return at + text.length;
  }
  const { written } = encoder.encodeInto(text, bytes.subarray(at));
  if (written === text.length || !escapedByte.test(text)) return at + written;
  text.split(escapedByte).forEach((part, i) => {
    if (i % 2 === 1) bytes[at++] = part.charCodeAt(0) - ESCAPE;
    else at += encoder.encodeInto(part, bytes.subarray(at)).written;
  });
  return at;
}
