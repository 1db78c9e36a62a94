package patch

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

var le = binary.LittleEndian

// A layout is all of a version but its bytes and keys.
type layout struct {
	metadata map[string]string
	tensors  []entry
	byName   map[string]int
	keySets  []keySet
}

// An entry is a tensor of a layout.
type entry struct {
	store.Info
	keySet int // or -1
}

// A keySet is the keys that one or more tensors share.
type keySet struct {
	kind  store.KeyKind
	count int64
	first int // of its tensors
}

// A part is the data of the tensor at a position in a layout, or its null bitmap.
type part struct {
	tensor int
	nulls  bool
}

// add appends a tensor, and reports whether its name is new.
func (l *layout) add(e entry) bool {
	if l.byName == nil {
		l.byName = map[string]int{}
	}
	l.byName[e.Name], l.tensors = len(l.tensors), append(l.tensors, e)
	return len(l.byName) == len(l.tensors)
}

// parts returns the parts in the order of a patch.
func (l *layout) parts() []part {
	all := make([]part, 0, len(l.tensors))
	for i, t := range l.tensors {
		if all = append(all, part{i, false}); t.Nulls {
			all = append(all, part{i, true})
		}
	}
	return all
}

// find returns the part of l that corresponds to a part of other, if there is one.
func (l *layout) find(other *layout, p part) (part, bool) {
	i, ok := l.byName[other.tensors[p.tensor].Name]
	return part{i, p.nulls}, ok && (!p.nulls || l.tensors[i].Nulls)
}

func (l *layout) size(p part) int64 {
	t := &l.tensors[p.tensor]
	if p.nulls {
		return bitmapSize(t.Shape[0])
	}
	return t.Size()
}

func bitmapSize(rows int64) int64 { return rows/8 + min(rows%8, 1) }

// width returns the size of the integers as which a part is compared.
func (l *layout) width(p part) int {
	d := l.tensors[p.tensor].DType
	switch elements, size := d.Block(); {
	case p.nulls || elements != 1:
		return 1
	case d == tensor.C64 || d == tensor.C128:
		return size / 2
	default:
		return size
	}
}

func (l *layout) infos() []store.Info {
	infos := make([]store.Info, len(l.tensors))
	for i, t := range l.tensors {
		infos[i] = t.Info
		infos[i].Shape = slices.Clone(t.Shape)
	}
	return infos
}

// A sum is an XXH3-128.
type sum = [16]byte

var emptySum = xxh3.Hash128(nil).Bytes()

// sums holds the sums of a layout's parts and key columns. One that is not known is zero.
type sums struct{ data, nulls, keys []sum }

func newSums(l *layout) *sums {
	return &sums{make([]sum, len(l.tensors)), make([]sum, len(l.tensors)), make([]sum, len(l.keySets))}
}

func (s *sums) of(p part) *sum {
	if p.nulls {
		return &s.nulls[p.tensor]
	}
	return &s.data[p.tensor]
}

// digest returns the content digest that docs/tbop-format.md specifies.
func (l *layout) digest(s *sums) store.Digest {
	const hasNulls = 128
	text := func(b []byte, s string) []byte { return append(append(le.AppendUint32(b, uint32(len(s))), s...), 0) }
	b := le.AppendUint32(nil, uint32(len(l.metadata)))
	for _, key := range slices.Sorted(maps.Keys(l.metadata)) {
		b = text(text(b, key), l.metadata[key])
	}
	b = le.AppendUint32(b, uint32(len(l.tensors)))
	for _, name := range slices.Sorted(maps.Keys(l.byName)) {
		i := l.byName[name]
		t, keys := &l.tensors[i], emptySum
		b = le.AppendUint32(text(text(b, name), t.DType.String()), uint32(len(t.Shape)))
		for _, n := range t.Shape {
			b = le.AppendUint64(b, uint64(n))
		}
		if b = append(b, s.data[i][:]...); t.keySet >= 0 {
			keys = s.keys[t.keySet]
		}
		if t.Nulls {
			b = append(append(append(b, byte(t.Keys)+hasNulls), keys[:]...), s.nulls[i][:]...)
		} else {
			b = append(append(b, byte(t.Keys)), keys[:]...)
		}
	}
	return xxh3.Hash128(b).Bytes()
}
