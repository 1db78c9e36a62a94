import { type ArrayClass, littleEndian, swapBytes } from "./arrays.js";
import { WireError } from "./error.js";
import { bfloat16Bits, float16Bits } from "./float.js";
import type { UnknownBranch } from "./reader.js";
import { encodeText } from "./text.js";
import { type Duration, durationFault, type Timestamp, timestampFault } from "./time.js";
import { parseUuid } from "./uuid.js";

const FIRST_SIZE = 1 << 14;
const MAX_RECORD_SIZE = 2 ** 32 - 1;

/** The buffer in which every record starts, while no writer holds it. */
let spare: DataView<ArrayBuffer> | undefined;

function describe(value: unknown): string {
  if (typeof value === "number" || value === undefined || value === null) return String(value);
  if (typeof value === "bigint") return `${value}n`;
  return typeof value === "object" ? `an object of class ${className(value)}` : `a ${typeof value}`;
}

/** Unlike instanceof, this also knows the values of another frame or VM context. */
function className(value: unknown): string {
  const tag = (value as { [Symbol.toStringTag]?: string } | null | undefined)?.[Symbol.toStringTag];
  return tag ?? (Array.isArray(value) ? "Array" : "Object");
}

/**
 * Writes the values of one record. It is for generated code. Each method refuses a value that
 * its type cannot hold, and names the field `place` in the error.
 */
export class Writer {
  private readonly first = spare ?? new DataView(new ArrayBuffer(FIRST_SIZE));
  private view = this.first;
  private bytes = new Uint8Array(this.first.buffer);
  private at = 0;

  constructor() {
    spare = undefined;
  }

  /** Returns the record's bytes, which nothing else holds. */
  finish(): Uint8Array<ArrayBuffer> {
    spare = this.first;
    return this.view === this.first ? this.bytes.slice(0, this.at) : this.bytes.subarray(0, this.at);
  }

  private wrong(place: string, wanted: string, value: unknown): WireError {
    return new WireError("invalid", place, this.at, `needs ${wanted}, not ${describe(value)}`);
  }

  /** Makes room for some bytes, and returns their offset. It may replace this.bytes and this.view. */
  private take(size: number): number {
    const at = this.at;
    if (at + size > this.bytes.length) {
      if (at + size > MAX_RECORD_SIZE) throw new RangeError("a record holds less than 4 GiB");
      const larger = new Uint8Array(Math.min(Math.max(2 * at, at + size + 1024), MAX_RECORD_SIZE));
      larger.set(this.bytes.subarray(0, at));
      this.bytes = larger;
      this.view = new DataView(larger.buffer);
    }
    this.at = at + size;
    return at;
  }

  private put16(value: number): void {
    const at = this.take(2);
    this.view.setUint16(at, value, true);
  }

  private put32(value: number): void {
    const at = this.take(4);
    this.view.setUint32(at, value, true);
  }

  private put64(value: bigint): void {
    const at = this.take(8);
    this.view.setBigUint64(at, value, true);
  }

  private integer(value: number, place: string, least: number, most: number): number {
    if (Number.isInteger(value) && value >= least && value <= most) return value;
    throw this.wrong(place, `an integer from ${least} to ${most}`, value);
  }

  private big(value: unknown, place: string, bits: number, signed: boolean): bigint {
    if (typeof value === "bigint" && value === (signed ? BigInt.asIntN(bits, value) : BigInt.asUintN(bits, value))) {
      return value;
    }
    throw this.wrong(place, `a bigint that fits ${signed ? "int" : "uint"}${bits}`, value);
  }

  private number(value: unknown, place: string): number {
    if (typeof value === "number") return value;
    throw this.wrong(place, "a number", value);
  }

  /** Writes a message's tag or a union's discriminator. */
  tag(value: number): void {
    const at = this.take(1);
    this.bytes[at] = value;
  }

  bool(value: unknown, place: string): void {
    if (typeof value !== "boolean") throw this.wrong(place, "a boolean", value);
    this.tag(value ? 1 : 0);
  }

  byte(value: number, place: string): void {
    this.tag(this.integer(value, place, 0, 0xff));
  }

  int8(value: number, place: string): void {
    this.tag(this.integer(value, place, -0x80, 0x7f));
  }

  uint16(value: number, place: string): void {
    this.put16(this.integer(value, place, 0, 0xffff));
  }

  int16(value: number, place: string): void {
    this.put16(this.integer(value, place, -0x8000, 0x7fff));
  }

  uint32(value: number, place: string): void {
    this.put32(this.integer(value, place, 0, 0xffffffff));
  }

