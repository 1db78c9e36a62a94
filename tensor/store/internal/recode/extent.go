package recode

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// Disjoint sorts extents, and refuses two that share bytes: that is damage, or
// a way to make a small file stand for a huge one.
func Disjoint(extents []format.Extent) error {
	slices.SortFunc(extents, func(a, b format.Extent) int { return cmp.Compare(a.Offset, b.Offset) })
	var last format.Extent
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
