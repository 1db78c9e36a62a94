// Package digest reduces what a file holds, apart from how it is stored, to 16
// bytes. docs/tbop-format.md specifies it.
package digest

import (
	"encoding/binary"
	"maps"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
)

// Sum is an XXH3-128 in its canonical, big-endian form.
type Sum = [16]byte

// Of returns the sum of data on the heap.
func Of(data []byte) Sum { return xxh3.Hash128(data).Bytes() }

// OfRegion returns the sum of a region, which may be of any size.
func OfRegion(r *blocksum.Region) (Sum, error) {
	var hash xxh3.Hasher
	if r.Lent() {
		Write(&hash, r.Data)
	} else if err := r.In.CopyTo(&hash, r.Offset, r.Size); err != nil {
		return Sum{}, err
	}
	return hash.Sum128().Bytes(), nil
}

// Hash returns the XXH3-64 of data, which may be mapped and of any size.
func Hash(data []byte) uint64 {
	if len(data) <= vm.PieceSize {
		vm.Prefault(data)
		return xxh3.Hash(data)
	}
	var hash xxh3.Hasher
	Write(&hash, data)
	return hash.Sum64()
}

// Write adds data, which may be mapped and of any size, to hash.
func Write(hash *xxh3.Hasher, data []byte) {
	for piece := range vm.Pieces(data) {
		_, _ = hash.Write(piece) // never fails
	}
}

// Item is a tensor, or the records.
type Item struct {
	// Name and Type are a tensor's name and dtype. The records have no name,
	// and the name of their type.
	Name, Type string
	Shape      []int64
	Data       Sum
	KeyKind    uint8
	KeyColumn  Sum
	Nulls      *Sum // of the null bitmap, if there is one
}

// hasNulls is added to the kind of key of an item that has a null bitmap.
const hasNulls = 128

// Content returns the digest of a file. It sorts tensors. Records may be nil.
func Content(metadata map[string]string, tensors []Item, records *Item) Sum {
	slices.SortFunc(tensors, func(a, b Item) int { return strings.Compare(a.Name, b.Name) })
	b := appendCount(nil, len(metadata))
	for _, key := range slices.Sorted(maps.Keys(metadata)) {
		b = appendString(appendString(b, key), metadata[key])
	}
	b = appendCount(b, len(tensors))
	for _, t := range tensors {
		b = t.appendTo(b)
	}
	if records != nil {
		b = records.appendTo(b)
	}
	return Of(b)
}

func (it Item) appendTo(b []byte) []byte {
	b = appendCount(appendString(appendString(b, it.Name), it.Type), len(it.Shape))
	for _, dim := range it.Shape {
		b = binary.LittleEndian.AppendUint64(b, uint64(dim))
	}
	b = append(b, it.Data[:]...)
	if it.Nulls == nil {
		return append(append(b, it.KeyKind), it.KeyColumn[:]...)
	}
	return append(append(append(b, it.KeyKind+hasNulls), it.KeyColumn[:]...), it.Nulls[:]...)
}

func appendCount(b []byte, n int) []byte { return binary.LittleEndian.AppendUint32(b, uint32(n)) }

func appendString(b []byte, s string) []byte { return append(append(appendCount(b, len(s)), s...), 0) }
