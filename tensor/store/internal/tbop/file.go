package tbop

import (
	"bytes"
	"errors"
	"fmt"
	"sync"

	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/digest"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// File is a .tbop file in memory, whose header and index have been checked.
type File struct {
	// Index is on the heap, and outlives the file's bytes.
	Index *Index
	// Checker is given to each region. Set it to nil first for no checks.
	Checker *blocksum.Checker

	version    uint32
	data       []byte
	bodyOffset int64
	all        *blocksum.Checker

	tableOnce  sync.Once
	tableSound bool
}

// Parse reads the header and the index, and nothing else.
func Parse(data []byte, o format.Options) (*File, error) {
	h, err := parseHeader(data, o)
	if err != nil {
		return nil, err
	}
	if size := uint64(len(data)); size < h.FileSize {
		return nil, cutShort(size, h.FileSize)
	} else if size > h.FileSize {
		return nil, &format.CorruptError{Offset: int64(h.FileSize), Size: int64(size - h.FileSize), Part: "past the end of the file", Cause: "stray data"}
	}
	vm.Prefault(data[HeaderSize:h.bodyOffset()])
	x, err := parseIndex(bytes.Clone(data[HeaderSize:h.bodyOffset()]), &h, o)
	if err != nil {
		return nil, err
	}
	f := &File{Index: x, version: h.Version, data: data, bodyOffset: int64(h.bodyOffset())}
	f.all = blocksum.New(data[:x.TableOffset.Value], int(f.bodyOffset), f.table(), int(x.BlockSize.Value), f.blame)
	f.Checker = f.all
	return f, nil
}

func (f *File) table() []byte { return f.data[f.Index.TableOffset.Value:] }

// blame tells whether a block or its checksum is at fault.
func (f *File) blame(block, offset, size int) error {
	part := f.Index.describe(uint64(offset), uint64(size))
	f.tableOnce.Do(func() { f.tableSound = digest.Hash(f.table()) == f.Index.TableChecksum.Value })
	if f.tableSound {
		return mismatch(int64(offset), int64(size), part)
	}
	entry := int64(f.Index.TableOffset.Value) + int64(block)*blocksum.SumSize
	return mismatch(entry, blocksum.SumSize, "the checksum table, at the entry for "+part)
}

// CheckAll checks the header, the index and every block, as they are now.
func (f *File) CheckAll() error {
	h, err := parseHeader(f.data, format.Options{MaxHeader: f.bodyOffset})
	if err != nil {
		return err
	}
	if digest.Hash(f.data[HeaderSize:f.bodyOffset]) != h.IndexChecksum {
		return mismatch(HeaderSize, f.bodyOffset-HeaderSize, "the index")
	}
	if err := f.all.All(); err != nil {
		return err
	}
	if table := f.table(); digest.Hash(table) != f.Index.TableChecksum.Value {
		return mismatch(int64(f.Index.TableOffset.Value), int64(len(table)), "the checksum table")
	}
	return nil
}

// CheckDigest compares the stored digest with that of the content.
func (f *File) CheckDigest(content [digestSize]byte) error {
	if !bytes.Equal(content[:], f.Index.Digest) {
		return &format.CorruptError{Offset: HeaderSize, Size: f.bodyOffset - HeaderSize, Part: "the index", Cause: "the digest of other content"}
	}
	return nil
}

// Region returns a span of the index. The offset of an empty one means nothing.
func (f *File) Region(s Span) blocksum.Region {
	if s.Size == 0 {
		s.Offset = 0
	}
	end := s.Offset + s.Size
	return blocksum.Region{Data: f.data[s.Offset:end:end], Offset: int(s.Offset), Checker: f.Checker}
}

// Tensor returns an entry's tensor. The caller checks its size.
func (f *File) Tensor(e *TensorEntry) (tensor.Tensor, error) {
	dtype, err := tensor.ParseDType(e.Dtype)
	if err != nil || dtype.String() != e.Dtype {
		err = fmt.Errorf("%w: unknown dtype %.40q, perhaps of a later release", errors.ErrUnsupported, e.Dtype)
	} else if len(e.Shape) > format.MaxRank {
		err = fmt.Errorf("%w: more than %d dimensions", tensor.ErrShape, format.MaxRank)
	}
	if err != nil {
		return tensor.Tensor{}, fmt.Errorf("tensor %q: %w", e.Name, err)
	}
	return tensor.Tensor{Name: e.Name, DType: dtype, Shape: append(tensor.Shape{}, e.Shape...), Data: f.Region(e.Data).Data}, nil
}

// KeyCount returns how many of a tensor's rows have keys.
func (f *File) KeyCount(e *KeysEntry, rows uint64) uint64 {
	if f.version < versionPadded {
		return rows
	}
	if width := uint64(keyindex.Kind(e.Kind).Width()); width > 0 {
		return e.Column.Size / width
	}
	return e.Offsets.Size / offsetSize
}

// Keys returns an entry's index of count keys, or nil if it has none.
func (f *File) Keys(e *KeysEntry, count uint64) (*keyindex.Index, error) {
	if keyindex.Kind(e.Kind) == keyindex.None {
		return nil, nil
	}
	x := &keyindex.Index{
		Kind: keyindex.Kind(e.Kind), Count: count, Seed: e.Seed,
		Column: f.Region(e.Column), Offsets: f.Region(e.Offsets), Slots: f.Region(e.Slots),
	}
	return x, x.Validate()
}
