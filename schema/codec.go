package schema

import (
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
type Codec struct{ typ *dynamic.Type }

// Union is the value of a union. It has three fields: Discriminator, a byte;
// Name, the branch's; and Value, its record. For a branch that the schema lacks,
// Name is empty and Value is a []byte. Otherwise encoding goes by Name alone.
type Union = dynamic.Union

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

// Decode returns the value of the record that fills b. Its errors are of type
// [*wire.Error]. Of d, which may be nil, it uses the limits and CheckUTF8; since
// untyped values are large, MaxMemory defaults to 64 MiB plus 256 bytes for each
// byte of input.
func (c *Codec) Decode(b []byte, d *wire.Decoder) (any, error) { return c.typ.Decode(b, d) }

// Encode returns the encoding of a value. Besides the types that Decode returns
// it takes map[string]any for a record or a map, any slice for an array, any Go
// number that fits, time.Time, time.Duration, and the strings of the JSON form,
// such as an enum member's name. A message's field that is nil is absent.
func (c *Codec) Encode(v any) ([]byte, error) { return c.typ.Encode(v) }

// ToJSON returns the record that fills b as JSON, from which FromJSON makes the
// same record again, down to the payloads of NaNs. It uses d as Decode does.
// The mapping is described in docs/schemas.md.
func (c *Codec) ToJSON(b []byte, d *wire.Decoder) ([]byte, error) {
	v, err := c.typ.Decode(b, d)
	if err != nil {
		return nil, err
	}
	return c.typ.AppendJSON(nil, v), nil
}

// FromJSON returns the encoding of the record that a JSON text describes.
func (c *Codec) FromJSON(text []byte) ([]byte, error) {
	v, err := dynamic.ParseJSON(text)
	if err != nil {
		return nil, fmt.Errorf("schema: %w", err)
	}
	return c.typ.Encode(v)
}
