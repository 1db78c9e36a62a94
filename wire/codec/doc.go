// Package codec is what generated code calls. Programs use package wire.
//
// Its functions are small enough to inline, and those that read or write at an
// offset do not check it: the caller checks a whole run of fields at once, with
// [Input.Lacks] or [Extend]. Misuse corrupts memory. A checked build (-race, or
// the tag tensorbop_checked) verifies every access.
//
// A decoder takes an offset and returns the next one, or -1 once it has
// recorded an error in its [State]. It makes views only. What a wire.Decoder
// asks beyond that (copied strings, valid UTF-8, aligned arrays) is done
// afterwards by a second walk, which also serves Clone, so that the usual path
// tests no option.
package codec

import "github.com/tensorbop/tensorbop/internal/cast"

// Version1 is named by generated code, which therefore fails to compile against
// a version of this package that cannot run it.
const Version1 = true

// LittleEndian reports whether this CPU orders bytes as the wire does.
const LittleEndian = cast.LittleEndian

// Native reports whether this CPU can use any bytes of the wire as numbers.
const Native = cast.LittleEndian && cast.Unaligned
