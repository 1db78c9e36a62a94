package wire

import "github.com/tensorbop/tensorbop/arena"

// The limits of a [Decoder] that sets none.
const (
	DefaultMaxCount      = 1 << 26
	DefaultMaxEmptyCount = 1 << 20
	DefaultMaxDepth      = 1000
)

// Decoder holds the settings for decoding. A nil or zero Decoder uses the
// defaults, as does a limit that is zero or negative; to lift one, set it to
// [math.MaxInt]. Decoding does not change a Decoder, so one without an Arena may
// be used by several goroutines at once.
type Decoder struct {
	// Arena supplies the memory for whatever cannot be a view of the input:
	// arrays of strings and records, maps, union branches, records inside
	// messages, and copied arrays. Those parts live until the arena is reset.
	// Without an arena they are garbage-collected.
	Arena *arena.Arena

	// MaxSize limits the bytes of input. The default is no limit.
	MaxSize int
	// MaxMemory limits the bytes that decoding one record may allocate. The
	// default is 16 MiB plus 32 for each byte of input. The copies that Align
	// and CopyStrings make, at most one of each value, count only by their
	// padding.
	MaxMemory int
	// MaxCount limits the elements of one array or map that is not a view. The
	// default is [DefaultMaxCount].
	MaxCount int
	// MaxEmptyCount limits the array elements that take no bytes (empty
	// structs) in one record. The default is [DefaultMaxEmptyCount].
	MaxEmptyCount int
	// MaxDepth limits how deeply messages, unions and self-containing structs
	// nest, and so the stack. The default is [DefaultMaxDepth].
	MaxDepth int

	// Align, a power of two up to 1 GiB, makes every numeric slice start at a
	// multiple of it, by copying those that do not.
	Align int
	// CopyStrings copies strings to the Go heap, so that they outlive the input
	// and the arena.
	CopyStrings bool
	// CheckUTF8 refuses strings that are not valid UTF-8.
	CheckUTF8 bool // must follow CopyStrings: package codec tests both at once
}

// Decode decodes the record that fills b into r, replacing all that r held. The
// strings and numeric arrays of r are views of b, valid until b is changed or
// freed. Errors are of type [*Error]; after one, r is zero.
func (d *Decoder) Decode(b []byte, r Record) error {
	return r.DecodeBebop(b, d)
}
