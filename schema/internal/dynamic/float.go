package dynamic

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

const nanPrefix = "NaN:0x"

// float is a floating-point value as its bits, so that a NaN keeps its payload.
type float struct {
	kind descriptor.TypeKind
	bits uint64
}

// quietNaNs holds the bits that a plain "NaN" stands for.
var quietNaNs = [256]uint64{
	descriptor.TypeKindFloat16: 0x7E00, descriptor.TypeKindBfloat16: 0x7FC0,
	descriptor.TypeKindFloat32: 0x7FC0 << 16, descriptor.TypeKindFloat64: 0x7FF8 << 48,
}

func floatOf(v any) (float, bool) {
	switch v := v.(type) {
	case wire.Float16:
		return float{descriptor.TypeKindFloat16, uint64(v)}, true
	case wire.BFloat16:
		return float{descriptor.TypeKindBfloat16, uint64(v)}, true
	case float32:
		return float{descriptor.TypeKindFloat32, uint64(math.Float32bits(v))}, true
	case float64:
		return float{descriptor.TypeKindFloat64, math.Float64bits(v)}, true
	}
	return float{}, false
}

func (f float) value() float64 {
	switch f.kind {
	case descriptor.TypeKindFloat16:
		return float64(wire.Float16(f.bits).Float32())
	case descriptor.TypeKindBfloat16:
		return float64(wire.BFloat16(f.bits).Float32())
	case descriptor.TypeKindFloat32:
		return float64(math.Float32frombits(uint32(f.bits)))
	}
	return math.Float64frombits(f.bits)
}

// narrow rounds x once, to nearest even.
func narrow(x float64, kind descriptor.TypeKind) float {
	switch {
	case math.IsNaN(x):
		return float{kind, quietNaNs[kind]}
	case kind == descriptor.TypeKindFloat64:
		return float{kind, math.Float64bits(x)}
	case kind == descriptor.TypeKindFloat32:
		return float{kind, uint64(math.Float32bits(float32(x)))}
	}
	// Rounding to odd on the way keeps an inexact value from looking like a tie.
	odd := model.RoundToOdd(x)
	if kind == descriptor.TypeKindFloat16 {
		return float{kind, uint64(wire.NewFloat16(odd))}
	}
	return float{kind, uint64(wire.NewBFloat16(odd))}
}

func (f float) appendJSON(b []byte) []byte {
	x := f.value()
	switch {
	case f.bits == quietNaNs[f.kind]:
		return append(b, `"NaN"`...)
	case math.IsNaN(x):
		return fmt.Appendf(b, `"%s%x"`, nanPrefix, f.bits)
	case math.IsInf(x, 1):
		return append(b, `"Infinity"`...)
	case math.IsInf(x, -1):
		return append(b, `"-Infinity"`...)
	}
	format, start := byte('f'), len(b)
	if size := math.Abs(x); size != 0 && (size < 1e-6 || size >= 1e15) {
		format = 'e'
	}
	b = strconv.AppendFloat(b, x, format, -1, max(8*model.Size(f.kind), 32))
	if !bytes.ContainsAny(b[start:], ".e") { // a reader that takes "-0" for an integer loses the sign
		b = append(b, ".0"...)
	}
	return b
}

// toFloat converts a Go number, or a float's JSON, to a type.
func toFloat(v any, kind descriptor.TypeKind) (float, error) {
	var x float64
	f, isFloat := floatOf(v)
	r := reflect.ValueOf(v)
	switch number, isNumber := v.(json.Number); {
	case isFloat && f.kind == kind:
		return f, nil
	case isFloat:
		x = f.value()
	case isNumber:
		size := 64
		if kind == descriptor.TypeKindFloat32 {
			size = 32
		}
		var err error
		if x, err = strconv.ParseFloat(string(number), size); err != nil {
			return f, misfit(v, kind)
		}
	case r.Kind() == reflect.String:
		return namedFloat(r.String(), kind)
	case r.CanInt():
		x = float64(r.Int())
	case r.CanUint():
		x = float64(r.Uint())
	default:
		return f, mismatch("a number", v)
	}
	if f = narrow(x, kind); math.IsInf(f.value(), 0) && !math.IsInf(x, 0) {
		return f, misfit(v, kind)
	}
	return f, nil
}

func namedFloat(s string, kind descriptor.TypeKind) (float, error) {
	switch s {
	case "NaN":
		return narrow(math.NaN(), kind), nil
	case "Infinity":
		return narrow(math.Inf(1), kind), nil
	case "-Infinity":
		return narrow(math.Inf(-1), kind), nil
	}
	digits, marked := strings.CutPrefix(s, nanPrefix)
	bits, err := strconv.ParseUint(digits, 16, 8*model.Size(kind))
	if f := (float{kind, bits}); marked && err == nil && math.IsNaN(f.value()) {
		return f, nil
	}
	return float{}, mismatch(`a number, "Infinity", "-Infinity", "NaN" or "`+nanPrefix+`" with a NaN's bits`, s)
}
