package codec

import (
	"cmp"
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/slab"
	"github.com/tensorbop/tensorbop/wire"
)

// State is what one decoding or cloning keeps on its stack. The zero State
// clones; [State.Begin] makes it decode.
type State struct {
	d       *wire.Decoder // nil when cloning
	slabs   *slab.Table   // of the arena, if any
	memory  uint64        // bytes that may still be allocated
	count   uint64        // most elements in one allocation
	empties uint64        // empty elements so far
	base    uintptr
	size    int
	err     *wire.Error
}

var defaults wire.Decoder

// Quick reports whether a record that holds nothing but views can be decoded
// without a State.
func Quick(d *wire.Decoder) bool {
	return Native && (d == nil || d.Align|d.MaxSize|int(*textOptions(d)) == 0)
}

// Defaults reports whether d asks for nothing but an arena.
func Defaults(d *wire.Decoder) bool {
	return d == nil || d.Align|d.MaxSize|d.MaxMemory|d.MaxCount|d.MaxDepth|int(*textOptions(d)) == 0
}

// textOptions returns CopyStrings and CheckUTF8, which are neighbours, as one number.
func textOptions(d *wire.Decoder) *uint16 { return cast.FirstField[uint16](&d.CopyStrings) }

// BeginDefault is [State.Begin] where [Defaults] holds, small enough to inline.
func (s *State) BeginDefault(b []byte, d *wire.Decoder) {
	if d == nil {
		d = &defaults
	}
	s.d, s.slabs, s.size = d, cast.FirstField[slab.Table](d.Arena), len(b)
	s.memory, s.count = defaultMemory(len(b)), wire.DefaultMaxCount
}

// TryBegin is [State.BeginDefault] if [Defaults] holds, which it reports. As one
// step, they take no branch.
func (s *State) TryBegin(b []byte, d *wire.Decoder) bool {
	if d == nil {
		d = &defaults
	}
	s.d, s.slabs, s.size = d, cast.FirstField[slab.Table](d.Arena), len(b)
	s.memory, s.count = defaultMemory(len(b)), wire.DefaultMaxCount
	return d.Align|d.MaxSize|d.MaxMemory|d.MaxCount|d.MaxDepth|int(*textOptions(d)) == 0
}

func defaultMemory(size int) uint64 { return min(16<<20+32*uint64(size), math.MaxInt) }

// Begin starts to decode b. It returns the input and the depth to pass to the
// record's decoder.
func (s *State) Begin(b []byte, d *wire.Decoder) (in Input, depth int) {
	if d == nil {
		d = &defaults
	}
	s.d, s.slabs, s.base, s.size = d, cast.FirstField[slab.Table](d.Arena), cast.Addr(b), len(b)
	s.memory, s.count = s.maxMemory(), uint64(limit(d.MaxCount, wire.DefaultMaxCount))
	if d.MaxSize|d.Align != 0 && !s.admits() {
		return Input{}, 0
	}
	return NewInput(b), limit(d.MaxDepth, wire.DefaultMaxDepth)
}

func (s *State) admits() bool {
	if align := s.d.Align; align < 0 || align&(align-1) != 0 || align > 1<<30 {
		s.Invalid("", 0, fmt.Sprintf("wire.Decoder.Align is %d, not a power of two up to 1 GiB", align))
	}
	if s.d.MaxSize > 0 && s.size > s.d.MaxSize {
		s.overLimit("", 0, "MaxSize", uint64(s.d.MaxSize), "bytes of input")
	}
	return s.err == nil
}

func limit(set, fallback int) int {
	if set > 0 {
		return set
	}
	return fallback
}

func (s *State) maxMemory() uint64 {
	if s.d.MaxMemory > 0 {
		return uint64(s.d.MaxMemory)
	}
	return defaultMemory(s.size)
}

// Detaches reports whether decoding, which returned at, succeeded and has to be
// followed by the record's second walk.
func (s *State) Detaches(at int) bool {
	return (s.d.Align != 0 || s.d.CopyStrings || s.d.CheckUTF8) && at == s.size
}

// Succeeded reports whether decoding, which returned at, took all the input
// without an error.
func (s *State) Succeeded(at int) bool { return at == s.size && s.err == nil }

