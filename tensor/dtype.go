package tensor

import (
	"math"
	"strconv"
	"strings"
)

// A DType is the type of a tensor's elements. The zero value is invalid. Store
// and send its name, not its number, which may change between releases.
type DType uint8

// The dtypes of safetensors, and C128.
const (
	Bool DType = iota + 1
	U8
	I8
	U16
	I16
	U32
	I32
	U64
	I64
	F16        // IEEE 754 binary16
	BF16       // the upper half of a float32
	F32        // IEEE 754 binary32
	F64        // IEEE 754 binary64
	F8E4M3     // float8_e4m3fn: no infinity, largest value 448
	F8E5M2     // float8_e5m2: largest finite value 57344
	F8E4M3FNUZ // no infinity or negative zero, largest value 240
	F8E5M2FNUZ // no infinity or negative zero, largest value 57344
	F8E8M0     // a power of two, the scale of a microscaling block
	F6E2M3     // four elements in three bytes
	F6E3M2     // four elements in three bytes
	F4         // E2M1, two elements in a byte
	C64        // two F32: real, imaginary
	C128       // two F64: real, imaginary
)

// The quantized block types of GGUF, under GGUF's names. They are carried as
// they are, never decoded.
const (
	Q1_0 DType = iota + C128 + 1
	Q4_0
	Q4_1
	Q5_0
	Q5_1
	Q8_0
	Q8_1
	Q2_K
	Q3_K
	Q4_K
	Q5_K
	Q6_K
	Q8_K
	IQ1_S
	IQ1_M
	IQ2_XXS
	IQ2_XS
	IQ2_S
	IQ3_XXS
	IQ3_S
	IQ4_NL
	IQ4_XS
	TQ1_0
	TQ2_0
	MXFP4
	NVFP4
	Q2_0
	endDType
)

// A layout says that a block of elems elements takes the given bytes.
type layout struct {
	name         string
	elems, bytes int
	aliases      []string
}

var layouts = [endDType]layout{
	Bool:       {"BOOL", 1, 1, nil},
	U8:         {"U8", 1, 1, []string{"uint8"}},
	I8:         {"I8", 1, 1, []string{"int8"}},
	U16:        {"U16", 1, 2, []string{"uint16"}},
	I16:        {"I16", 1, 2, []string{"int16"}},
	U32:        {"U32", 1, 4, []string{"uint32"}},
	I32:        {"I32", 1, 4, []string{"int32"}},
	U64:        {"U64", 1, 8, []string{"uint64"}},
	I64:        {"I64", 1, 8, []string{"int64"}},
	F16:        {"F16", 1, 2, []string{"float16", "fp16", "half"}},
	BF16:       {"BF16", 1, 2, []string{"bfloat16"}},
	F32:        {"F32", 1, 4, []string{"float32", "fp32"}},
	F64:        {"F64", 1, 8, []string{"float64", "fp64", "double"}},
	F8E4M3:     {"F8_E4M3", 1, 1, []string{"float8_e4m3fn"}},
	F8E5M2:     {"F8_E5M2", 1, 1, []string{"float8_e5m2"}},
	F8E4M3FNUZ: {"F8_E4M3FNUZ", 1, 1, []string{"float8_e4m3fnuz"}},
	F8E5M2FNUZ: {"F8_E5M2FNUZ", 1, 1, []string{"float8_e5m2fnuz"}},
	F8E8M0:     {"F8_E8M0", 1, 1, []string{"float8_e8m0fnu"}},
	F6E2M3:     {"F6_E2M3", 4, 3, []string{"float6_e2m3fn"}},
	F6E3M2:     {"F6_E3M2", 4, 3, []string{"float6_e3m2fn"}},
	F4:         {"F4", 2, 1, []string{"float4_e2m1fn"}},
	C64:        {"C64", 1, 8, []string{"complex64"}},
	C128:       {"C128", 1, 16, []string{"complex128"}},

	Q1_0:    {"Q1_0", 128, 18, nil},
	Q2_0:    {"Q2_0", 64, 18, nil},
	Q4_0:    {"Q4_0", 32, 18, nil},
	Q4_1:    {"Q4_1", 32, 20, nil},
	Q5_0:    {"Q5_0", 32, 22, nil},
	Q5_1:    {"Q5_1", 32, 24, nil},
	Q8_0:    {"Q8_0", 32, 34, nil},
	Q8_1:    {"Q8_1", 32, 36, nil}, // as in ggml; Python's gguf package counts 40
	Q2_K:    {"Q2_K", 256, 84, nil},
	Q3_K:    {"Q3_K", 256, 110, nil},
	Q4_K:    {"Q4_K", 256, 144, nil},
	Q5_K:    {"Q5_K", 256, 176, nil},
	Q6_K:    {"Q6_K", 256, 210, nil},
	Q8_K:    {"Q8_K", 256, 292, nil},
	IQ1_S:   {"IQ1_S", 256, 50, nil},
	IQ1_M:   {"IQ1_M", 256, 56, nil},
	IQ2_XXS: {"IQ2_XXS", 256, 66, nil},
	IQ2_XS:  {"IQ2_XS", 256, 74, nil},
	IQ2_S:   {"IQ2_S", 256, 82, nil},
	IQ3_XXS: {"IQ3_XXS", 256, 98, nil},
	IQ3_S:   {"IQ3_S", 256, 110, nil},
	IQ4_NL:  {"IQ4_NL", 32, 18, nil},
	IQ4_XS:  {"IQ4_XS", 256, 136, nil},
	TQ1_0:   {"TQ1_0", 256, 54, nil},
	TQ2_0:   {"TQ2_0", 256, 66, nil},
	MXFP4:   {"MXFP4", 32, 17, nil},
	NVFP4:   {"NVFP4", 64, 36, nil},
}

