package tensor

import (
	"math"
	"sync"
)

// A float8Format describes an 8-bit float.
type float8Format struct {
	mantissa, bias int
	largest        uint8 // the code of the largest finite value
	overflow, nan  uint8 // the codes, without a sign, of what is too large and of NaN
	unsignedZero   bool  // the code of negative zero is the only NaN
}

var float8Formats = map[DType]float8Format{
	F8E4M3:     {3, 7, 0x7E, 0x7F, 0x7F, false},
	F8E5M2:     {2, 15, 0x7B, 0x7C, 0x7E, false},
	F8E4M3FNUZ: {3, 8, 0x7F, 0x80, 0x80, true},
	F8E5M2FNUZ: {2, 16, 0x7F, 0x80, 0x80, true},
}

// droppedBits is how many of a float32's last bits matter to an 8-bit float only
// by whether any is set. That leaves five of the mantissa: up to three to keep,
// one to round by, and one to stand for the rest.
const droppedBits = 18

// A float8Table converts by lookup. It is filled on first use.
type float8Table struct {
	once   sync.Once
	wide   [256]float32
	narrow [1 << (32 - droppedBits)]uint8
}

var float8Tables [F8E5M2FNUZ - F8E4M3 + 1]float8Table

func (d DType) float8Table() *float8Table {
	t := &float8Tables[d-F8E4M3]
	t.once.Do(func() {
		f := float8Formats[d]
		for code := range t.wide {
			t.wide[code] = f.decode(uint8(code))
		}
		for i := range t.narrow {
			t.narrow[i] = f.encode(uint32(i) << droppedBits)
		}
	})
	return t
}

func (t *float8Table) widen(dst []float32, src []byte) {
	dst = dst[:len(src)]
	for i, code := range src {
		dst[i] = t.wide[code]
	}
}

func (t *float8Table) round(dst []byte, src []float32) {
	const dropped = 1<<droppedBits - 1
	dst = dst[:len(src)]
	for i, v := range src {
		x := math.Float32bits(v)
		dst[i] = t.narrow[(x|(x&dropped+dropped))>>droppedBits]
	}
}

func (f float8Format) decode(code uint8) float32 {
	sign, magnitude := uint32(code&0x80)<<24, code&0x7F
	switch {
	case magnitude == f.overflow && f.overflow != f.nan:
		return math.Float32frombits(sign | 0x7F800000)
	case magnitude > f.largest, code == 0x80 && f.unsignedZero:
		return math.Float32frombits(sign | 0x7FC00000)
	}
	exponent := max(int(magnitude)>>f.mantissa, 1)
	steps := int(magnitude) - (exponent-1)<<f.mantissa
	v := float32(math.Ldexp(float64(steps), exponent-f.bias-f.mantissa))
	return math.Float32frombits(sign | math.Float32bits(v))
}

// encode rounds the float32 with the bits x to nearest even.
func (f float8Format) encode(x uint32) uint8 {
	sign, magnitude := uint8(x>>24)&0x80, x&0x7FFFFFFF
	if magnitude > 0x7F800000 {
		return sign | f.nan
	}
	exponent := max(int(magnitude>>23)-127+f.bias, 1)
	steps := math.RoundToEven(math.Ldexp(float64(math.Float32frombits(magnitude)), f.bias+f.mantissa-exponent))
	code := steps + float64((exponent-1)<<f.mantissa)
	switch {
	case code > float64(f.largest):
		return sign | f.overflow
	case code == 0 && f.unsignedZero:
		return 0
	}
	return sign | uint8(code)
}
