package patch_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const chunkSize = 1 << 20

var le = binary.LittleEndian

type model = []tensor.Tensor

func random(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 17)) }

// noise returns a tensor of random bytes.
func noise(r *rand.Rand, name string, d tensor.DType, shape ...int64) tensor.Tensor {
	size, err := d.Size(shape)
	if err != nil {
		panic(err)
	}
	data := make([]byte, size+8)
	for i := int64(0); i < size; i += 8 {
		le.PutUint64(data[i:], r.Uint64())
	}
	return tensor.Tensor{Name: name, DType: d, Shape: shape, Data: data[:size:size]}
}

// weights returns bfloat16 values with the distribution of a trained model's.
func weights(r *rand.Rand, name string, shape ...int64) tensor.Tensor {
	t := noise(r, name, tensor.BF16, shape...)
	for i := 0; i < len(t.Data); i += 2 {
		le.PutUint16(t.Data[i:], uint16(math.Float32bits(float32(r.NormFloat64()*0.02))>>16))
	}
	return t
}

func clone(m model) model {
	out := make(model, len(m))
	for i, t := range m {
		out[i] = t.Clone()
	}
	return out
}

// step returns m with a share of its elements moved by up to three units in the last place.
func step(r *rand.Rand, m model, share float64) model {
	m = clone(m)
	for _, t := range m {
		elements, size := t.DType.Block()
		if elements != 1 {
			size = 1
		}
		skip := func() int { return size * int(r.ExpFloat64()/-math.Log1p(-share)) }
		for i := skip(); i < len(t.Data); i += size + skip() {
			var word [8]byte
			copy(word[:], t.Data[i:i+size])
			le.PutUint64(word[:], le.Uint64(word[:])+uint64([]int64{-3, -2, -1, 1, 2, 3}[r.IntN(6)]))
			copy(t.Data[i:i+size], word[:])
		}
	}
	return m
}

func memory(m model) *patch.Source { return patch.Memory(m, nil) }

func diff(t testing.TB, base, result *patch.Source) []byte {
	t.Helper()
	var b bytes.Buffer
	summary, err := patch.Diff(t.Context(), &b, base, result)
	require.NoError(t, err)
	for i := range summary.Tensors {
		summary.Tensors[i].Elements = 0
	}
	read := parse(t, b.Bytes()).Summary()
	require.EqualValues(t, b.Len(), summary.Size)
	require.Equal(t, describe(summary), describe(read))
	return b.Bytes()
}

// describe makes the summaries comparable, in which an empty slice may be nil or not.
func describe(s *patch.Summary) string { return fmt.Sprintf("%+v", *s) }

func parse(t testing.TB, data []byte) *patch.Patch {
	t.Helper()
	p, err := patch.Parse(data)
	require.NoError(t, err)
	return p
}

func open(t testing.TB, path string) *store.File {
	t.Helper()
	f, err := store.Open(path)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	return f
}

func save(t testing.TB, name string, m model, opts ...store.Option) *store.File {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, store.Write(path, m, opts...))
	return open(t, path)
}

// patchFile applies a patch to a base, and opens the .tbop file that it gives.
func patchFile(t testing.TB, data []byte, base *patch.Source) *store.File {
	t.Helper()
	p, err := patch.Open(t.Context(), bytes.NewReader(data), int64(len(data)))
	require.NoError(t, err)
	result, err := p.On(t.Context(), base)
	require.NoError(t, err)
	path := filepath.Join(t.TempDir(), "result.tbop")
	require.NoError(t, result.Write(t.Context(), path))
	f := open(t, path)
	require.NoError(t, f.Verify())
	require.Equal(t, p.Summary().Result, digest(t, f))
	return f
}

func digest(t testing.TB, f *store.File) store.Digest {
	t.Helper()
	d, err := f.Digest()
	require.NoError(t, err)
	return d
}

// load returns the tensors that have no nulls.
func load(t testing.TB, s *patch.Source) (m model) {
	t.Helper()
	for _, info := range s.Tensors() {
		x := tensor.Tensor{Name: info.Name, DType: info.DType, Shape: info.Shape, Data: bytes.Repeat([]byte{0xAA}, int(info.Size()))}
		if info.Nulls {
			require.ErrorIs(t, s.ReadInto(t.Context(), model{x}), store.ErrNull)
		} else {
			m = append(m, x)
		}
	}
	require.NoError(t, s.ReadInto(t.Context(), m))
	return m
}

func requireSame(t testing.TB, want, got model) {
	t.Helper()
	require.Len(t, got, len(want))
	for i := range want {
		require.Equal(t, want[i].String(), got[i].String())
		require.True(t, bytes.Equal(want[i].Data, got[i].Data), "the bytes of %v differ", want[i])
	}
}

// A rawFrame is a frame as docs/patch-format.md has it, less its size and checksum.
type rawFrame struct {
	kind    byte
	payload []byte
}

const (
	indexFrame = iota + 1
	sparseFrame
	denseFrame
	newFrame
	keysFrame
	sumsFrame
	endFrame

	header = "\x89TBPAT\r\n\x01\x00\x00\x00"
)

// framesOf splits a patch as far as it can, and checks nothing.
func framesOf(data []byte) (frames []rawFrame) {
	for data = data[min(len(data), len(header)):]; len(data) >= 13 && int64(le.Uint32(data[1:])) <= int64(len(data)-13); {
		size := int(le.Uint32(data[1:]))
		frames, data = append(frames, rawFrame{data[0], bytes.Clone(data[5 : 5+size])}), data[13+size:]
	}
	return frames
}

// seal makes a patch of frames, with the right checksums.
func seal(frames ...rawFrame) []byte {
	data, checksum := []byte(header), uint64(0)
	for _, f := range frames {
		start := len(data)
		data = append(le.AppendUint32(append(data, f.kind), uint32(len(f.payload))), f.payload...)
		checksum = xxh3.HashSeed(data[start:], checksum)
		data = le.AppendUint64(data, checksum)
	}
	return data
}

func kindsOf(data []byte) map[byte]int {
	kinds := map[byte]int{}
	for _, f := range framesOf(data) {
		kinds[f.kind]++
	}
	return kinds
}
