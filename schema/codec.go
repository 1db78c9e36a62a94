package schema

import (
	"errors"
	"fmt"

	"github.com/tensorbop/tensorbop/schema/internal/dynamic"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// Codec decodes and encodes the records of one type by its descriptor. It is
// safe for concurrent use, and nothing that it returns is a view of its input.
//
// Decoded values have these Go types:
//
//	struct, message    wire.Map[string, any]: the fields present, in wire order
//	union              Union
//	map                wire.Map[any, any], in wire order
//	enum               its base integer
//	built-in type      as in generated code: int32, string, wire.UUID, …
//	array              a typed slice of bools, numbers, enums or uuids; otherwise []any
type Codec struct{ typ dynamic.Codec }

// Union is the value of a union.
type Union struct {
	// Discriminator is the branch's number. Encoding uses it only if Name is empty.
	Discriminator byte
	// Name is the branch's name, or empty for a branch that the schema lacks.
	Name string
	// Value is the branch's record, or the []byte of a branch that the schema lacks.
	Value any
}

func boxUnion(u dynamic.Union) any { return Union(u) }

func unboxUnion(v any) (dynamic.Union, bool) {
	u, ok := v.(Union)
	return dynamic.Union(u), ok
}

// NewCodec returns the codec of a struct, message or union. The name is its
// full name, its type URL, or an end of its name that no other type shares.
// The schemas must describe all the types that it uses, and may be untrusted.
func NewCodec(schemas []descriptor.SchemaDescriptor, name string) (*Codec, error) {
	typ, err := dynamic.New(schemas, name)
	if err != nil {
		return nil, fmt.Errorf("schema: %w", err)
	}
	return &Codec{typ}, nil
}

// Name returns the full name of the codec's type.
func (c *Codec) Name() string { return c.typ.Name() }

// Decode returns the value of the record that fills b. A fault of the record is
// a [*wire.Error]. d, which may be nil, gives the limits and CheckUTF8; since
// untyped values are large, MaxMemory defaults to 64 MiB plus 256 bytes for each
// byte of input. The value is a copy on the Go heap, so a d with an Arena or an
// Align is refused with an error that matches [errors.ErrUnsupported].
func (c *Codec) Decode(b []byte, d *wire.Decoder) (any, error) {
	if d != nil && (d.Arena != nil || d.Align != 0) {
		return nil, fmt.Errorf("schema: %w: a Codec decodes to the Go heap; leave wire.Decoder.Arena and Align unset", errors.ErrUnsupported)
	}
	return c.typ.Decode(b, d, boxUnion)
}

// Encode returns the encoding of a value. Besides the types that Decode returns
// it takes map[string]any for a record or a map, any slice for an array, any Go
// number that fits, time.Time, time.Duration, and the strings of the JSON form,
// such as an enum member's name. A message's field that is nil is absent.
func (c *Codec) Encode(v any) ([]byte, error) { return c.typ.Encode(v, unboxUnion) }

// ToJSON returns the record that fills b as JSON, from which FromJSON makes the
// same record again, down to the payloads of NaNs. d, which may be nil, gives
// the limits and CheckUTF8 as for Decode. The mapping is in docs/schemas.md.
func (c *Codec) ToJSON(b []byte, d *wire.Decoder) ([]byte, error) { return c.typ.ToJSON(b, d) }

// FromJSON returns the encoding of the record that a JSON text describes.
func (c *Codec) FromJSON(text []byte) ([]byte, error) {
	v, err := dynamic.ParseJSON(text)
	if err != nil {
		return nil, fmt.Errorf("schema: %w", err)
	}
	return c.typ.Encode(v, unboxUnion)
}
