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

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/recode"
)

const magic = "\x93NUMPY"

// An array is what a header says.
type array struct {
	tensor.Tensor
	bigEndian, fortran bool
	start, size        int64 // of the elements
}

// Detect reports whether data starts as an npy file does.
func Detect(data []byte) bool { return bytes.HasPrefix(data, []byte(magic)) }

// Read parses a file that [Detect] accepts.
func Read(data []byte, o format.Options) (*format.Contents, error) {
	a, err := readHeader(bytes.NewReader(data), int64(len(data)), o)
	if err != nil {
		return nil, err
	}
	a.Name = o.Name
	if err := a.adopt(data[a.start:][:a.size:a.size], false, recode.NewBudget(o)); err != nil {
		return nil, err
	}
	c := &format.Contents{Tensors: []tensor.Tensor{a.Tensor}}
	if rest := data[a.start+a.size:]; Detect(rest) {
		c.Warnings = []string{"left out the further arrays that were saved after the first"}
	} else if len(rest) > 0 {
		c.Warnings = []string{fmt.Sprintf("left out %d bytes that follow the array", len(rest))}
	}
	return c, nil
}

// readHeader reads up to the elements of a file of total bytes, and checks that
// they fit in the rest.
func readHeader(r io.Reader, total int64, o format.Options) (*array, error) {
	h, start, err := readDict(r, total, o)
	if err != nil {
		return nil, err
	}
	a := &array{Tensor: tensor.Tensor{Shape: h.shape}, fortran: h.fortran, start: start}
	if a.DType, a.bigEndian, err = parseDescr(h.descr, o.VoidDTypes); err != nil {
		return nil, err
	}
	if a.size, err = a.DType.Size(a.Shape); err != nil {
		return nil, err
	}
	if a.size > total-start {
		return nil, fmt.Errorf("cut short: %v of shape %v takes %d bytes, and %d follow the header", a.DType, a.Shape, a.size, total-start)
	}
	return a, nil
}

// readDict returns what the header says, and the offset of what follows it.
func readDict(r io.Reader, total int64, o format.Options) (h header, end int64, err error) {
	text, end, err := headerText(r, total, o)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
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

// adopt sets a.Data to the elements in raw, little-endian and row-major. It
// copies them only if they are not so already. Owned says that raw may be changed.
func (a *array) adopt(raw []byte, owned bool, budget *recode.Budget) (err error) {
	word := recode.WordSize(a.DType)
	swap, reorder := a.bigEndian && word > 1, a.fortran && recode.OrderMatters(a.Shape)
	a.Data = raw
	if reorder || swap && !owned {
		if a.Data, err = budget.Alloc(a.size); err != nil {
			return err
		}
	}
	if reorder {
		recode.ToRowMajor(a.Data, raw, a.DType, a.Shape)
		raw = a.Data
	}
	if swap {
		recode.Swap(a.Data, raw, word)
	}
	return nil
}
