package npy

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/tensor"
)

// codes gives numpy's name, after the byte order, of each dtype that it has.
var codes = map[tensor.DType]string{
	tensor.Bool: "b1",
	tensor.U8:   "u1", tensor.U16: "u2", tensor.U32: "u4", tensor.U64: "u8",
	tensor.I8: "i1", tensor.I16: "i2", tensor.I32: "i4", tensor.I64: "i8",
	tensor.F16: "f2", tensor.F32: "f4", tensor.F64: "f8",
	tensor.C64: "c8", tensor.C128: "c16",
}

// notTensor is the error for a sound array of something other than numbers.
type notTensor string

func (e notTensor) Error() string { return string(e) }

func (notTensor) Unwrap() error { return errors.ErrUnsupported }

// parseDescr reads a dtype such as "<f4". Voids are those given to untyped bytes.
func parseDescr(descr string, voids []tensor.DType) (d tensor.DType, bigEndian bool, err error) {
	code := strings.TrimLeft(descr, "<>|=")
	if code == "" || len(descr)-len(code) > 1 {
		return 0, false, fmt.Errorf("bad npy header: %.40q is not a dtype", descr)
	}
	d, err = parseCode(code, voids)
	return d, descr[0] == '>', err
}

func parseCode(code string, voids []tensor.DType) (tensor.DType, error) {
	for d, known := range codes {
		if code == known {
			return d, nil
		}
	}
	var holds string
	switch kind := code[0]; {
	case code == "?":
		return tensor.Bool, nil
	case code == "f1": // how numpy saves the float8_e5m2 of ml_dtypes
		return tensor.F8E5M2, nil
	case kind == 'V':
		return parseVoid(code, voids)
	case kind == 'O':
		return 0, notTensor("an object array is a Python pickle, which cannot be read safely: save it with a numeric dtype")
	case kind == 'S', kind == 'a', kind == 'U':
		holds = "strings"
	case kind == 'M', kind == 'm':
		holds = "dates or durations"
	case code == "c4": // the complex32 of ml_dtypes
		holds = "complex numbers of 16-bit floats"
	case code == "f12", code == "f16", code == "c24", code == "c32":
		holds = "long doubles, whose layout depends on the CPU"
	default:
		return 0, fmt.Errorf("bad npy header: unknown dtype %.40q", code)
	}
	return 0, notTensor(fmt.Sprintf("dtype %.40q holds %s, which no tensor does", code, holds))
}

func parseVoid(code string, voids []tensor.DType) (tensor.DType, error) {
	size, err := strconv.Atoi(code[1:])
	if err != nil || size < 1 {
		return 0, fmt.Errorf("bad npy header: unknown dtype %.40q", code)
	}
	for _, d := range voids {
		if _, bytes := d.Block(); bytes == size {
			return d, nil
		}
	}
	if size > 2 {
		return 0, notTensor(fmt.Sprintf("dtype %q is a void type: untyped items of %d bytes", code, size))
	}
	usual := map[int]string{1: "the 8-bit floats", 2: "bfloat16"}[size]
	if len(voids) > 0 {
		return 0, fmt.Errorf("dtype %q is a %d-byte void type, as numpy saves %s, and so cannot be %v: name a dtype of that size too with store.WithVoidDType", code, size, usual, voids[0])
	}
	return 0, fmt.Errorf("dtype %q is a %d-byte void type, which is how numpy saves %s: name the real dtype with store.WithVoidDType", code, size, usual)
}
