// Package wire holds the types of the Bebop format, and encodes and decodes
// records.
//
// A [Record] is a pointer to a struct generated from a schema. [Marshal] and
// [Append] encode one, and [Unmarshal] decodes one. A [Decoder] sets limits and
// takes its memory from an arena; an [Encoder] leaves large arrays where they
// lie, for a gathering write.
//
// # Lifetimes
//
// Decoding does not copy: the strings and numeric arrays of the result are
// views of the input. They keep a garbage-collected input alive, change when it
// is overwritten, and die with it if it is a mapping or belongs to an arena.
// Their capacity equals their length, so append copies them. To own a record,
// use its Clone or UnmarshalBinary method.
//
// A view starts wherever the encoder put it, which can be any byte. Where the
// CPU is big-endian or cannot load from that address, or [Decoder.Align] asks
// for more, the array is copied once instead.
package wire
