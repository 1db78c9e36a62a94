package wire

// DefaultMinBorrow is the size in bytes from which an [Encoder] leaves an array
// in place. Below it, a copy costs less than one more piece in a write.
const DefaultMinBorrow = 8 << 10

// Encoder encodes records for a gathering write (writev). It appends to the
// caller's buffer like [Append], but leaves large numeric arrays where they lie
// and notes where they belong; [Encoder.Buffers] puts the pieces in order.
//
// Between two calls of Reset, pass it one growing buffer: the caller may append
// bytes of its own and overwrite earlier ones, but not remove any. The zero
// Encoder is ready, a nil one copies everything, and a reused one allocates
// nothing. It is not safe for concurrent use.
type Encoder struct {
	// MinBorrow is the size in bytes from which an array is left in place. The
	// default is [DefaultMinBorrow].
	MinBorrow int

	loans    []loan
	borrowed int
}

// loan is an array that belongs just before an offset of the buffer.
type loan struct {
	at   int
	data []byte
}

// Append appends r to b, less its large arrays, which must not change until
// they have been written. On an error it leaves b and e as they were.
func (e *Encoder) Append(b []byte, r Record) ([]byte, error) {
	loans, borrowed := 0, 0
	if e != nil {
		loans, borrowed = len(e.loans), e.borrowed
	}
	out, err := r.EncodeBebop(b, e)
	if err == nil {
		size := len(out) - len(b) + e.Borrowed() - borrowed
		if uint(size) <= MaxRecordSize {
			return out, nil
		}
		err = tooLarge(size)
	}
	if e != nil {
		clear(e.loans[loans:])
		e.loans, e.borrowed = e.loans[:loans], borrowed
	}
	return b, err
}

// AppendBytes appends p to b as it is, or leaves it in place if it is large. p
// must not change until it has been written.
func (e *Encoder) AppendBytes(b, p []byte) []byte {
	if e == nil || len(p) < e.MinBorrow || e.MinBorrow <= 0 && len(p) < DefaultMinBorrow {
		return append(b, p...)
	}
	e.loans = append(e.loans, loan{len(b), p})
	e.borrowed += len(p)
	return b
}

// Borrowed returns the number of bytes left in place since the last Reset. The
// whole output is that much longer than the buffer.
func (e *Encoder) Borrowed() int {
	if e == nil {
		return 0
	}
	return e.borrowed
}

// Buffers appends the pieces of the output to dst, in order and none of them
// empty: parts of the buffer b, and the arrays that belong between them. They
// are views, valid until b or those arrays change; Reset does not end them.
func (e *Encoder) Buffers(dst [][]byte, b []byte) [][]byte {
	from := 0
	if e != nil {
		for _, l := range e.loans {
			if l.at > from {
				dst = append(dst, b[from:l.at])
			}
			dst, from = append(dst, l.data), l.at
		}
	}
	if from < len(b) {
		dst = append(dst, b[from:])
	}
	return dst
}

// Reset forgets the arrays left in place, ready for a new buffer.
func (e *Encoder) Reset() {
	if e != nil {
		clear(e.loans)
		e.loans, e.borrowed = e.loans[:0], 0
	}
}
