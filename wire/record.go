package wire

import "fmt"

// Record is a Bebop struct, message or union. Pointers to generated types
// implement it. Its methods are the plumbing behind [Marshal], [Unmarshal],
// [Encoder] and [Decoder].
type Record interface {
	// SizeBebop returns the exact number of bytes that the record encodes to.
	SizeBebop() int
	// EncodeBebop appends the record to b, less the arrays that e, which may be
	// nil, leaves in place. It does not check [MaxRecordSize].
	EncodeBebop(b []byte, e *Encoder) ([]byte, error)
	// DecodeBebop replaces the record by the one that fills b. d may be nil.
	DecodeBebop(b []byte, d *Decoder) error
}

// NamedRecord is a record that knows the full name of its type in its schema, so
// that a file or an Any can refuse another type. Every generated record is one.
type NamedRecord interface {
	Record
	BebopName() string
}

// MaxRecordSize is the most bytes that a record can be encoded to, since
// lengths on the wire have 32 bits.
const MaxRecordSize = 1<<32 - 1

// Marshal returns the encoding of r, in a new buffer of the exact size. Like
// every way to encode or clone, it overflows the stack if r contains itself.
func Marshal(r Record) ([]byte, error) {
	size := r.SizeBebop()
	if uint(size) > MaxRecordSize {
		return nil, tooLarge(size)
	}
	if size < 0 {
		return nil, &Error{Offset: -1, Err: fmt.Errorf("%w: the record takes 2 GiB or more, too much for one buffer on a 32-bit CPU; use an Encoder", ErrLimit)}
	}
	b, err := r.EncodeBebop(make([]byte, 0, size), nil)
	if err != nil {
		return nil, err
	}
	return b, nil
}

// Append appends the encoding of r to b, and allocates nothing if b has room.
// On an error it returns b as it was. r must hold no view of that room, so do not
// encode a record into the buffer that it was decoded from.
func Append(b []byte, r Record) ([]byte, error) {
	return (*Encoder)(nil).Append(b, r)
}

// Unmarshal decodes the record that fills b into r, within the default limits.
// The strings and numeric arrays of r are views of b, valid until b is changed or freed.
func Unmarshal(b []byte, r Record) error {
	return r.DecodeBebop(b, nil)
}

// Opt is a field of a message, which may be absent. The zero Opt is absent, and
// decoding leaves the Value of an absent field zero.
type Opt[T any] struct {
	Value T
	Set   bool
}

// Some returns a field that is present.
func Some[T any](v T) Opt[T] { return Opt[T]{Value: v, Set: true} }

// Get returns the value and whether it is present.
func (o Opt[T]) Get() (T, bool) { return o.Value, o.Set }

// Or returns the value if it is present, and otherwise fallback.
func (o Opt[T]) Or(fallback T) T {
	if o.Set {
		return o.Value
	}
	return fallback
}
