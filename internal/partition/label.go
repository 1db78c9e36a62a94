package partition

import (
	"fmt"
	"strings"
)

// The metadata entries that hold a [Label].
const (
	IndexKey = "tensorbop.partition"
	BuildKey = "tensorbop.build"
)

// HeldKey is the metadata entry in which a table that has only some of its partitions
// lists them, for people to read.
const HeldKey = "tensorbop.held"

// BuildSize is the length of a build's name.
const BuildSize = 32

// A Label says which partition a file is.
type Label struct {
	Index, Count int
	// Build is the same in the partitions that were written together, and in no others.
	Build string
}

// Metadata returns the entries that store l.
func (l Label) Metadata() map[string]string {
	return map[string]string{IndexKey: fmt.Sprintf("%d/%d", l.Index, l.Count), BuildKey: l.Build}
}

// ParseLabel returns the label in a file's metadata. Its Count is 0 if the file is no partition.
func ParseLabel(metadata map[string]string) (Label, error) {
	text, labelled := metadata[IndexKey]
	if !labelled {
		return Label{}, nil
	}
	index, count, ok := parsePair(text, "/")
	l := Label{index, count, metadata[BuildKey]}
	switch {
	case !ok || l.Metadata()[IndexKey] != text:
		return Label{}, fmt.Errorf("the metadata entry %s is %.40q, and not like \"2/4\" with at most %d partitions", IndexKey, text, Max)
	case len(l.Build) != BuildSize || strings.Trim(l.Build, "0123456789abcdef") != "":
		return Label{}, fmt.Errorf("the metadata entry %s is %.40q, and not %d hexadecimal digits", BuildKey, l.Build, BuildSize)
	}
	return l, nil
}

// Unlabel removes a label from metadata.
func Unlabel(metadata map[string]string) {
	if _, labelled := metadata[IndexKey]; labelled {
		delete(metadata, IndexKey)
		delete(metadata, BuildKey)
	}
}
