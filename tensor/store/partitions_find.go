package store

import (
	"context"
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// A split is the key indexes of the partitions that a file holds: one for each, or in a
// copy of several partitions, one for all. A place is a position in indexes and first.
type split struct {
	count   int
	held    []int
	indexes []*keyindex.Index
	first   []int64 // the row at which each partition starts, and then the number of rows
}

func newSplit(count int, held []int, indexes []*keyindex.Index) *split {
	s := &split{count: count, held: held, indexes: indexes, first: make([]int64, len(indexes)+1)}
	for i, index := range indexes {
		s.first[i+1] = s.first[i] + int64(index.Count)
	}
	return s
}

// withIndex returns the split with another view of its lone index. It
// returns nil for nil.
func (s *split) withIndex(index *keyindex.Index) *split {
	if s == nil {
		return nil
	}
	return newSplit(s.count, s.held, []*keyindex.Index{index})
}

// find is [keyindex.Index.Find] in whichever indexes the keys have.
func (k *Keys) find(rows []uint64, keys []string, table keyindex.Rows) error {
	if k.split != nil {
		return k.split.find(rows, keys, table)
	}
	return k.index.Find(rows, keys, table)
}

// placeOfKey returns the place of the partition of a key, given as an index holds it.
func (s *split) placeOfKey(raw string) (place int, held bool) {
	p := partition.Of(raw, s.count)
	place = p - s.held[0]
	if held = uint(place) < uint(len(s.held)) && s.held[place] == p; !held {
		place, held = slices.BinarySearch(s.held, p)
	}
	return min(place, len(s.indexes)-1), held
}

func (s *split) errNotHeld(raw string) error {
	return fmt.Errorf("%w: the key %.200q belongs to partition %d of %d, and this holds only %s", ErrNotHeld,
		keyText(KeyKind(s.indexes[0].Kind), raw), partition.Of(raw, s.count), s.count, partition.FormatList(s.held))
}

// placeOfRow returns the place of the partition that has a row, which must exist.
func (s *split) placeOfRow(row int64) (place int) {
	for n := len(s.indexes); n > 1; n -= n / 2 { // without a branch to mispredict
		place += n / 2 &^ int((row-s.first[place+n/2])>>63)
	}
	return place
}

// findOne is [keyindex.Index.FindOne] over the partitions.
func (s *split) findOne(raw string) (int64, error) {
	place, held := s.placeOfKey(raw)
	if !held {
		return Missing, s.errNotHeld(raw)
	}
	row, err := s.indexes[place].FindOne(raw)
	if row == keyindex.Missing {
		return Missing, err
	}
	return s.first[place] + int64(row), err
}

func (s *split) find(rows []uint64, keys []string, table keyindex.Rows) error {
	var places, order [keyindex.Batch]int32
	for i, key := range keys {
		place, held := s.placeOfKey(key)
		if !held {
			return s.errNotHeld(key)
		}
		places[i] = int32(place)
	}
	if len(s.indexes) == 1 {
		return s.indexes[0].Find(rows, keys, table)
	}
	var (
		grouped [keyindex.Batch]string
		found   [keyindex.Batch]uint64
	)
	group(order[:len(keys)], places[:len(keys)])
	for rest := order[:len(keys)]; len(rest) > 0; {
		run := firstRun(rest, places[:])
		for i, at := range run {
			grouped[i] = keys[at]
		}
		place := places[run[0]]
		if err := s.indexes[place].Find(found[:], grouped[:len(run)], keyindex.Rows{}); err != nil {
			return err
		}
		for i, at := range run {
			if rows[at] = found[i]; found[i] != keyindex.Missing {
				rows[at] += uint64(s.first[place])
			}
		}
		rest = rest[len(run):]
	}
	return nil
}

// group fills order with the positions in places, so that equal places are neighbours
// and keep their order. Places that are a multiple of 64 apart may interleave.
func group(order, places []int32) {
	const buckets = 64
	var next [buckets + 1]int32
	for _, place := range places {
		next[place&(buckets-1)+1]++
	}
	for i := range buckets {
		next[i+1] += next[i]
	}
	for at, place := range places {
		order[next[place&(buckets-1)]] = int32(at)
		next[place&(buckets-1)]++
	}
}

// firstRun returns the start of order that has one place.
func firstRun(order, places []int32) []int32 {
	n := 1
	for n < len(order) && places[order[n]] == places[order[0]] {
		n++
	}
	return order[:n]
}

// indexes returns the key indexes of the rows, in their order.
func (k *Keys) indexes() []*keyindex.Index {
	if k.split != nil {
		return k.split.indexes
	}
	return []*keyindex.Index{k.index}
}

// readJoinedKeys is [ReadKeys] for rows that exist.
func readJoinedKeys[K TableKey](s *split, dst []K, first int64) error {
	for len(dst) > 0 {
		place := s.placeOfRow(first)
		n := min(int64(len(dst)), s.first[place+1]-first)
		if err := readKeyRun(s.indexes[place], dst[:n], first-s.first[place]); err != nil {
			return err
		}
		dst, first = dst[n:], first+n
	}
	return nil
}

// verify checks that every key of a lone index belongs there.
func (s *split) verify() error {
	return eachKey(context.Background(), s.indexes[0], func(raw string) error {
		if _, held := s.placeOfKey(raw); !held {
			key := keyText(KeyKind(s.indexes[0].Kind), raw)
			return format.Malformed(fmt.Errorf("partition %s has the key %.200q, which belongs to partition %d", partition.FormatList(s.held), key, partition.Of(raw, s.count)))
		}
		return nil
	})
}
