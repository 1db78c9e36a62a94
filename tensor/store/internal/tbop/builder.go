package tbop

import (
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/chunked"
	"github.com/tensorbop/tensorbop/tensor/store/internal/digest"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
	"github.com/tensorbop/tensorbop/wire"
)

const (
	minAlign = 64
	maxAlign = 2 << 20

	// readSize is how much is read back at a time: it stays in cache for both hashes.
	readSize = 256 << 10
)

// Builder lays out a new file and, once its tensors or records are in place,
// writes the rest. The same content always gives the same bytes.
type Builder struct {
	index      Index
	version    uint32
	align      int64
	bodyOffset int64
	end        int64 // of what has been laid out
	recordsSum digest.Sum
}

// NewBuilder lays out a file of tensors, or if records is not nil, of records.
func NewBuilder(tensors []format.Declared, records *RecordsEntry, metadata map[string]string, align int, o format.Options) (*Builder, error) {
	if align < minAlign || align > maxAlign || align&(align-1) != 0 {
		return nil, fmt.Errorf("an alignment of %d is not a power of two from %d to %d", align, minAlign, maxAlign)
	}
	// Every field is present from the start, so that the index keeps its size.
	b := &Builder{version: versionFirst, align: int64(align), index: Index{
		BlockSize:     wire.Some[uint32](blockSize),
		TableOffset:   wire.Some[uint64](0),
		TableChecksum: wire.Some[uint64](0),
		Digest:        make([]byte, digestSize),
		Metadata:      wire.MapOf(metadata),
		Records:       records,
	}}
	if len(metadata) == 0 {
		b.index.Metadata = nil
	}
	for _, t := range tensors {
		b.index.Tensors = append(b.index.Tensors, TensorEntry{Name: t.Name, Dtype: t.DType.String(), Shape: t.Shape})
	}
	if slices.ContainsFunc(tensors, func(t format.Declared) bool { return t.NullsSize > 0 }) {
		b.version, b.index.Nulls = versionTables, make([]Span, len(tensors))
	}
	if metadata[partition.IndexKey]+metadata[partition.HeldKey] != "" {
		b.version = versionTables
	}
	size := int64(b.index.SizeBebop())
	if limit := min(o.MaxHeader, wire.MaxRecordSize); size > limit {
		return nil, format.LimitError("the index's size", uint64(size), limit, "WithMaxHeaderSize")
	}
	b.bodyOffset = HeaderSize + size
	b.end = b.bodyOffset
	for i, t := range tensors {
		b.index.Tensors[i].Data = b.reserve(t.Size, b.align)
	}
	for i := range b.index.Nulls {
		b.index.Nulls[i] = b.reserve(tensors[i].NullsSize, minAlign)
	}
	return b, nil
}

// reserve lays out the next span.
func (b *Builder) reserve(size, align int64) Span {
	if size == 0 {
		return Span{}
	}
	offset := alignUp(b.end, align)
	b.end = offset + size
	return Span{Offset: uint64(offset), Size: uint64(size)}
}

func alignUp(n, align int64) int64 { return (n + align - 1) &^ (align - 1) }

// Offset returns where tensor i goes.
func (b *Builder) Offset(i int) int64 { return int64(b.index.Tensors[i].Data.Offset) }

// NullsOffset returns where the null bitmap of tensor i goes.
func (b *Builder) NullsOffset(i int) int64 { return int64(b.index.NullsOf(i).Offset) }

// Finish completes a file whose tensors or frames have been written. It takes
// the keys of each tensor and then those of the records, nil where there are none.
// Tensors that are given the same column share their keys. A repeated key gives
// a [*KeysError].
func (b *Builder) Finish(out *os.File, columns []*keyindex.Column) error {
	var (
		items []digest.Item
		keys  []*KeysEntry
	)
	for i := range b.index.Tensors {
		t := &b.index.Tensors[i]
		items, keys = append(items, digest.Item{Name: t.Name, Type: t.Dtype, Shape: t.Shape}), append(keys, &t.Keys)
	}
	if r := b.index.Records; r != nil {
		items, keys = append(items, digest.Item{Type: r.TypeName, Shape: []int64{int64(r.Count)}, Data: b.recordsSum}), append(keys, &r.Keys)
	}
	written := map[*keyindex.Column]int{}
	for i, column := range columns {
		items[i].KeyColumn = digest.Of(nil)
		if first, shared := written[column]; shared {
			b.version, *keys[i] = versionTables, *keys[first]
			items[i].KeyKind, items[i].KeyColumn = items[first].KeyKind, items[first].KeyColumn
		} else if column != nil {
			if err := b.writeKeys(out, column, keys[i], &items[i]); err != nil {
				return &KeysError{i, err}
			}
			if written[column] = i; column.Count < uint64(items[i].Shape[0]) || column.Kind == keyindex.Int64 {
				b.version = versionTables
			}
		}
	}
	fileSize, err := b.writeTable(out, b.spansToSum(items))
	if err != nil {
		return err
	}
	var records *digest.Item
	if b.index.Records != nil {
		records = &items[len(items)-1]
	}
	sum := digest.Content(b.index.Metadata.ToMap(), items[:len(b.index.Tensors)], records)
	b.index.Digest = sum[:]
	return b.writeHead(out, fileSize)
}

