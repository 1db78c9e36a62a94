package recode

import (
	"cmp"
	"fmt"
	"slices"
)

// An Extent is where a tensor lies in a file. Offset plus Size does not overflow.
type Extent struct {
	Name         string
	Offset, Size uint64
}

// Disjoint sorts extents, and refuses two that share bytes: that is damage, or
// a way to make a small file stand for a huge one.
func Disjoint(extents []Extent) error {
	slices.SortFunc(extents, func(a, b Extent) int { return cmp.Compare(a.Offset, b.Offset) })
	var last Extent
	for _, e := range extents {
		if e.Size == 0 {
			continue
		}
		if e.Offset < last.Offset+last.Size {
			return fmt.Errorf("tensor %.200q overlaps tensor %.200q", e.Name, last.Name)
		}
		last = e
	}
	return nil
}
