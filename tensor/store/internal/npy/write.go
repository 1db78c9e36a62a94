package npy

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

const dataAlign = 64

// Layout returns the header of a file of one tensor, and the offset of its bytes.
func Layout(tensors []format.Declared, metadata map[string]string, o format.Options) (header []byte, offsets []int64, err error) {
	if len(metadata) > 0 {
		return nil, nil, fmt.Errorf("npy holds no metadata: write .safetensors or .tbop: %w", errors.ErrUnsupported)
	}
	if len(tensors) != 1 {
		return nil, nil, fmt.Errorf("npy holds one tensor, not %d: choose one, or write .safetensors or .tbop: %w", len(tensors), errors.ErrUnsupported)
	}
	t := tensors[0]
	elements, size := t.DType.Block()
	if elements != 1 {
		return nil, nil, fmt.Errorf("tensor %q: npy has no type for %v, whose elements are packed (.tbop has): %w", t.Name, t.DType, errors.ErrUnsupported)
	}
	order, code := "<", codes[t.DType]
	if size == 1 {
		order = "|"
	}
	if Untyped(t.DType) {
		code = "V" + strconv.Itoa(size)
	}
	dict := fmt.Sprintf("{'descr': '%s%s', 'fortran_order': False, 'shape': (%s), }", order, code, tuple(t.Shape))
	const prefix = len(magic) + 4
	dict += strings.Repeat(" ", -(prefix+len(dict)+1)&(dataAlign-1)) + "\n"
	// Version 1.0 always does: the longest shape takes under 2 KB.
	header = binary.LittleEndian.AppendUint16([]byte(magic+"\x01\x00"), uint16(len(dict)))
	header = append(header, dict...)
	return header, []int64{int64(len(header))}, o.CheckHeader(uint64(len(dict)))
}

// Untyped reports whether numpy lacks d, so that it is written as a void type.
func Untyped(d tensor.DType) bool { return codes[d] == "" }

func tuple(shape tensor.Shape) string {
	dims := make([]string, len(shape))
	for i, d := range shape {
		dims[i] = strconv.FormatInt(d, 10)
	}
	if len(dims) == 1 {
		return dims[0] + ","
	}
	return strings.Join(dims, ", ")
}
