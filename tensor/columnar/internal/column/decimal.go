package column

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/big"
	"strconv"

	"github.com/tensorbop/tensorbop/tensor"
)

// MaxDecimalSize is the bytes of the widest decimal, which has 76 digits.
const MaxDecimalSize = 32

// DecimalField describes decimals. Those without a fraction become I64, since they
// are often ids, and the others F64.
func DecimalField(precision, scale int32) Field {
	f := Field{Type: fmt.Sprintf("decimal(%d, %d)", precision, scale), Kind: Number, DType: tensor.F64}
	if scale == 0 {
		f.DType = tensor.I64
	}
	return f
}

// PutDecimal stores unscaled / 10^scale in eight bytes, as [DecimalField] says.
func PutDecimal(dst []byte, unscaled int64, scale int32) {
	switch {
	case scale == 0:
		binary.LittleEndian.PutUint64(dst, uint64(unscaled))
	case scale > 0 && scale <= 22 && unscaled > -1<<53 && unscaled < 1<<53: // both are exact, so it is rounded once
		binary.LittleEndian.PutUint64(dst, math.Float64bits(float64(unscaled)/math.Pow10(int(scale))))
	default:
		putDigits(dst, strconv.AppendInt(make([]byte, 0, 32), unscaled, 10), scale)
	}
}

// PutWideDecimal is PutDecimal for a big-endian number in two's complement.
func PutWideDecimal(dst, unscaled []byte, scale int32) error {
	if len(unscaled) == 0 || len(unscaled) > MaxDecimalSize {
		return Malformed("a decimal has %d bytes", len(unscaled))
	}
	small, fits := int64(int8(unscaled[0])), true
	for _, b := range unscaled[1:] {
		fits = fits && small<<8>>8 == small
		small = small<<8 | int64(b)
	}
	if fits {
		PutDecimal(dst, small, scale)
		return nil
	}
	wide := new(big.Int).SetBytes(unscaled)
	if unscaled[0] >= 0x80 {
		wide.Sub(wide, new(big.Int).Lsh(big.NewInt(1), uint(8*len(unscaled))))
	}
	if scale == 0 {
		return fmt.Errorf("%w: the whole number %v does not fit in 64 bits", ErrValue, wide)
	}
	putDigits(dst, wide.Append(make([]byte, 0, 96), 10), scale)
	return nil
}

func putDigits(dst, digits []byte, scale int32) {
	// The text is a number, and one out of range comes back as an infinity.
	value, _ := strconv.ParseFloat(string(strconv.AppendInt(append(digits, 'e'), -int64(scale), 10)), 64)
	binary.LittleEndian.PutUint64(dst, math.Float64bits(value))
}
