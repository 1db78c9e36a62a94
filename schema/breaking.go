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
// in before.Files and at the types that those use.
func Breaking(before, after *Set) []Change {
	var changes []Change
	for _, c := range evolve.Breaking(before.Files, before.Schemas, after.Schemas) {
		changes = append(changes, Change(c))
	}
	return changes
}
