package store

import (
	"cmp"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/digest"
)

// regionSums holds the sums of the bytes of tensors and of their null bitmaps.
type regionSums map[*blocksum.Region]digest.Sum

// stored returns the tensors and their bitmaps.
func (f *File) stored() (tables []*Table) {
	for _, t := range f.tables {
		if tables = append(tables, t); t.nulls != nil {
			tables = append(tables, t.nulls)
		}
	}
	return tables
}

// readSums reads every tensor. Those that are not lent are read ahead.
func (f *File) readSums() (regionSums, error) {
	sums := regionSums{}
	var fetched []*Table
	var hash xxh3.Hasher
	for _, t := range f.stored() {
		if !t.data.Lent() {
			fetched = append(fetched, t)
			continue
		}
		for piece := range slices.Chunk(t.data.Data, chunkSize) {
			digest.Write(&hash, piece)
			t.data.In.Note(int64(len(piece)))
		}
		sums[&t.data] = hash.Sum128().Bytes()
		hash.Reset()
	}
	if len(fetched) == 0 {
		return sums, nil
	}
	return sums, eachChunk(fetched[0].data.In.Context(), fetched, func(i int, offset int64, chunk []byte) error {
		data := &fetched[i].data
		digest.Write(&hash, chunk)
		if data.In.Note(int64(len(chunk))); offset+int64(len(chunk)) == data.Size {
			sums[data] = hash.Sum128().Bytes()
			hash.Reset()
		}
		return nil
	})
}

// sumsInPassing returns the sums of the tensors of one file, which are complete once
// feed has been given the file's body in order.
func (f *File) sumsInPassing() (sums regionSums, feed func(piece []byte, offset int64)) {
	sums = regionSums{}
	var ahead []*blocksum.Region
	for _, t := range f.stored() {
		if t.data.Size > 0 {
			ahead = append(ahead, &t.data)
		}
	}
	slices.SortFunc(ahead, func(a, b *blocksum.Region) int { return cmp.Compare(a.Offset, b.Offset) })
	var hash xxh3.Hasher
	var hashed int64
	return sums, func(piece []byte, offset int64) {
		for end := offset + int64(len(piece)); len(ahead) > 0 && ahead[0].Offset < end; ahead = ahead[1:] {
			r := ahead[0]
			if from := r.Offset + hashed; from >= offset { // one that overlaps another is left for computeDigest
				part := piece[from-offset : min(r.Offset+r.Size, end)-offset]
				_, _ = hash.Write(part) // never fails
				if hashed += int64(len(part)); hashed < r.Size {
					return
				}
				sums[r] = hash.Sum128().Bytes()
			}
			hash.Reset()
			hashed = 0
		}
	}
}

// of returns the sum of a region, which it reads unless that is known.
func (s regionSums) of(r *blocksum.Region) (digest.Sum, error) {
	if sum, ok := s[r]; ok {
		return sum, nil
	}
	return digest.OfRegion(r)
}
