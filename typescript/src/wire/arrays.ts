/** A typed array's class. */
export interface ArrayClass<T extends ArrayBufferView> {
  new (buffer: ArrayBufferLike, byteOffset: number, length: number): T;
  new (elements: Iterable<never>): T;
  readonly BYTES_PER_ELEMENT: number;
  readonly name: string;
}

/** Typed arrays have the CPU's byte order, and the wire is little-endian. */
export const littleEndian = new Uint8Array(Uint16Array.of(1).buffer)[0] === 1;

/** Reverses the bytes of each element in a range. */
export function swapBytes(bytes: Uint8Array, start: number, end: number, size: number): void {
  for (let at = start; at < end; at += size) bytes.subarray(at, at + size).reverse();
}
