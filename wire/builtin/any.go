package builtin

import (
	"errors"
	"fmt"
	"strings"

	"github.com/tensorbop/tensorbop/wire"
)

// ErrType reports that an [Any] holds another type than the one asked for.
var ErrType = errors.New("builtin: wrong type")

// Pack encodes r into a new Any.
func Pack(r wire.NamedRecord) (*Any, error) {
	value, err := wire.Marshal(r)
	if err != nil {
		return nil, err
	}
	return &Any{TypeURL: TypeURLPrefix + r.BebopName(), Value: value}, nil
}

// TypeName returns the full name of the type that r holds: a part of r.TypeURL,
// which lives as long.
func (r *Any) TypeName() string { return r.TypeURL[strings.LastIndexByte(r.TypeURL, '/')+1:] }

// Holds reports whether r holds a record of the same type as other.
func (r *Any) Holds(other wire.NamedRecord) bool { return r.TypeName() == other.BebopName() }

// Unpack decodes the record that r holds into a record of that type, with d,
// which may be nil. Its strings and numeric arrays are views of r.Value, and
// live as long.
func (r *Any) Unpack(into wire.NamedRecord, d *wire.Decoder) error {
	if !r.Holds(into) {
		return fmt.Errorf("%w: the Any holds %.200q, not %s", ErrType, r.TypeName(), into.BebopName())
	}
	return d.Decode(r.Value, into)
}
