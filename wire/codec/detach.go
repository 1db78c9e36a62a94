package codec

import (
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// Clone returns a deep copy of the record r, or nil if r is nil.
func Clone[T any, P interface {
	*T
	DetachBebop(*State)
}](r P) P {
	var s State
	if r = OwnedPointer(&s, r); r != nil {
		r.DetachBebop(&s)
	}
	return r
}

// Text returns v, or a copy if s clones or copies strings, and checks it if the
// decoder asks.
func (s *State) Text(v, field string) string {
	if s.d == nil {
		return strings.Clone(v)
	}
	if s.d.CheckUTF8 && !utf8.ValidString(v) {
		s.Invalid(field, s.offset(cast.Addr(cast.StringBytes(v))), "a string is not UTF-8")
	}
	if s.d.CopyStrings {
		return strings.Clone(v)
	}
	return v
}

// offset returns the place in the input of a view, or 0 for a copy.
func (s *State) offset(addr uintptr) int {
	if at := addr - s.base; at < uintptr(s.size) {
		return int(at)
	}
	return 0
}

// Aligned returns the array v, whose elements hold no pointers, or a copy if s
// clones or v lacks the alignment that the decoder asks.
func Aligned[T any](s *State, v []T, field string) []T {
	if s.d == nil || len(v) == 0 {
		return Owned(s, v)
	}
	src := cast.Bytes(v)
	if s.d.Align == 0 || cast.Aligned(src, s.d.Align) {
		return v
	}
	if dst := s.duplicate(src, field, s.offset(cast.Addr(v))); dst != nil {
		return cast.Slice[T](dst)
	}
	return v
}

// Owned returns v, or a shallow copy if s clones.
func Owned[S ~[]T, T any](s *State, v S) S {
	if s.d == nil {
		return slices.Clone(v)
	}
	return v
}

// OwnedPointer returns p, or a shallow copy of its target if s clones.
func OwnedPointer[T any](s *State, p *T) *T {
	if s.d == nil && p != nil {
		c := *p
		return &c
	}
	return p
}
