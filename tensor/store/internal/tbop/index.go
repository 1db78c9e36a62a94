package tbop

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/wire"
)

// parseIndex checks and decodes an index. The result holds views of encoded.
func parseIndex(encoded []byte, h *Header, o format.Options) (*Index, error) {
	if xxh3.Hash(encoded) != h.IndexChecksum {
		return nil, mismatch(HeaderSize, int64(len(encoded)), "the index")
	}
	x, err := decodeIndex(encoded, h.Version)
	if err != nil {
		return nil, fmt.Errorf("the index: %w", err)
	}
	if len(x.Tensors) > o.MaxTensors {
		return nil, format.TooManyTensors(uint64(len(x.Tensors)), o)
	}
	if err := x.validate(h); err != nil {
		return nil, fmt.Errorf("the index: %w", err)
	}
	return x, nil
}

func decodeIndex(encoded []byte, version uint32) (*Index, error) {
	decoder := wire.Decoder{CheckUTF8: true, Align: 8}
	if version > versionFirst {
		x := new(Index)
		return x, decoder.Decode(encoded, x)
	}
	var x IndexV1
	err := decoder.Decode(encoded, &x)
	return &Index{
		BlockSize: x.BlockSize, TableOffset: x.TableOffset, TableChecksum: x.TableChecksum,
		Digest: x.Digest, Metadata: x.Metadata, Tensors: x.Tensors, Records: x.Records,
	}, err
}

// NullsOf returns the null bitmap of tensor i, which is empty if it has none.
func (x *Index) NullsOf(i int) Span {
	if len(x.Nulls) == 0 {
		return Span{}
	}
	return x.Nulls[i]
}

// validate checks that every span lies in the body, and none in another.
func (x *Index) validate(h *Header) error {
	block, end := x.BlockSize.Value, x.TableOffset.Value
	switch {
	case block < minBlockSize || block > maxBlockSize || block&(block-1) != 0:
		return fmt.Errorf("a block size of %d", block)
	case end < h.bodyOffset() || end > h.FileSize ||
		h.FileSize-end != uint64(blocksum.Count(int64(end), int64(block)))*blocksum.SumSize:
		return fmt.Errorf("a checksum table at %d does not end with the file, at %d", end, h.FileSize)
	case len(x.Digest) != digestSize || !x.TableChecksum.Set:
		return errors.New("the digest or the table's checksum is missing")
	case len(x.Nulls) > 0 && len(x.Nulls) != len(x.Tensors):
		return fmt.Errorf("%d null bitmaps for %d tensors", len(x.Nulls), len(x.Tensors))
	}
	if r := x.Records; r != nil && (r.Count > r.Frames.Size/FrameSize || r.Offsets.Size != r.Count*offsetSize) {
		return fmt.Errorf("%d bytes of frames and %d of offsets do not suit %d records", r.Frames.Size, r.Offsets.Size, r.Count)
	}
	parts := x.parts(h.Version >= versionTables)
	offsets, sizes := make([]uint64, len(parts)), make([]uint64, len(parts))
	for i, p := range parts {
		offsets[i], sizes[i] = p.Offset, p.Size
	}
	if i := asm.CheckSpans(offsets, sizes, end); i >= 0 {
		return fmt.Errorf("%s lies outside the body", parts[i])
	}
	next := h.bodyOffset()
	for _, p := range parts {
		if p.Offset < next {
			return fmt.Errorf("%s overlaps what precedes it", p)
		}
		next = p.Offset + p.Size
	}
	return nil
}

// part is a span of the body, and what it holds.
type part struct {
	Span
	tensor *TensorEntry // nil for the records
	role   string       // empty for the data itself
}

func (p part) String() string {
	if p.tensor == nil {
		return p.role + "the records"
	}
	return fmt.Sprintf("%stensor %q", p.role, p.tensor.Name)
}

// parts returns the spans that are not empty, in the order of their offsets. If
// keys can be shared, those of equal entries are listed once.
func (x *Index) parts(shared bool) []part {
	parts := make([]part, 0, len(x.Tensors)+8)
	add := func(t *TensorEntry, role string, spans ...Span) {
		for _, s := range spans {
			if s.Size > 0 {
				parts = append(parts, part{s, t, role})
			}
		}
	}
	const keys = "the keys of "
	listed := map[KeysEntry]bool{}
	for i := range x.Tensors {
		t := &x.Tensors[i]
		add(t, "", t.Data)
		add(t, "the nulls of ", x.NullsOf(i))
		if !listed[t.Keys] {
			add(t, keys, t.Keys.Column, t.Keys.Offsets, t.Keys.Slots)
		}
		if shared && t.Keys.Kind != 0 {
			listed[t.Keys] = true
		}
	}
	if r := x.Records; r != nil {
		add(nil, "", r.Frames)
		add(nil, "the offsets of ", r.Offsets)
		add(nil, keys, r.Keys.Column, r.Keys.Offsets, r.Keys.Slots)
	}
	slices.SortFunc(parts, func(a, b part) int { return cmp.Compare(a.Offset, b.Offset) })
	return parts
}

// describe names what lies in a range of the body.
func (x *Index) describe(offset, size uint64) string {
	var names []string
	for _, p := range x.parts(true) {
		first, end := max(offset, p.Offset), min(offset+size, p.Offset+p.Size)
		if first >= end {
			continue
		}
		name := p.String()
		if t := p.tensor; t != nil && p.role == "" && len(t.Shape) > 1 && t.Shape[0] > 0 {
			if rowSize := p.Size / uint64(t.Shape[0]); rowSize > 0 {
				name += fmt.Sprintf(", rows %d to %d", (first-p.Offset)/rowSize, (end-1-p.Offset)/rowSize)
			}
		}
		names = append(names, name)
	}
	if names = slices.Compact(names); len(names) == 0 {
		return "padding"
	}
	return strings.Join(names, "; ")
}
