package schema

import "github.com/tensorbop/tensorbop/schema/internal/evolve"

// Change is a change to a schema that breaks the wire.
type Change struct {
	// Place is the full name of a definition, followed by a member's if the change is to one.
	Place  string
	Reason string
}

// String returns "place: reason".
func (c Change) String() string { return c.Place + ": " + c.Reason }

// Breaking lists the changes after which readers of one version would refuse,
// misread or lose part of what the other writes. It looks at the definitions
// in before.Files and at the types that those use. Names are not on the wire,
// so renaming a field, a type that is in use or a package is not such a change.
func Breaking(before, after *Set) []Change {
	var changes []Change
	for _, c := range evolve.Breaking(before.version(), after.version()) {
		changes = append(changes, Change(c))
	}
	return changes
}

func (s *Set) version() evolve.Version { return evolve.Version{Files: s.Files, Schemas: s.Schemas} }
