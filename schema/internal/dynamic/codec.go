// Package dynamic decodes and encodes records by descriptor, as Go values and as JSON.
package dynamic

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// MaxNesting bounds how deeply values of any kind nest. It keeps the stack small, and JSON within what encoding/json reads.
const MaxNesting = 4096

// Record is the value of a struct or a message: the fields that are present, in wire order.
type Record = wire.Map[string, any]

// Union is the value of a union. Package schema converts it to and from its own type.
type Union struct {
	Discriminator byte
	Name          string // empty for a branch that the schema lacks
	Value         any    // a Record, or the bytes of an unknown branch
}

// Codec decodes and encodes the records of one type.
type Codec struct{ def *model.Def }

// Name returns the type's full name.
func (c Codec) Name() string { return c.def.FQN }

// New returns the codec of the record type with a full name, a type URL, or an end of its name that no other has.
func New(schemas []descriptor.SchemaDescriptor, name string) (Codec, error) {
	m := model.New(schemas)
	def, err := find(m, name[strings.LastIndexByte(name, '/')+1:])
	if err != nil {
		return Codec{}, err
	}
	if err := m.Resolve(def); err != nil {
		return Codec{}, fmt.Errorf("bad descriptor: %w", err)
	}
	return Codec{def}, nil
}

func find(m *model.Model, name string) (*model.Def, error) {
	if found := m.Defs[name]; found != nil {
		d := found[len(found)-1]
		if !d.IsRecord() {
			return nil, fmt.Errorf("%s is %s, not a struct, a message or a union", name, model.KindPhrase(d.Kind))
		}
		return d, nil
	}
	var matches, spellings []string
	other := "" // a definition of that name that is no record
	for _, fqn := range slices.Sorted(maps.Keys(m.Defs)) {
		if d := m.Defs[fqn][0]; d.IsRecord() {
			if spellings = append(spellings, fqn, d.Name); strings.HasSuffix(fqn, "."+name) {
				matches = append(matches, fqn)
			}
		} else if strings.HasSuffix(fqn, "."+name) {
			other = fqn
		}
	}
	switch len(matches) {
	case 0:
		if other != "" {
			return find(m, other)
		}
		return nil, fmt.Errorf("there is no type %q%s", name, suggestion(name, spellings))
	case 1:
		return find(m, matches[0])
	}
	return nil, fmt.Errorf("the type %q is ambiguous: write %s or %s", name, matches[0], matches[1])
}

func suggestion(name string, candidates []string) string {
	if best := syntax.Nearest(name, slices.Values(candidates)); best != "" {
		return fmt.Sprintf("; did you mean %q?", best)
	}
	return ""
}

// noMember returns the error for a name that none of a definition's fields, branches or members has.
func noMember(d *model.Def, what, name string) error {
	var names []string
	for _, m := range d.Members {
		names = append(names, m.Name)
	}
	return fmt.Errorf("%s has no %s %.64q%s", d.FQN, what, name, suggestion(name, names))
}
