package readplan

import "sync/atomic"

// The defaults of [Limits].
const (
	DefaultConcurrency = 32
	DefaultReadAhead   = 128 << 20
	DefaultOverread    = 16
)

// Limits bound the reads of one file. They must not change once it is being read.
type Limits struct {
	// Concurrency is the most requests that one [Run] or [Reader] has in flight.
	Concurrency int
	// ReadAhead is the bytes that the file's readers hold between them. Each may hold one
	// span and one request in any case.
	ReadAhead int64
	// Overread is the most bytes that a slice across columns reads for each one it keeps.
	Overread int

	readers, held atomic.Int64
}

// NewLimits returns the defaults.
func NewLimits() *Limits {
	return &Limits{Concurrency: DefaultConcurrency, ReadAhead: DefaultReadAhead, Overread: DefaultOverread}
}

// allows reports whether a reader that holds own bytes may take more. Each reader keeps
// to an equal share, so that a slow consumer does not starve the others for long.
func (l *Limits) allows(own, more int64) bool {
	return own+more <= l.ReadAhead/l.readers.Load() && l.held.Load()+more <= l.ReadAhead
}
