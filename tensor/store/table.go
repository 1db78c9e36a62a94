package store

import (
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// prefetchBytes is how much of a batch is asked for at once: what fits in the
// first-level cache.
const prefetchBytes = 32 << 10

// Table reads parts of one tensor, checking their checksums first. Its rows are
// the slices along the first dimension. It is safe for concurrent use, and its
// lookups do not allocate. Views are read-only, and valid until the file is closed.
//
// A null is never read as a value: a call that meets one gives an error that matches
// [ErrNull]. [LookupColumns] and [GatherColumns] report nulls instead.
type Table struct {
	seamHandle
	file    *File
	tensor  tensor.Tensor // its Data is that of data
	data    blocksum.Region
	decoded bool // the bytes are on the heap, and not in the file as they are
	rowSize int64
	rowErr  error // why the tensor has no whole rows
	keys    *Keys
	group   int           // see Info.KeyGroup
	nulls   *Table        // the null bitmap, if there is one
	stored  *Table        // the table without that bitmap
	joined  *joinedColumn // nil unless the rows lie in several files
}

func newTable(f *File, t tensor.Tensor, data blocksum.Region) *Table {
	t.Data = data.Data
	table := &Table{file: f, tensor: t, data: data}
	table.seamHandle = storeseam.NewHandle[*Table](tableSeam{table})
	table.rowSize, table.rowErr = t.RowSize(t.DType)
	return table
}

func (t *Table) setKeys(index *keyindex.Index) error {
	if t.rowErr != nil {
		return fmt.Errorf("keys for a tensor without rows: %w", t.rowErr)
	}
	if index.Count > uint64(t.Rows()) {
		return fmt.Errorf("tensor %q has %d keys for %d rows", t.tensor.Name, index.Count, t.Rows())
	}
	t.keys = &Keys{file: t.file, index: index}
	return nil
}

// Info describes the tensor. The result is the caller's, and outlives the file.
func (t *Table) Info() Info {
	return Info{
		Name: t.tensor.Name, DType: t.tensor.DType, Shape: slices.Clone(t.tensor.Shape),
		Keys: t.keys.Kind(), KeyGroup: t.group, Nulls: t.nulls != nil,
	}
}

// Rows returns the number of rows, which is 0 for a scalar.
func (t *Table) Rows() int64 { return t.tensor.Rows() }

// RowSize returns the bytes that a row takes as dtype d.
func (t *Table) RowSize(d tensor.DType) (int64, error) { return t.tensor.RowSize(d) }

// Keys returns the rows' keys, or nil if they have none. The columns of a table
// return the same.
func (t *Table) Keys() *Keys { return t.keys }

// Location returns the file and offset at which the tensor's bytes lie, if they
// lie in a file as they are. What is read through it is not checked against any
// checksum. The descriptor is read-only and belongs to the [File]: do not close
// it, or use it after that is closed.
func (t *Table) Location() (file *os.File, offset int64, ok bool) {
	m := t.data.In.Mapping
	if t.decoded || m == nil || m.File() == nil {
		return nil, 0, false
	}
	return m.File(), t.data.Offset, true
}

// Bytes returns size bytes from offset in the tensor, as a read-only view that
// is valid until the file is closed.
func (t *Table) Bytes(offset, size int64) (b []byte, err error) {
	if err := t.checkRange(offset, size); err != nil {
		return nil, err
	}
	err = t.file.read(func() error {
		if err := t.refuseNullsIn(offset, size); err != nil {
			return err
		}
		b, err = t.data.View(offset, size)
		return err
	})
	if err != nil {
		return nil, err
	}
	return b, nil
}

func (t *Table) checkRange(offset, size int64) error {
	if offset < 0 || size < 0 || size > t.data.Size-offset {
		return inFile(t.file.name, errBytesRange(t.tensor.Name, offset, size, t.data.Size))
	}
	return nil
}

func errBytesRange(name string, offset, size, total int64) error {
	return fmt.Errorf("%w: %d bytes at offset %d of %q, which has %d", tensor.ErrRange, size, offset, name, total)
}

// Row returns a row as a tensor of one dimension fewer. Its Data is a view, valid
// until the file is closed. That and its Shape are shared: change neither.
func (t *Table) Row(row int64) (r tensor.Tensor, err error) {
	err = t.file.read(func() error {
		r, err = t.row(row)
		return err
	})
	return r, err
}

func (t *Table) row(row int64) (tensor.Tensor, error) {
	if t.rowErr != nil {
		return tensor.Tensor{}, t.rowErr
	}
	if row < 0 || row >= t.Rows() {
		return tensor.Tensor{}, t.errRowRange(row)
	}
	if t.nulls != nil {
		if err := t.readNulls(nil, []int64{row}); err != nil {
			return tensor.Tensor{}, err
		}
	}
	if t.joined != nil {
		return t.joinedRow(row)
	}
	data, err := t.data.View(row*t.rowSize, t.rowSize)
	if err != nil {
		return tensor.Tensor{}, err
	}
	r := t.tensor
	r.Shape, r.Data = r.Shape[1:], data
	return r, nil
}

func (t *Table) errRowRange(row int64) error {
	return fmt.Errorf("%w: row %d of %q, which has %d", tensor.ErrRange, row, t.tensor.Name, t.Rows())
}

// Gather writes the given rows to the start of dst, one after another, as dtype
// to, which is the tensor's own for no conversion. It follows the rules of
// [tensor.Gather].
func (t *Table) Gather(dst []byte, to tensor.DType, rows []int64) error {
	return t.file.read(func() error {
		if err := t.readNulls(nil, rows); err != nil {
			return err
		}
		return t.gather(dst, to, rows)
	})
}

func (t *Table) gather(dst []byte, to tensor.DType, rows []int64) error {
	if t.rowErr != nil {
		return t.rowErr
	}
	if i := asm.CheckRows(rows, t.Rows()); i >= 0 {
		return t.errRowRange(rows[i])
	}
	if t.joined != nil {
		return t.gatherJoinedColumn(dst, to, rows)
	}
	if !t.data.Lent() {
		return t.fetchRows(dst, to, rows)
	}
	size := int(t.rowSize)
	vm.PrefaultRows(t.data.Data, size, rows)
	// Asking for many rows in one burst overlaps more page walks than the few at
	// a time of tensor.Gather, and the checks run while they arrive.
	asm.PrefetchRows(t.data.Data, size, rows[:min(len(rows), prefetchBytes/max(size, 64))])
	if err := t.data.CheckEach(cast.Unsigned(rows), size, size); err != nil {
		return err
	}
	return tensor.Gather(dst, to, t.tensor, rows)
}

// outputSize returns the size of a row as dtype to, if dst has room for n of them.
func (t *Table) outputSize(dst []byte, to tensor.DType, n int) (int, error) {
	if err := tensor.CheckConvert(to, t.tensor.DType); err != nil {
		return 0, err
	}
	size, err := t.RowSize(to)
	if err == nil && size > 0 && int64(len(dst))/size < int64(n) {
		err = fmt.Errorf("%w: %d bytes for %d rows of %d", io.ErrShortBuffer, len(dst), n, size)
	}
	return int(size), err
}
