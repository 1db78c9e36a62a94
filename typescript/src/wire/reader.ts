import { type ArrayClass, littleEndian, swapBytes } from "./arrays.js";
import { WireError, type WireErrorKind } from "./error.js";
import { bfloat16Value, float16Value } from "./float.js";
import { decodeEscaped, decodeUtf8 } from "./text.js";
import { type Duration, durationFault, type Timestamp, timestampFault } from "./time.js";
import { formatUuid } from "./uuid.js";

/** The limits of one decoding. The defaults are those of Go's wire.Decoder, and Infinity lifts a limit. */
export interface DecodeOptions {
  /** The most bytes of input. By default there is no limit. */
  maxSize?: number;
  /** The most memory for arrays and maps, at 32 bytes an element. Default: 16 MiB, and 32 bytes a byte of input. */
  maxMemory?: number;
  /** The most elements of a map, or of an array that is not a typed array. Default: 67,108,864. */
  maxCount?: number;
  /** The most empty structs in all arrays. Default: 1,048,576. */
  maxEmptyCount?: number;
  /** How deeply messages and unions may nest. Default: 1,000. */
  maxDepth?: number;
  /** Refuses a string that is not UTF-8. */
  checkUtf8?: boolean;
}

/** A union's branch that this schema lacks. It is written back unchanged. */
export interface UnknownBranch {
  kind: "$unknown";
  discriminator: number;
  data: Uint8Array;
}

const ELEMENT_COST = 32;
/** The copy for a misaligned array has up to this many times its size, or MAX_AHEAD bytes if that is less. */
const READ_AHEAD = 16;
const MAX_AHEAD = 1 << 20;

/** V8 keeps a typed array of up to this size on its heap, which is far faster than making a buffer. */
const small = /* @__PURE__ */ new Uint8Array(/* @__PURE__ */ new ArrayBuffer(64));
const scratch = /* @__PURE__ */ new DataView(/* @__PURE__ */ new ArrayBuffer(8));
const noBytes = /* @__PURE__ */ new Uint8Array(0);

/** Reads the values of one record. It is for generated code. */
export class Reader {
  private readonly input: Uint8Array;
  private readonly name: string;
  private readonly options: DecodeOptions;
  private at = 0;
  /** Where the enclosing message or union ends, or else the input. */
  private end: number;
  private depth: number;
  private memory = 0;
  private empties = 0;
  /** A copy of the input from the offset shiftedFrom, for misaligned arrays. */
  private shifted = noBytes;
  private shiftedFrom = 0;
  private copiedUpTo = 0;

  constructor(input: Uint8Array, name: string, options: DecodeOptions) {
    this.input = input;
    this.name = name;
    this.options = options;
    this.end = input.length;
    this.depth = options.maxDepth ?? 1000;
    if (options.maxSize !== undefined) this.limit(input.length, options.maxSize, "bytes of input", "maxSize");
  }

  /** Returns an error at the current offset. */
  error(kind: WireErrorKind, detail: string): WireError {
    return new WireError(kind, this.name, this.at, detail);
  }

  /** Checks that the record took all the input. */
  finish(): void {
    if (this.at !== this.end) throw this.error("invalid", `the record ends here, but the input has ${this.end} bytes`);
  }

  private limit(used: number, most: number, unit: string, option: string): void {
    if (used > most) throw this.error("limit", `more than ${most} ${unit}; raise ${option}`);
  }

  private short(need: number): WireError {
    const holder = this.end < this.input.length ? "enclosing message or union" : "input";
    return this.error("truncated", `needs ${need} bytes, and the ${holder} has ${this.end - this.at} left`);
  }

  /** Passes over some bytes, and returns their offset. */
  private take(size: number): number {
    const at = this.at;
    if (size > this.end - at) throw this.short(size);
    this.at = at + size;
    return at;
  }

  private load(at: number): number {
    const b = this.input;
    return b[at] | (b[at + 1] << 8) | (b[at + 2] << 16) | (b[at + 3] << 24);
  }

  private load8(): DataView {
    const at = this.take(8);
    scratch.setInt32(0, this.load(at), true);
    scratch.setInt32(4, this.load(at + 4), true);
    return scratch;
  }

  bool(): boolean {
    return this.byte() !== 0;
  }

  byte(): number {
    return this.input[this.take(1)];
  }

  int8(): number {
    return (this.byte() << 24) >> 24;
  }

  uint16(): number {
    const at = this.take(2);
    return this.input[at] | (this.input[at + 1] << 8);
  }

  int16(): number {
    return (this.uint16() << 16) >> 16;
  }

  int32(): number {
    return this.load(this.take(4));
  }

  uint32(): number {
    return this.int32() >>> 0;
  }

  int64(): bigint {
    return this.load8().getBigInt64(0, true);
  }

  uint64(): bigint {
    return this.load8().getBigUint64(0, true);
  }

  int128(): bigint {
    return this.uint64() | (this.int64() << 64n);
  }

  uint128(): bigint {
    return this.uint64() | (this.uint64() << 64n);
  }

