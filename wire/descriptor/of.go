package descriptor

import (
	"fmt"

	"github.com/tensorbop/tensorbop/wire"
)

// DescribedRecord is a record that carries its schema. Every generated record is
// one, even through a nil pointer.
type DescribedRecord interface {
	wire.NamedRecord
	// BebopDescriptor returns a new copy of an encoded [DescriptorSet].
	BebopDescriptor() []byte
}

// Of returns the definition of r's type, within a set of its schema and of
// those whose types that schema uses. Each call decodes a new copy.
func Of(r DescribedRecord) (*DefinitionDescriptor, *DescriptorSet, error) {
	set := new(DescriptorSet)
	if err := wire.Unmarshal(r.BebopDescriptor(), set); err != nil {
		return nil, nil, err
	}
	// The type's own schema comes last.
	for i := len(set.Schemas) - 1; i >= 0; i-- {
		if d := find(set.Schemas[i].Definitions, r.BebopName()); d != nil {
			return d, set, nil
		}
	}
	return nil, nil, fmt.Errorf("descriptor: the schema of %s does not define it", r.BebopName())
}

func find(defs []DefinitionDescriptor, fqn string) *DefinitionDescriptor {
	for i := range defs {
		if defs[i].FQN.Value == fqn {
			return &defs[i]
		}
		if d := find(defs[i].Nested, fqn); d != nil {
			return d
		}
	}
	return nil
}
