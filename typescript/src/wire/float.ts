const scratch = /* @__PURE__ */ new DataView(/* @__PURE__ */ new ArrayBuffer(8));

/** Rounds to the nearest 16-bit float with the given bits of fraction, and to the even one in a tie. */
function narrow(value: number, fractionBits: number): number {
  const bias = (1 << (14 - fractionBits)) - 1;
  const infinity = (2 * bias + 1) << fractionBits;
  if (Number.isNaN(value)) return infinity | (1 << (fractionBits - 1));
  scratch.setFloat64(0, value);
  const high = scratch.getUint16(0);
  const exponent = Math.max(((high & 0x7fff) >> 4) - 1023, 1 - bias);
  if (exponent > bias) return (high & 0x8000) | infinity;
  // Scaling by a power of two is exact. Adding 2^52 then makes the CPU round to an integer.
  scratch.setUint32(0, (1023 + fractionBits - exponent) << 20);
  scratch.setUint32(4, 0);
  const steps = Math.abs(value) * scratch.getFloat64(0) + 2 ** 52 - 2 ** 52;
  return (high & 0x8000) | (((exponent + bias - 1) << fractionBits) + steps);
}

/** Returns the bits of the bfloat16 nearest to a number. */
export function bfloat16Bits(value: number): number {
  return narrow(value, 7);
}

/** Returns the bits of the float16 nearest to a number. */
export function float16Bits(value: number): number {
  return narrow(value, 10);
}

/** Returns the number that the bits of a bfloat16 stand for. */
export function bfloat16Value(bits: number): number {
  scratch.setUint32(0, bits << 16);
  return scratch.getFloat32(0);
}

/** Returns the number that the bits of a float16 stand for. */
export function float16Value(bits: number): number {
  const exponent = (bits >> 10) & 31;
  const fraction = bits & 1023;
  if (exponent === 0) return (bits & 0x8000 ? -fraction : fraction) * 2 ** -24;
  scratch.setUint32(0, ((bits & 0x8000) << 16) | ((exponent === 31 ? 255 : exponent + 112) << 23) | (fraction << 13));
  return scratch.getFloat32(0);
}

/** Widens a `bfloat16[]` field. Every value is exact. */
export function fromBfloat16(bits: Uint16Array): Float32Array<ArrayBuffer> {
  const wide = new Uint32Array(bits.length);
  for (let i = 0; i < bits.length; i++) wide[i] = bits[i] << 16;
  return new Float32Array(wide.buffer);
}

/** Widens a `float16[]` field. Every value is exact. */
export function fromFloat16(bits: Uint16Array): Float32Array<ArrayBuffer> {
  const wide = new Float32Array(bits.length);
  for (let i = 0; i < bits.length; i++) wide[i] = float16Value(bits[i]);
  return wide;
}

function narrowAll(values: ArrayLike<number>, fractionBits: number): Uint16Array<ArrayBuffer> {
  const bits = new Uint16Array(values.length);
  for (let i = 0; i < bits.length; i++) bits[i] = narrow(values[i], fractionBits);
  return bits;
}

/** Rounds numbers for a `bfloat16[]` field. */
export function toBfloat16(values: ArrayLike<number>): Uint16Array<ArrayBuffer> {
  return narrowAll(values, 7);
}

/** Rounds numbers for a `float16[]` field. */
export function toFloat16(values: ArrayLike<number>): Uint16Array<ArrayBuffer> {
  return narrowAll(values, 10);
}
