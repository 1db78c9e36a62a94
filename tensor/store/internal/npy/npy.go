// Package npy reads numpy's .npy and .npz files, and lays out new .npy files.
//
// An npy file is a magic number, a version, the header's length (two bytes in
// version 1, four in 2 and 3), the header as a Python dict, and the elements.
// An npz file is a zip archive of them.
package npy

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/recode"
)

const magic = "\x93NUMPY"

// An array is what a header says.
type array struct {
	format.Extent
	swap, reorder bool // what the elements need to be little-endian and row-major
}

// Detect reports whether data starts as an npy file does.
func Detect(data []byte) bool { return bytes.HasPrefix(data, []byte(magic)) }

// Read parses a file that [Detect] accepts.
func Read(in *source.Reader, o format.Options) (*format.Contents, error) {
	a, err := readArray(in, 0, in.Size, o, recode.NewBudget(o))
	if err != nil {
		return nil, err
	}
	a.Name = o.Name
	c, end := &format.Contents{Tensors: []format.Extent{a.Extent}}, a.Offset+a.Size
	rest, err := in.View(end, min(in.Size-end, int64(len(magic))))
	if Detect(rest) {
		c.Warnings = []string{"left out the further arrays that were saved after the first"}
	} else if len(rest) > 0 {
		c.Warnings = []string{fmt.Sprintf("left out %d bytes that follow the array", in.Size-end)}
	}
	return c, err
}

// readArray reads the npy file that lies in a range of in. It reads the elements
// only if they must be decoded.
func readArray(in *source.Reader, offset, size int64, o format.Options, budget *recode.Budget) (*array, error) {
	a, err := readHeader(io.NewSectionReader(in, offset, size), size, o)
	if err != nil {
		return nil, err
	}
	if a.Offset += offset; !a.swap && !a.reorder {
		return a, nil
	}
	raw, err := budget.View(in, a.Offset, a.Size)
	if err != nil {
		return nil, err
	}
	return a, a.decode(raw, in.Lent == nil, budget)
}

// readHeader reads up to the elements of a file of total bytes, and checks that
// they fit in the rest.
func readHeader(r io.Reader, total int64, o format.Options) (*array, error) {
	h, start, err := readDict(r, total, o)
	if err != nil {
		return nil, err
	}
	a := &array{Extent: format.Extent{Tensor: tensor.Tensor{Shape: h.shape}, Offset: start}}
	if a.DType, a.swap, err = parseDescr(h.descr, o.VoidDTypes); err != nil {
		return nil, err
	}
	if a.Size, err = a.DType.Size(a.Shape); err != nil {
		return nil, err
	}
	if a.Size > total-start {
		return nil, fmt.Errorf("cut short: %v of shape %v takes %d bytes, and %d follow the header", a.DType, a.Shape, a.Size, total-start)
	}
	a.swap, a.reorder = a.swap && recode.WordSize(a.DType) > 1, h.fortran && recode.OrderMatters(a.Shape)
	return a, nil
}

// readDict returns what the header says, and the offset of what follows it.
func readDict(r io.Reader, total int64, o format.Options) (h header, end int64, err error) {
	text, end, err := headerText(r, total, o)
	if (errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)) && !source.Failed(err) {
		return h, 0, errors.New("cut short in the npy header")
	}
	if err == nil {
		h, err = parseDict(text)
	}
	return h, end, err
}

// headerText returns the header's dict, and the offset of what follows it.
func headerText(r io.Reader, total int64, o format.Options) (text string, end int64, err error) {
	var prefix [12]byte
	if _, err := io.ReadFull(r, prefix[:10]); err != nil {
		return "", 0, err
	}
	switch major, minor := prefix[6], prefix[7]; {
	case !Detect(prefix[:]):
		return "", 0, fmt.Errorf("not npy: it starts with %q", prefix[:10])
	case major < 1 || major > 3 || minor != 0:
		return "", 0, fmt.Errorf("npy version %d.%d is not one of 1.0, 2.0 and 3.0", major, minor)
	case major == 1:
		end = 10
	default:
		if _, err := io.ReadFull(r, prefix[10:]); err != nil {
			return "", 0, err
		}
		end = 12
	}
	size := int64(binary.LittleEndian.Uint32(prefix[8:]))
	if size > total-end {
		return "", 0, io.ErrUnexpectedEOF
	}
	if err := o.CheckHeader(uint64(size)); err != nil {
		return "", 0, err
	}
	dict, err := io.ReadAll(io.LimitReader(r, size))
	if err == nil && int64(len(dict)) < size {
		err = io.ErrUnexpectedEOF
	}
	return string(dict), end + size, err
}

// decode sets a.Data to the elements in raw, little-endian and row-major. It
// copies them only if they are not so already. Owned says that raw may be changed.
func (a *array) decode(raw []byte, owned bool, budget *recode.Budget) (err error) {
	a.Data = raw
	if a.reorder || a.swap && !owned {
		if a.Data, err = budget.Alloc(a.Size); err != nil {
			return err
		}
	}
	if a.reorder {
		recode.ToRowMajor(a.Data, raw, a.DType, a.Shape)
		raw = a.Data
	}
	if a.swap {
		recode.Swap(a.Data, raw, recode.WordSize(a.DType))
	}
	return nil
}
