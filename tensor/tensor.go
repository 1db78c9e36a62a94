package tensor

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/internal/vm"
)

// A Tensor is a value that describes bytes owned by someone else. Copies of it
// share Shape and Data. It is safe for concurrent use while nobody writes those.
type Tensor struct {
	Name  string
	DType DType
	Shape Shape
	// Data holds the elements, little-endian and row-major, at any alignment.
	// It lives as long as the file, message or slice that it came from.
	Data []byte
}

// Validate reports whether Data has exactly the size that DType and Shape imply.
func (t Tensor) Validate() error {
	size, err := t.DType.Size(t.Shape)
	if err != nil {
		return t.named(err)
	}
	if size != int64(len(t.Data)) {
		return t.named(fail(ErrShape, "shape %s of %v takes %d bytes, but the data has %d", t.Shape.brief(), t.DType, size, len(t.Data)))
	}
	return nil
}

// Clone returns a copy of t that shares no memory with it.
func (t Tensor) Clone() Tensor {
	vm.Prefault(t.Data)
	return Tensor{strings.Clone(t.Name), t.DType, slices.Clone(t.Shape), bytes.Clone(t.Data)}
}

// String describes t without its elements, as in "embed.weight F32[8, 4]".
func (t Tensor) String() string {
	return strings.TrimPrefix(fmt.Sprintf("%s %v%v", t.Name, t.DType, t.Shape), " ")
}

// Rows returns the first dimension, or 0 for a scalar.
func (t Tensor) Rows() int64 {
	if len(t.Shape) == 0 {
		return 0
	}
	return t.Shape[0]
}

// RowSize returns the bytes that one row of t takes as dtype d: pass t.DType for
// the row as it is stored. It does not look at Data. It fails for a scalar, and
// if a row would split a byte or a quantized block.
func (t Tensor) RowSize(d DType) (int64, error) {
	if len(t.Shape) == 0 {
		return 0, t.named(fail(ErrShape, "a scalar has no rows"))
	}
	if block, _ := d.Block(); block > 1 {
		if n, err := t.Shape[1:].Elements(); err == nil && n%int64(block) != 0 {
			return 0, t.named(fail(ErrShape, "a row of shape %s splits %v's blocks of %d elements", t.Shape.brief(), d, block))
		}
	}
	size, err := d.Size(t.Shape[1:])
	if err != nil {
		return 0, t.named(err)
	}
	return size, nil
}

// Row returns row i, which has one dimension fewer than t and shares its Shape and
// Data, so it lives as long as they do. It does not allocate.
func (t Tensor) Row(i int64) (Tensor, error) {
	if err := t.Validate(); err != nil {
		return Tensor{}, err
	}
	size, err := t.RowSize(t.DType)
	if err != nil {
		return Tensor{}, err
	}
	if i < 0 || i >= t.Shape[0] {
		return Tensor{}, t.named(fail(ErrRange, "row %d is outside its %d rows", i, t.Shape[0]))
	}
	end := (i + 1) * size
	t.Shape, t.Data = slices.Clip(t.Shape[1:]), t.Data[i*size:end:end]
	return t, nil
}

// Slice returns the rows from start up to but not including stop. They share
// t's Data and live as long as that does; only the new shape is allocated.
func (t Tensor) Slice(start, stop int64) (Tensor, error) {
	if err := t.Validate(); err != nil {
		return Tensor{}, err
	}
	runs, err := SliceRuns(t.DType, t.Shape, 0, start, stop)
	if err != nil {
		return Tensor{}, t.named(err)
	}
	end := runs.Offset + runs.Size()
	t.Shape, t.Data = t.Shape.With(0, stop-start), t.Data[runs.Offset:end:end]
	return t, nil
}
