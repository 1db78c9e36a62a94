package codec

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/wire"
)

// Integer is the base of an enum.
type Integer interface {
	~int8 | ~uint8 | ~int16 | ~uint16 | ~int32 | ~uint32 | ~int64 | ~uint64
}

// Member is one named value of an [Enum].
type Member[T Integer] struct {
	Name  string
	Value T
}

// Enum holds the names of an enum's values.
type Enum[T Integer] struct {
	Name    string
	Flags   bool
	Members []Member[T]
}

// String returns the name of v. A set of flags is joined by "|", and a value
// without a name is written as Type(7).
func (e *Enum[T]) String(v T) string {
	text, named := e.format(v)
	if !named {
		return e.Name + "(" + text + ")"
	}
	return text
}

// Text is [Enum.String] with a bare number for a value without a name.
func (e *Enum[T]) Text(v T) []byte {
	text, _ := e.format(v)
	return []byte(text)
}

func (e *Enum[T]) format(v T) (text string, named bool) {
	for _, m := range e.Members {
		if m.Value == v {
			return m.Name, true
		}
	}
	var parts []string
	rest := v
	for _, m := range e.Members {
		if e.Flags && v&m.Value == m.Value && rest&m.Value != 0 {
			parts, rest = append(parts, m.Name), rest&^m.Value
		}
	}
	named = len(parts) > 0
	if rest < 0 {
		parts = append(parts, strconv.FormatInt(int64(rest), 10))
	} else if rest > 0 || !named {
		parts = append(parts, strconv.FormatUint(uint64(rest), 10))
	}
	return strings.Join(parts, "|"), named
}

// Parse reads the result of [Enum.Text] into v.
func (e *Enum[T]) Parse(v *T, text []byte) error {
	var all T
	for part := range strings.SplitSeq(string(text), "|") {
		one, ok := e.parse(strings.TrimSpace(part))
		if !ok || !e.Flags && len(part) < len(text) {
			return fmt.Errorf("wire: %w: %.50q is not a value of %s", wire.ErrInvalid, text, e.Name)
		}
		all |= one
	}
	*v = all
	return nil
}

func (e *Enum[T]) parse(text string) (T, bool) {
	for _, m := range e.Members {
		if m.Name == text {
			return m.Value, true
		}
	}
	if n, err := strconv.ParseUint(text, 10, 64); err == nil {
		return T(n), T(n) >= 0 && uint64(T(n)) == n
	}
	n, err := strconv.ParseInt(text, 10, 64)
	return T(n), err == nil && T(n) <= 0 && int64(T(n)) == n
}
