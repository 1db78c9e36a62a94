// Package coverage tracks which bytes of a range have been written.
package coverage

import (
	"maps"
	"slices"
)

// Set is a set of byte offsets. It holds one entry for each run of writes that
// touch end to end, and adding takes constant time whatever the order. The zero
// value is empty.
type Set struct {
	ends   map[int64]int64 // by start; runs may overlap
	starts map[int64]int64 // by end
}

// Add adds the offsets from start up to end.
func (s *Set) Add(start, end int64) {
	if start >= end {
		return
	}
	if s.ends == nil {
		s.ends, s.starts = map[int64]int64{}, map[int64]int64{}
	}
	for {
		var from, to int64
		if before, ok := s.starts[start]; ok {
			from, to = before, start
		} else if after, ok := s.ends[end]; ok {
			from, to = end, after
		} else if same, ok := s.ends[start]; ok {
			from, to = start, same
		} else if same, ok := s.starts[end]; ok {
			from, to = same, end
		} else {
			break
		}
		delete(s.ends, from)
		delete(s.starts, to)
		start, end = min(start, from), max(end, to)
	}
	s.ends[start], s.starts[end] = end, start
}

// Gap returns the first run of offsets below size that is not in the set. It is
// empty if there is none.
func (s *Set) Gap(size int64) (start, end int64) {
	for _, next := range slices.Sorted(maps.Keys(s.ends)) {
		if next > start {
			return start, next
		}
		start = max(start, s.ends[next])
	}
	return start, size
}