  int32(value: number, place: string): void {
    this.put32(this.integer(value, place, -0x80000000, 0x7fffffff));
  }

  uint64(value: bigint, place: string): void {
    this.put64(this.big(value, place, 64, false));
  }

  int64(value: bigint, place: string): void {
    this.put64(this.big(value, place, 64, true));
  }

  uint128(value: bigint, place: string): void {
    this.put64(this.big(value, place, 128, false));
    this.put64(value >> 64n);
  }

  int128(value: bigint, place: string): void {
    this.put64(this.big(value, place, 128, true));
    this.put64(value >> 64n);
  }

  float16(value: number, place: string): void {
    this.put16(float16Bits(this.number(value, place)));
  }

  bfloat16(value: number, place: string): void {
    this.put16(bfloat16Bits(this.number(value, place)));
  }

  float32(value: number, place: string): void {
    const at = this.take(4);
    this.view.setFloat32(at, this.number(value, place), true);
  }

  float64(value: number, place: string): void {
    const at = this.take(8);
    this.view.setFloat64(at, this.number(value, place), true);
  }

  uuid(value: unknown, place: string): void {
    const at = this.take(16);
    if (typeof value !== "string" || !parseUuid(value, this.bytes, at)) {
      throw new WireError("invalid", place, at, "needs a UUID such as 123e4567-e89b-12d3-a456-426614174000");
    }
  }

  timestamp(value: Timestamp, place: string): void {
    this.int64(this.object(value, place).seconds, place);
    this.int32(value.nanos, place);
    this.int32(value.offsetMillis, place);
    const fault = timestampFault(value);
    if (fault) throw new WireError("invalid", place, this.at, fault);
  }

  duration(value: Duration, place: string): void {
    this.int64(this.object(value, place).seconds, place);
    this.int32(value.nanos, place);
    const fault = durationFault(value);
    if (fault) throw new WireError("invalid", place, this.at, fault);
  }

  string(value: unknown, place: string): void {
    if (typeof value !== "string") throw this.wrong(place, "a string", value);
    const start = this.take(4 + 3 * value.length + 1) + 4;
    this.at = encodeText(value, this.bytes, start);
    this.view.setUint32(start - 4, this.at - start, true);
    this.tag(0);
  }

  /** Writes an array's count, or checks that of a fixed array. */
  private count(count: number, place: string, fixed: number | undefined): void {
    if (fixed === undefined) this.put32(count);
    else if (count !== fixed) throw this.wrong(place, `${fixed} elements`, count);
  }

  numbers<T extends ArrayBufferView>(type: ArrayClass<T>, value: T, place: string, fixed?: number): void {
    if (className(value) !== type.name) throw this.wrong(place, `a ${type.name}`, value);
    const size = type.BYTES_PER_ELEMENT;
    this.count(value.byteLength / size, place, fixed);
    const at = this.take(value.byteLength);
    this.bytes.set(new Uint8Array(value.buffer, value.byteOffset, value.byteLength), at);
    if (!littleEndian) swapBytes(this.bytes, at, this.at, size);
  }

  /** Starts an array, whose elements the caller writes. */
  array<T>(value: T[], place: string, fixed?: number): T[] {
    if (!Array.isArray(value)) throw this.wrong(place, "an array", value);
    this.count(value.length, place, fixed);
    return value;
  }

  /** Starts a map, whose entries the caller writes. */
  map<K, V>(value: Map<K, V>, place: string): Map<K, V> {
    if (className(value) !== "Map") throw this.wrong(place, "a Map", value);
    this.put32(value.size);
    return value;
  }

  /** Checks that a record is an object. */
  object<T>(value: T, place: string): T {
    if (typeof value !== "object" || value === null) throw this.wrong(place, "an object", value);
    return value;
  }

  /** Starts a message or a union. Returns the offset for {@link end}. */
  begin(): number {
    return this.take(4);
  }

  end(start: number): void {
    this.view.setUint32(start, this.at - start - 4, true);
  }

  unknownBranch(value: UnknownBranch, place: string, known: number[]): void {
    const kind: unknown = value.kind;
    if (kind !== "$unknown") throw new WireError("invalid", place, this.at, `has no branch ${String(kind)}`);
    if (known.includes(value.discriminator)) {
      throw new WireError("invalid", place, this.at, "the discriminator of an unknown branch belongs to a known one");
    }
    this.byte(value.discriminator, place);
    this.numbers(Uint8Array, value.data, place, this.object(value.data, place).length);
  }
}