  float16(): number {
    return float16Value(this.uint16());
  }

  bfloat16(): number {
    return bfloat16Value(this.uint16());
  }

  float32(): number {
    scratch.setInt32(0, this.int32(), true);
    return scratch.getFloat32(0, true);
  }

  float64(): number {
    return this.load8().getFloat64(0, true);
  }

  uuid(): string {
    return formatUuid(this.input, this.take(16));
  }

  timestamp(): Timestamp {
    const value = { seconds: this.int64(), nanos: this.int32(), offsetMillis: this.int32() };
    const fault = timestampFault(value);
    if (fault) throw this.error("invalid", fault);
    return value;
  }

  duration(): Duration {
    const value = { seconds: this.int64(), nanos: this.int32() };
    const fault = durationFault(value);
    if (fault) throw this.error("invalid", fault);
    return value;
  }

  string(): string {
    const length = this.uint32();
    const start = this.take(length + 1);
    if (this.input[start + length] !== 0) throw this.error("invalid", "a string does not end in a NUL");
    const text = decodeUtf8(this.input, start, start + length);
    if (text !== undefined) return text;
    if (this.options.checkUtf8) throw this.error("invalid", "a string is not valid UTF-8");
    return decodeEscaped(this.input, start, start + length);
  }

  /** Reads an array of numbers: a view of the input if it is aligned, or else a copy. */
  numbers<T extends ArrayBufferView>(type: ArrayClass<T>, count: number): T {
    const size = type.BYTES_PER_ELEMENT;
    const start = this.take(count * size);
    const offset = this.input.byteOffset + start;
    if (size === 1 || (littleEndian && offset % size === 0)) return new type(this.input.buffer, offset, count);
    const length = count * size;
    if (littleEndian && length <= small.length) {
      for (let i = 0; i < length; i++) small[i] = this.input[start + i];
      return new type(new type(small.buffer, 0, count) as T & Iterable<never>);
    }
    const to = this.copy(start, length, size);
    if (!littleEndian) swapBytes(this.shifted, to, to + length, size);
    return new type(this.shifted.buffer, to, count);
  }

  /**
   * Returns where this.shifted holds an array of the input, aligned. A buffer is slow to make, so one copy also takes
   * the bytes after the array, in which the next vectors of a batch are then aligned too.
   */
  private copy(start: number, length: number, size: number): number {
    const to = start - this.shiftedFrom;
    if (to + length <= this.shifted.length && to % size === 0) return to;
    // Where arrays differ in alignment, each is copied alone, so no byte is copied more than twice.
    const ahead = start < this.copiedUpTo ? 0 : Math.min(READ_AHEAD * length, MAX_AHEAD, this.input.length - start);
    const span = Math.max(length, ahead);
    this.shifted = new Uint8Array(new Uint8Array(this.input.buffer, this.input.byteOffset + start, span));
    this.shiftedFrom = start;
    this.copiedUpTo = Math.max(this.copiedUpTo, start + span);
    return 0;
  }

  /** Reads the count of an array or a map whose elements take at least `size` bytes each. */
  count(size: number): number {
    const count = this.fixedCount(this.uint32(), size);
    if (size > 0) {
      const { maxCount = 2 ** 26, maxMemory = 2 ** 24 + ELEMENT_COST * this.input.length } = this.options;
      this.limit(count, maxCount, "elements", "maxCount");
      this.limit((this.memory += ELEMENT_COST * count), maxMemory, "bytes of decoded values", "maxMemory");
    }
    return count;
  }

  /** Checks that the input can hold so many elements, and returns the count. */
  fixedCount(count: number, size: number): number {
    if (count * size > this.end - this.at) throw this.short(count * size);
    if (size === 0) {
      const { maxEmptyCount = 2 ** 20 } = this.options;
      this.limit((this.empties += count), maxEmptyCount, "empty structs in arrays", "maxEmptyCount");
    }
    return count;
  }

  /** Reads a union's length. Returns the end of what encloses it, for {@link leave}. */
  enterUnion(): number {
    const length = this.uint32();
    if (length > this.end - this.at) throw this.short(length);
    if (this.depth-- <= 0) {
      throw this.error("limit", `more than ${this.options.maxDepth ?? 1000} levels of nesting; raise maxDepth`);
    }
    if (length === 0) {
      throw this.error("invalid", "a length of 0 leaves no room for an end marker or a discriminator");
    }
    const outer = this.end;
    this.end = this.at + length;
    return outer;
  }

  /** Is {@link enterUnion} for a message. */
  enterMessage(): number {
    const outer = this.enterUnion();
    if (this.input[this.end - 1] !== 0) throw this.error("invalid", "a message has no end marker");
    return outer;
  }

  /** Passes over the rest of a message or a union, and returns its value. */
  leave<T>(outer: number, value: T): T {
    this.at = this.end;
    this.end = outer;
    this.depth++;
    return value;
  }

  unknownBranch(discriminator: number): UnknownBranch {
    return { kind: "$unknown", discriminator, data: this.numbers<Uint8Array>(Uint8Array, this.end - this.at) };
  }
}
