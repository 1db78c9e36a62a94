// Package codec is what generated code calls. Programs use package wire.
//
// It holds nothing else, and is as stable as the rest of the module: a file
// that one release generated compiles and runs against every later one.
//
// Its functions are small enough to inline, and those that read or write at an
// offset do not check it: the caller checks a whole run of fields at once, with
// [Input.Lacks] or [Extend]. Misuse corrupts memory. A checked build (-race, or
// the tag tensorbop_checked) verifies every access.
//
// A decoder takes an offset and returns the next one, or -1 once it has
// recorded an error in its [State]. It makes views only, which live as long as
// the input. What a wire.Decoder asks beyond that (copied strings, valid UTF-8,
// aligned arrays) is done afterwards by a second walk, which also serves Clone,
// so that the usual path tests no option. What is not a view lives until the
// decoder's arena is reset, or without one for as long as it is held.
package codec

import "github.com/tensorbop/tensorbop/internal/cast"

// Version1 is named by generated code. A generator that needs more of this
// package names a later constant, so that its output fails to compile against
// an older release with an error that points to the cause.
const Version1 = true

// Version2 is named by generated code that calls [At], [InnerView],
// [Input.Unended] or [State.TryBegin].
const Version2 = true

// LittleEndian reports whether this CPU orders bytes as the wire does.
const LittleEndian = cast.LittleEndian

// Native reports whether any bytes of the wire can be used in place as numbers,
// or as structs of numbers without padding. Generated code has a second path
// for when they cannot.
const Native = cast.LittleEndian && cast.Unaligned