// End returns the result of decoding the named type, given the offset that its
// decoder returned.
func (s *State) End(name string, at int) error {
	if s.Succeeded(at) {
		return nil
	}
	s.Invalid(name, at, fmt.Sprintf("the record ends here, but the input has %d bytes", s.size))
	s.err.Field = cmp.Or(s.err.Field, name)
	return s.err
}

// fail keeps the first error.
func (s *State) fail(field string, at int, err error) int {
	if s.err == nil {
		s.err = &wire.Error{Field: field, Offset: at, Err: err}
	}
	return -1
}

// Short records that b lacks need bytes at offset at, and returns -1.
//
//go:noinline
func (s *State) Short(field string, b Input, at int, need uint64) int {
	holder := "input"
	if b.End() < s.size {
		holder = "enclosing message or union"
	}
	return s.fail(field, at, fmt.Errorf("%w: needs %d bytes, and the %s has %d left", wire.ErrTruncated, need, holder, b.left(at)))
}

// ShortField is [State.Short] for a message's field and the tag after it.
//
//go:noinline
func (s *State) ShortField(field string, b Input, at int, need uint64) int {
	if b.left(at) == need-1 || b.Uint8(b.End()-1) != 0 {
		return s.noEndMarker(field, b)
	}
	return s.Short(field, b, at, need)
}

// BadFrame records why the message or union at offset at cannot be entered, and
// returns -1.
//
//go:noinline
func (s *State) BadFrame(name string, b Input, at, depth int) int {
	const lengthSize = 4
	switch {
	case b.left(at) < lengthSize:
		return s.Short(name, b, at, lengthSize)
	case b.Count(at) > b.left(at+lengthSize):
		return s.Short(name, b, at, lengthSize+b.Count(at))
	case depth == 0:
		return s.TooDeep(name, at)
	case b.Count(at) > 0:
		return s.noEndMarker(name, b.Upto(at+lengthSize+int(b.Count(at))))
	}
	return s.Invalid(name, at, "a length of 0 leaves no room for a message's end marker or a union's discriminator")
}

// Invalid records what is wrong at offset at, and returns -1.
//
//go:noinline
func (s *State) Invalid(field string, at int, what string) int {
	return s.fail(field, at, fmt.Errorf("%w: %s", wire.ErrInvalid, what))
}

// What can be wrong with a value, for [State.Invalid] and [Refuse].
const (
	NoTerminator = "a string does not end in a NUL"
	NoBranch     = "a union has no branch"
	KnownBranch  = "the discriminator of an unknown branch belongs to a known one"
	BadTimestamp = "a timestamp's nanoseconds must be 0 to 999,999,999 and its offset within a day"
	BadDuration  = "a duration's nanoseconds must be less than a second and have the sign of its seconds"
)

// noEndMarker records that the message that ends with b lacks its end marker, and returns -1.
func (s *State) noEndMarker(field string, b Input) int {
	what := "a message has no end marker"
	if b.Uint8(b.End()-1) != 0 {
		what += "; it was probably written by Bebop 2026.0.0-alpha.4 or later, whose messages end in a directory, and tensorbop reads those of alpha.3"
	}
	return s.Invalid(field, b.End(), what)
}

// TooDeep records that the depth has run out in a struct that holds itself
// through an array or a map, as another compiler may allow, and returns -1.
//
//go:noinline
func (s *State) TooDeep(name string, at int) int {
	return s.overLimit(name, at, "MaxDepth", uint64(limit(s.d.MaxDepth, wire.DefaultMaxDepth)), "levels of nesting")
}

func (s *State) overLimit(field string, at int, name string, value uint64, unit string) int {
	return s.fail(field, at, fmt.Errorf("%w: more than %d %s; raise wire.Decoder.%s", wire.ErrLimit, value, unit, name))
}

// SkipMessage passes over the rest of a message from an unknown tag, which lies
// before b.End. Values carry no length, so later fields cannot be found.
func (s *State) SkipMessage(name string, b Input, tag int) int {
	if last := b.End() - 1; last == tag || b.Uint8(last) != 0 {
		return s.noEndMarker(name, b)
	}
	return b.End()
}
