import { WireError } from "./error.js";
import { type DecodeOptions, Reader } from "./reader.js";
import { Writer } from "./writer.js";

/** Decodes and encodes one type of record. Generated code exports one under each record's name. */
export interface Codec<T> {
  /** The record's full name in its schema. */
  readonly typeName: string;
  /**
   * Returns the record that fills `data`. Its typed arrays may be views of `data`.
   * @throws {WireError} if the input is truncated, invalid or over a limit.
   */
  readonly decode: (data: Uint8Array | ArrayBuffer, options?: DecodeOptions) => T;
  /**
   * Returns the record's bytes.
   * @throws {WireError} if a field holds what its type cannot.
   */
  readonly encode: (value: T) => Uint8Array<ArrayBuffer>;
  /** For generated code. */
  readonly read: (reader: Reader) => T;
  /** For generated code. */
  readonly write: (writer: Writer, value: T) => void;
}

const defaults: DecodeOptions = {};

/** Reports whether the engine ran out of stack, or of room in a string, an array or a map. */
function isEngineLimit(error: unknown): error is Error {
  return error instanceof RangeError || (error instanceof Error && error.name === "InternalError");
}

function bytesOf(data: Uint8Array | ArrayBuffer): Uint8Array {
  if (data instanceof Uint8Array) return data;
  if (ArrayBuffer.isView(data)) return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  if (typeof data.byteLength !== "number") throw new TypeError("decode needs a Uint8Array or an ArrayBuffer");
  return new Uint8Array(data);
}

/** Makes a record's codec. It is for generated code. */
export function record<T>(typeName: string, read: Codec<T>["read"], write: Codec<T>["write"]): Codec<T> {
  return {
    typeName,
    read,
    write,
    decode(data, options = defaults) {
      const reader = new Reader(bytesOf(data), typeName, options);
      try {
        const value = read(reader);
        reader.finish();
        return value;
      } catch (error) {
        throw isEngineLimit(error) ? reader.error("limit", error.message) : error;
      }
    },
    encode(value) {
      const writer = new Writer();
      try {
        write(writer, writer.object(value, typeName));
        return writer.finish();
      } catch (error) {
        if (!isEngineLimit(error)) throw error;
        throw new WireError("limit", typeName, 0, `it is too large, or contains itself: ${error.message}`);
      }
    },
  };
}