// A summedSpan is a span, and the place for its sum.
type summedSpan struct {
	Span
	sum *digest.Sum
}

// spansToSum returns the tensors and their null bitmaps, with the places of their sums in items.
func (b *Builder) spansToSum(items []digest.Item) (spans []summedSpan) {
	for i, t := range b.index.Tensors {
		spans = append(spans, summedSpan{t.Data, &items[i].Data})
	}
	for i, s := range b.index.Nulls {
		if s.Size > 0 {
			items[i].Nulls = new(digest.Sum)
			spans = append(spans, summedSpan{s, items[i].Nulls})
		}
	}
	return spans
}

// KeysError says which column could not be written.
type KeysError struct {
	Column int
	Err    error
}

func (e *KeysError) Error() string { return e.Err.Error() }

// Unwrap returns e.Err.
func (e *KeysError) Unwrap() error { return e.Err }

func (b *Builder) writeKeys(out *os.File, column *keyindex.Column, e *KeysEntry, item *digest.Item) error {
	in, err := column.Reader()
	if err != nil {
		return err
	}
	hash := xxh3.New()
	if e.Column, err = b.copyIn(out, io.TeeReader(in, hash), in.Size()); err != nil {
		return err
	}
	// A seed that depends on every key cannot be known to whoever picks some of
	// them to collide, and still makes the file reproducible.
	e.Kind, e.Seed = uint8(column.Kind), hash.Sum64()
	item.KeyKind, item.KeyColumn = e.Kind, hash.Sum128().Bytes()

	if column.Kind == keyindex.String {
		e.Offsets = b.reserve(int64(column.Count)*offsetSize, minAlign)
	}
	slots, err := column.Build(e.Seed, writerAt(out, e.Offsets))
	if err != nil {
		return err
	}
	e.Slots = b.reserve(int64(len(slots)), keyindex.BucketSize)
	_, err = out.WriteAt(slots, int64(e.Slots.Offset))
	return err
}

// copyIn appends the size bytes of in to the body.
func (b *Builder) copyIn(out *os.File, in io.Reader, size int64) (Span, error) {
	s := b.reserve(size, minAlign)
	_, err := io.CopyN(writerAt(out, s), in, size)
	return s, err
}

// writerAt returns a writer of a span, which flushes itself when that is full.
func writerAt(out *os.File, s Span) *chunked.Writer {
	return chunked.NewWriter(out, int64(s.Offset), int64(s.Size))
}

// writeTable reads the body back, since it may have been written in any order,
// and appends its checksums. On the way it sums the spans, of which those that are
// not empty ascend.
func (b *Builder) writeTable(out *os.File, spans []summedSpan) (fileSize int64, err error) {
	end := alignUp(b.end, blocksum.SumSize)
	table := Span{Offset: uint64(end), Size: uint64(blocksum.Count(end, blockSize)) * blocksum.SumSize}
	if err := out.Truncate(end); err != nil {
		return 0, err
	}
	w, tableHash := writerAt(out, table), xxh3.New()
	hasher := spanHasher{spans: spans, hash: xxh3.New()}
	buf := make([]byte, min(end, readSize))
	var sums []byte
	for at := int64(0); at < end; at += int64(len(buf)) {
		chunk := buf[:min(int64(len(buf)), end-at)]
		if _, err := out.ReadAt(chunk, at); err != nil {
			return 0, err
		}
		hasher.feed(chunk, uint64(at))
		sums = blocksum.Append(sums[:0], chunk, int(min(max(b.bodyOffset-at, 0), readSize)), blockSize)
		if _, err := io.MultiWriter(w, tableHash).Write(sums); err != nil {
			return 0, err
		}
	}
	b.index.TableOffset.Value, b.index.TableChecksum.Value = table.Offset, tableHash.Sum64()
	return end + int64(table.Size), nil
}

func (b *Builder) writeHead(out *os.File, fileSize int64) error {
	index, err := wire.Marshal(&b.index)
	if err != nil {
		return err
	}
	head, err := appendHeader(nil, index, b.version, fileSize)
	if err == nil {
		_, err = out.WriteAt(append(head, index...), 0)
	}
	return err
}

// spanHasher sums spans of a file that it is fed from start to end.
type spanHasher struct {
	spans []summedSpan
	hash  *xxh3.Hasher
}

func (h *spanHasher) feed(chunk []byte, at uint64) {
	end := at + uint64(len(chunk))
	for len(h.spans) > 0 {
		s := h.spans[0]
		if from, to := max(s.Offset, at), min(s.Offset+s.Size, end); from < to {
			_, _ = h.hash.Write(chunk[from-at : to-at]) // never fails
		}
		if s.Offset+s.Size > end {
			return
		}
		*s.sum = h.hash.Sum128().Bytes()
		h.hash.Reset()
		h.spans = h.spans[1:]
	}
}
