package partition

import (
	"fmt"
	"strconv"
	"strings"
)

// The metadata entries that hold a [Label].
const (
	IndexKey = "tensorbop.partition"
	BuildKey = "tensorbop.build"
)

// HeldKey is the metadata entry in which a table that has only some of its partitions
// lists them. A copy of that table keeps the entry, and so refuses the same keys.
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

// FormatHeld returns the value of [HeldKey], such as "0,2-3 of 4".
func FormatHeld(held []int, count int) string {
	return fmt.Sprintf("%s of %d", FormatList(held), count)
}

// ParseHeld reverses [FormatHeld]. The count is 0 if metadata has no [HeldKey].
func ParseHeld(metadata map[string]string) (held []int, count int, err error) {
	text, ok := metadata[HeldKey]
	if !ok {
		return nil, 0, nil
	}
	list, number, _ := strings.Cut(text, " of ")
	count, _ = strconv.Atoi(number)
	if held, err = ParseList(list); err != nil || CheckCount(count) != nil || held[len(held)-1] >= count || text != FormatHeld(held, count) {
		return nil, 0, fmt.Errorf("the metadata entry %s is %.40q, and not like \"0,2-3 of 4\"", HeldKey, text)
	}
	return held, count, nil
}

// Unlabel removes from metadata all that says which partitions a file holds.
func Unlabel(metadata map[string]string) {
	delete(metadata, HeldKey)
	if _, labelled := metadata[IndexKey]; labelled {
		delete(metadata, IndexKey)
		delete(metadata, BuildKey)
	}
}
