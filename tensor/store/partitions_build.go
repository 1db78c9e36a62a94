package store

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/tensor"
)

// A buildHash names a build after all that went into it, however that was batched. So
// machines that convert the same input are replicas of each other.
type buildHash struct {
	keys    xxh3.Hasher
	pending []byte // of keys
	columns []columnHash
}

type columnHash struct {
	data, notes xxh3.Hasher // the notes are the null rows, and where the dtype changes
	dtype       tensor.DType
	pending     []byte
}

func (h *buildHash) addKey(raw string) {
	if h.pending = append(binary.LittleEndian.AppendUint16(h.pending, uint16(len(raw))), raw...); len(h.pending) > 16<<10 {
		_, _ = h.keys.Write(h.pending) // never fails
		h.pending = h.pending[:0]
	}
}

func (h *columnHash) add(v *Values, first int64) {
	h.pending = h.pending[:0]
	if v.DType != h.dtype {
		h.dtype, h.pending = v.DType, append(binary.LittleEndian.AppendUint64(h.pending, ^uint64(first)), v.DType.String()...)
	}
	for i, null := range v.Nulls {
		if null {
			h.pending = binary.LittleEndian.AppendUint64(h.pending, uint64(first)+uint64(i))
		}
	}
	_, _ = h.notes.Write(h.pending)
	_, _ = h.data.Write(v.Data)
}

func (h *buildHash) sum(w *TableWriter) string {
	_, _ = h.keys.Write(h.pending)
	all := xxh3.New()
	fmt.Fprintf(all, "%d %d %t %x\n", w.config.partitions, w.keys.Kind, w.config.lastRepeat, h.keys.Sum128().Bytes())
	for i := range h.columns {
		c := &w.columns[i]
		fmt.Fprintf(all, "%q %s %d %x %x\n", c.Name, c.DType, []int64(c.RowShape), h.columns[i].data.Sum128().Bytes(), h.columns[i].notes.Sum128().Bytes())
	}
	for _, key := range slices.Sorted(maps.Keys(w.config.metadata)) {
		fmt.Fprintf(all, "%q %q\n", key, w.config.metadata[key])
	}
	return Digest(all.Sum128().Bytes()).String()
}
