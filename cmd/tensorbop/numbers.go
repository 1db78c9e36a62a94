package main

import (
	"encoding/binary"
	"fmt"
	"math"
	"strconv"

	"github.com/tensorbop/tensorbop/tensor"
)

// A speller appends the number that starts a slice of little-endian elements.
type speller func(text, element []byte) []byte

// spellable returns data in a form that can be spelled one number at a time,
// the bytes that a number takes there, and the speller. A complex element is
// two numbers. JSON gets every digit, since its readers parse to 64 bits.
func spellable(d tensor.DType, data []byte, asJSON bool) ([]byte, int, speller, error) {
	_, size := d.Block()
	switch d {
	case tensor.Bool, tensor.U8, tensor.U16, tensor.U32, tensor.U64:
		return data, size, func(text, e []byte) []byte { return strconv.AppendUint(text, unsigned(e), 10) }, nil
	case tensor.I8, tensor.I16, tensor.I32, tensor.I64:
		shift := 64 - 8*size
		return data, size, func(text, e []byte) []byte {
			return strconv.AppendInt(text, int64(unsigned(e))<<shift>>shift, 10)
		}, nil
	case tensor.C64:
		return spellable(tensor.F32, data, asJSON)
	case tensor.C128:
		return spellable(tensor.F64, data, asJSON)
	}
	if !d.IsFloat() {
		return nil, 0, nil, fmt.Errorf("printing %v as numbers is unsupported: that dtype is only carried", d)
	}
	wide := make([]byte, len(data)/size*8)
	if err := tensor.Convert(wide, tensor.F64, data, d); err != nil {
		return nil, 0, nil, err
	}
	bits := 32
	if asJSON || d == tensor.F64 {
		bits = 64
	}
	return wide, 8, func(text, e []byte) []byte {
		return appendFloat(text, math.Float64frombits(unsigned(e)), bits, asJSON)
	}, nil
}

func unsigned(element []byte) uint64 {
	var word [8]byte
	copy(word[:], element)
	return binary.LittleEndian.Uint64(word[:])
}

// appendFloat spells the values that JSON has no number for as strings.
func appendFloat(text []byte, v float64, bits int, asJSON bool) []byte {
	switch {
	case asJSON && math.IsNaN(v):
		return append(text, `"NaN"`...)
	case asJSON && math.IsInf(v, 1):
		return append(text, `"Infinity"`...)
	case asJSON && math.IsInf(v, -1):
		return append(text, `"-Infinity"`...)
	}
	return strconv.AppendFloat(text, v, 'g', -1, bits)
}