var byName = func() map[string]DType {
	m := make(map[string]DType)
	for _, d := range DTypes() {
		m[layouts[d].name] = d
		for _, alias := range layouts[d].aliases {
			m[strings.ToUpper(alias)] = d
		}
	}
	return m
}()

// DTypes returns every valid dtype.
func DTypes() []DType {
	all := make([]DType, 0, endDType)
	for d := Bool; d < endDType; d++ {
		all = append(all, d)
	}
	return all
}

// ParseDType returns the dtype with the given name, in any case: as safetensors
// or GGUF spell it ("BF16", "F8_E4M3", "Q4_K") or as numpy does ("bfloat16",
// "float8_e4m3fn"). It does not allocate for a name that [DType.String] gives.
func ParseDType(name string) (DType, error) {
	if d, ok := byName[name]; ok {
		return d, nil
	}
	if d, ok := byName[strings.ToUpper(name)]; ok {
		return d, nil
	}
	return 0, fail(ErrDType, "unknown dtype %.40q (dtypes are spelled like F32, BF16, F8_E4M3, I64)", name)
}

// String returns the name that safetensors or GGUF gives d.
func (d DType) String() string {
	if !d.valid() {
		return "DType(" + strconv.Itoa(int(d)) + ")"
	}
	return layouts[d].name
}

// MarshalText returns d's name.
func (d DType) MarshalText() ([]byte, error) {
	if !d.valid() {
		return nil, d.invalid()
	}
	return []byte(d.String()), nil
}

// UnmarshalText sets d as [ParseDType] does.
func (d *DType) UnmarshalText(text []byte) error {
	parsed, err := ParseDType(string(text))
	if err == nil {
		*d = parsed
	}
	return err
}

// IsFloat reports whether d is among the floats that [Convert] converts: F64,
// F32, F16, BF16 and the 8-bit floats other than F8E8M0.
func (d DType) IsFloat() bool { return F16 <= d && d <= F8E5M2FNUZ }

// IsQuantized reports whether d is one of GGUF's block types.
func (d DType) IsQuantized() bool { return C128 < d && d < endDType }

// Block returns the smallest run of elements that fills whole bytes, and those
// bytes: (1, 4) for F32, (2, 1) for F4, (32, 18) for Q4_0. It returns zeros for
// an invalid dtype.
func (d DType) Block() (elements, bytes int) {
	if !d.valid() {
		return 0, 0
	}
	return layouts[d].elems, layouts[d].bytes
}

// Size returns the bytes that a tensor of this dtype and shape takes. It fails
// if a dimension is negative, the size overflows an int64, the elements do not
// fill whole bytes, or a quantized tensor's last dimension splits a block.
func (d DType) Size(shape Shape) (int64, error) {
	if !d.valid() {
		return 0, d.invalid()
	}
	n, err := shape.Elements()
	if err != nil {
		return 0, err
	}
	l := &layouts[d]
	if l.elems > 1 {
		if d.IsQuantized() && (len(shape) == 0 || shape[len(shape)-1]%int64(l.elems) != 0) {
			return 0, fail(ErrShape, "the last dimension of shape %s is not a multiple of %v's block of %d", shape.brief(), d, l.elems)
		}
		if n%int64(l.elems) != 0 {
			return 0, fail(ErrShape, "shape %s of %v does not fill whole bytes", shape.brief(), d)
		}
		n /= int64(l.elems)
	}
	size, ok := multiply(n, int64(l.bytes))
	if !ok {
		return 0, fail(ErrShape, "shape %s of %v overflows: more than %d bytes", shape.brief(), d, int64(math.MaxInt64))
	}
	return size, nil
}

func (d DType) valid() bool { return Bool <= d && d < endDType }

func (d DType) invalid() error { return fail(ErrDType, "%v is not a dtype", d) }
