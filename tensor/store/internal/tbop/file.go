package tbop

import (
	"bytes"
	"errors"
	"fmt"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// File is a .tbop file whose header and index have been checked.
type File struct {
	// Index is on the heap, and outlives the file's bytes.
	Index *Index
	// Checker is given to each region. Set it to nil first for no checks.
	Checker *blocksum.Checker

	version    uint32
	in         *source.Reader
	bodyOffset int64
	all        *blocksum.Checker

	tableOnce    sync.Once
	tableDamaged bool
}

// Parse reads the header and the index, and nothing else.
func Parse(in *source.Reader, o format.Options) (*File, error) {
	h, err := readHeader(in, o)
	if err != nil {
		return nil, err
	}
	if size := uint64(in.Size); size < h.FileSize {
		return nil, cutShort(size, h.FileSize)
	} else if size > h.FileSize {
		return nil, &format.CorruptError{Offset: int64(h.FileSize), Size: int64(size - h.FileSize), Part: "past the end of the file", Cause: "stray data"}
	}
	encoded, err := in.Copy(HeaderSize, int64(h.IndexSize))
	if err != nil {
		return nil, err
	}
	x, err := parseIndex(encoded, &h, o)
	if err != nil {
		return nil, err
	}
	f := &File{Index: x, version: h.Version, in: in, bodyOffset: int64(h.bodyOffset())}
	f.all = blocksum.New(in, blocksum.Layout{Start: f.bodyOffset, End: int64(x.TableOffset.Value), BlockSize: int64(x.BlockSize.Value)}, f.blame)
	f.Checker = f.all
	return f, nil
}

func readHeader(in *source.Reader, o format.Options) (Header, error) {
	head, err := in.Head(HeaderSize)
	if err != nil {
		return Header{}, err
	}
	return parseHeader(head, o)
}

// checkPart compares the checksum of the bytes from one offset up to another.
func (f *File) checkPart(from, to int64, want uint64, part string) error {
	var hash xxh3.Hasher
	err := f.in.CopyTo(&hash, from, to-from)
	if err == nil && hash.Sum64() != want {
		return mismatch(from, to-from, part)
	}
	return err
}

func (f *File) checkTable() error {
	return f.checkPart(f.all.End, f.in.Size, f.Index.TableChecksum.Value, "the checksum table")
}

// blame tells whether a block or its checksum is at fault.
func (f *File) blame(block, offset, size int64) error {
	part := f.Index.describe(uint64(offset), uint64(size))
	f.tableOnce.Do(func() { f.tableDamaged = errors.Is(f.checkTable(), format.ErrCorrupt) })
	if f.tableDamaged {
		return mismatch(f.all.End+block*blocksum.SumSize, blocksum.SumSize, "the checksum table, at the entry for "+part)
	}
	return mismatch(offset, size, part)
}

// CheckAll checks the header, the index and every block, as they are now. Visit is as for
// [blocksum.Checker.All].
func (f *File) CheckAll(visit func(piece []byte, offset int64)) error {
	h, err := readHeader(f.in, format.Options{MaxHeader: f.bodyOffset})
	if err != nil {
		return err
	}
	if err := f.checkPart(HeaderSize, f.bodyOffset, h.IndexChecksum, "the index"); err != nil {
		return err
	}
	if err := f.all.All(visit); err != nil {
		return err
	}
	return f.checkTable()
}

// CheckDigest compares the stored digest with that of the content.
func (f *File) CheckDigest(content [digestSize]byte) error {
	if !bytes.Equal(content[:], f.Index.Digest) {
		return &format.CorruptError{Offset: HeaderSize, Size: f.bodyOffset - HeaderSize, Part: "the index", Cause: "the digest of other content"}
	}
	return nil
}

// Region returns a span of the index.
func (f *File) Region(s Span) blocksum.Region {
	r := blocksum.Span(f.in, int64(s.Offset), int64(s.Size))
	r.Checker = f.Checker
	return r
}

// Tensor describes an entry's tensor. The caller checks its size.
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
	return tensor.Tensor{Name: e.Name, DType: dtype, Shape: append(tensor.Shape{}, e.Shape...)}, nil
}

// KeyCount returns how many of a tensor's rows have keys.
func (f *File) KeyCount(e *KeysEntry, rows uint64) uint64 {
	if f.version < versionTables {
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
	if keyindex.Kind(e.Kind) == keyindex.Int64 && f.version < versionTables {
		return nil, fmt.Errorf("%w: keys of unknown kind %d in format version %d", errors.ErrUnsupported, e.Kind, f.version)
	}
	x := &keyindex.Index{
		Kind: keyindex.Kind(e.Kind), Count: count, Seed: e.Seed,
		Column: f.Region(e.Column), Offsets: f.Region(e.Offsets), Slots: f.Region(e.Slots),
	}
	return x, x.Validate()
}
