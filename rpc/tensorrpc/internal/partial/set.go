// Package partial keeps track of a download that is not complete: in memory, so that
// another source can supply the rest, and in a journal, so that another process can.
package partial

import (
	"iter"
	"slices"
	"sort"
	"sync"
)

// A Set holds ranges of bytes in numbered tensors. The zero value is empty, and it is safe
// for concurrent use.
type Set struct {
	mu      sync.Mutex
	tensors map[int][]interval // in order, and apart
}

type interval struct{ start, end int64 }

// Add adds size bytes from an offset.
func (s *Set) Add(tensor int, offset, size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tensors == nil {
		s.tensors = map[int][]interval{}
	}
	all, added := s.tensors[tensor], interval{offset, offset + size}
	first := sort.Search(len(all), func(i int) bool { return all[i].end >= added.start })
	last := first
	for ; last < len(all) && all[last].start <= added.end; last++ {
		added = interval{min(added.start, all[last].start), max(added.end, all[last].end)}
	}
	s.tensors[tensor] = slices.Replace(all, first, last, added)
}

// Empty reports whether nothing has been added.
func (s *Set) Empty() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.tensors) == 0
}

// Gaps yields the start and end of each range that the set lacks of a tensor of size
// bytes. The ranges are widened to multiples of unit, or to the tensor's end, and stay apart.
func (s *Set) Gaps(tensor int, size, unit int64) iter.Seq2[int64, int64] {
	s.mu.Lock()
	all := slices.Clone(s.tensors[tensor])
	s.mu.Unlock()
	return func(yield func(start, end int64) bool) {
		var at int64
		for _, have := range all {
			start, end := (have.start+unit-1)/unit*unit, have.end/unit*unit
			if have.end >= size {
				end = size
			}
			if start >= end {
				continue
			}
			if start > at && !yield(at, start) {
				return
			}
			at = end
		}
		if at < size {
			yield(at, size)
		}
	}
}
