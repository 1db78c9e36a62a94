package kernels

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"strings"

	simd "github.com/tphakala/simd/f16"
	"github.com/x448/float16"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor"
)

// A conversion is one pair of dtypes, with the Go code that rivals ours.
type conversion struct {
	from, to     tensor.DType
	scalar, simd func(dst, src []byte)
}

// Convert returns the group that converts floats. The sizes fit the first-level
// cache, the second-level cache, and none. Throughput counts the bytes read.
func Convert() harness.Group {
	conversions := []conversion{
		{tensor.F32, tensor.BF16, onBytes(scalarToBF16), nil},
		{tensor.BF16, tensor.F32, scalarFromBF16, nil},
		{tensor.F32, tensor.F16, onBytes(scalarToF16), onBytes(simd.FromFloat32Slice)},
		{tensor.F16, tensor.F32, onBytes(scalarFromF16), onBytes(simd.ToFloat32Slice)},
	}
	g := harness.Group{Name: "convert"}
	for _, s := range []size{{"4Ki", 4 << 10}, {"64Ki", 64 << 10}, {"16Mi", 16 << 20}} {
		for _, c := range conversions {
			g.Workloads = append(g.Workloads, harness.Workload{
				Name:  strings.ToLower(c.from.String()+"-to-"+c.to.String()) + "-" + s.name,
				Bytes: int64(s.n * width(c.from)),
				Setup: func(env *harness.Env) ([]harness.Contender, error) { return c.contenders(env, s.n) },
			})
		}
	}
	return g
}

func (c conversion) contenders(env *harness.Env, n int) ([]harness.Contender, error) {
	// memmove reads and writes as many bytes in all as the conversion does, and
	// does so in the same memory, because some pages are slower than others.
	in, out := n*width(c.from), n*width(c.to)
	half := (in + out) / 2
	from, to := bytes.Repeat([]byte{1}, max(in, half)), make([]byte, max(out, half))
	src, dst, want := from[:in], to[:out], make([]byte, out)
	if err := tensor.Convert(src, c.from, cast.Bytes(weights(n)), tensor.F32); err != nil {
		return nil, err
	}
	c.scalar(want, src)

	all := onEachPath(filling("", dst, want, func(n int) (err error) {
		for ; n > 0 && err == nil; n-- {
			err = tensor.Convert(dst, c.to, src, c.from)
		}
		return err
	}))
	all = append(all, filling("scalar", dst, want, repeat(c.scalar, dst, src)))
	if c.simd != nil {
		all = append(all, filling("tphakala-simd", dst, want, repeat(c.simd, dst, src)))
	}
	python, err := c.python(env, src, want)
	if err != nil {
		return nil, err
	}
	from, to = from[:half], to[:half]
	memmove := filling("memmove", to, from, repeat(func(dst, src []byte) { copy(dst, src) }, to, from))
	return append(append(all, python...), memmove), nil
}

// filling returns a contender whose run must leave want in dst.
func filling(name string, dst, want []byte, run func(n int) error) harness.Contender {
	return harness.Contender{Name: name, Run: run, Check: func() error {
		clear(dst)
		return errors.Join(run(1), equal(dst, want))
	}}
}

func equal(got, want []byte) error {
	if !bytes.Equal(got, want) {
		return errors.New("the output differs from the scalar loop's")
	}
	return nil
}

func repeat(f func(dst, src []byte), dst, src []byte) func(int) error {
	return func(n int) error {
		for range n {
			f(dst, src)
		}
		return nil
	}
}

func onBytes[D, S any](f func([]D, []S)) func(dst, src []byte) {
	return func(dst, src []byte) { f(cast.Slice[D](dst), cast.Slice[S](src)) }
}

func width(d tensor.DType) int {
	_, size := d.Block()
	return size
}

// weights returns values spread like a trained layer's.
func weights(n int) []float32 {
	random, values := rand.New(rand.NewPCG(1, 2)), make([]float32, n)
	for i := range values {
		values[i] = float32(random.NormFloat64() * 0.05)
	}
	return values
}

// The scalar loops are what a careful Go programmer writes without assembly.

func scalarToBF16(dst []uint16, src []float32) {
	dst = dst[:len(src)]
	for i, v := range src {
		x := math.Float32bits(v)
		if x<<1 > 0xFF<<24 {
			dst[i] = uint16(x>>16) | 0x40
		} else {
			dst[i] = uint16((x + 0x7FFF + x>>16&1) >> 16)
		}
	}
}

// A loop this small runs at a third of its speed where it straddles a cache line.
// In this form it does not, wherever the linker puts the function.
func scalarFromBF16(dst, src []byte) {
	in := cast.Slice[uint16](src)
	out := cast.Slice[uint32](dst)[:len(in)]
	for i, x := range in {
		out[i] = uint32(x) << 16
	}
}

func scalarToF16(dst []float16.Float16, src []float32) {
	dst = dst[:len(src)]
	for i, v := range src {
		dst[i] = float16.Fromfloat32(v)
	}
}

func scalarFromF16(dst []float32, src []float16.Float16) {
	dst = dst[:len(src)]
	for i, x := range src {
		dst[i] = x.Float32()
	}
}
