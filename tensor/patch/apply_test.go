package patch_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// modes returns the ways to check whole tensors.
func modes(p *patch.Patch) [][]patch.Option {
	return [][]patch.Option{nil, {patch.WithBase(p.Summary().Base), patch.WithoutHashing()}}
}

// requireRefused applies a patch that must fail and change nothing.
func requireRefused(t *testing.T, p *patch.Patch, m model, want error, opts ...patch.Option) {
	t.Helper()
	before := clone(m)
	_, err := p.Apply(t.Context(), patch.Targets(m), opts...)
	require.ErrorIs(t, err, want)
	requireSame(t, before, m)
}

// copyRanges does to device what a caller does with the ranges.
func copyRanges(device, host model, ranges []patch.Range) {
	for _, r := range ranges {
		copy(device[r.Target].Data[r.Offset:][:r.Size], host[r.Target].Data[r.Offset:])
	}
}

func TestRangesCoverTheChangesAndLittleElse(t *testing.T) {
	base := model{noise(random(1), "same", tensor.F32, 10), noise(random(2), "x", tensor.F32, chunkSize/2)}
	result := clone(base)
	for _, at := range []int{0, 4, 12, 5000, chunkSize - 4, chunkSize, 2*chunkSize - 4} {
		result[1].Data[at]++
	}
	p := parse(t, diff(t, memory(base), memory(result)))
	for gap, want := range map[int64][][2]int64{
		0:       {{0, 8}, {12, 4}, {5000, 4}, {chunkSize - 4, 8}, {2*chunkSize - 4, 4}},
		4:       {{0, 16}, {5000, 4}, {chunkSize - 4, 8}, {2*chunkSize - 4, 4}},
		1 << 40: {{0, 2 * chunkSize}},
	} {
		ranges, err := p.Apply(t.Context(), patch.Targets(clone(base)), patch.WithMergeGap(gap))
		require.NoError(t, err)
		require.Len(t, ranges, len(want))
		for i, r := range ranges {
			require.Equal(t, patch.Range{Target: 1, Name: "x", Offset: want[i][0], Size: want[i][1]}, r)
		}
	}
}

func sliceOf(t *testing.T, whole tensor.Tensor, dim, rank, ranks int) patch.Target {
	start, stop, err := tensor.Split(whole.Shape[dim], rank, ranks)
	require.NoError(t, err)
	runs, err := tensor.SliceRuns(whole.DType, whole.Shape, dim, start, stop)
	require.NoError(t, err)
	part := tensor.Tensor{Name: whole.Name, DType: whole.DType, Shape: whole.Shape.With(dim, stop-start), Data: make([]byte, runs.Size())}
	runs.Copy(part.Data, whole.Data, 0)
	return patch.Target{Tensor: part, Dim: dim, Start: start}
}

func TestEachRanksSliceAlongEachDimension(t *testing.T) {
	r := random(3)
	base := weights(r, "x", 2, 301, 1000)
	flipped := base.Clone()
	for i := range flipped.Data {
		flipped.Data[i] ^= 1
	}
	for kind, result := range map[byte]tensor.Tensor{sparseFrame: step(r, model{base}, 0.01)[0], denseFrame: flipped, newFrame: weights(r, "x", 2, 301, 1000)} {
		data := diff(t, memory(model{base}), memory(model{result}))
		require.Equal(t, 2, kindsOf(data)[kind])
		p := parse(t, data)
		held := patch.WithBase(p.Summary().Base)
		for dim := range 3 {
			for rank := range 3 { // the last rank of dimension 0 has nothing
				target, want := sliceOf(t, base, dim, rank, 3), model{sliceOf(t, result, dim, rank, 3).Tensor}
				device := model{target.Clone()}
				_, err := p.Apply(t.Context(), []patch.Target{target})
				require.ErrorContains(t, err, "WithBase")
				ranges, err := p.Apply(t.Context(), []patch.Target{target}, held)
				require.NoError(t, err)
				requireSame(t, want, model{target.Tensor})
				copyRanges(device, want, ranges)
				requireSame(t, want, device)
				if kind != newFrame && len(target.Data) > 0 {
					_, err = p.Apply(t.Context(), []patch.Target{target}, held)
					require.ErrorIs(t, err, patch.ErrBase, "the samples show that it was applied")
					requireSame(t, want, model{target.Tensor})
				}
			}
		}
		outside := sliceOf(t, base, 1, 2, 3)
		outside.Start++
		_, err := p.Apply(t.Context(), []patch.Target{outside}, held)
		require.ErrorIs(t, err, tensor.ErrRange)
	}
}

func TestAWrongBaseIsRefusedBeforeAnythingChanges(t *testing.T) {
	r := random(4)
	first := model{weights(r, "a", 500, 500), weights(r, "b", 400, 500)}
	second := step(r, first, 0.05)
	third := step(r, second, 0.05)
	p := parse(t, diff(t, memory(second), memory(third)))
	for _, opts := range modes(p) {
		requireRefused(t, p, first, patch.ErrBase, opts...)
		requireRefused(t, p, third, patch.ErrBase, opts...)
		requireRefused(t, p, model{second[0], third[1]}, patch.ErrBase, opts...)
		requireRefused(t, p, model{second[0], weights(r, "c", 1)}, patch.ErrBase, opts...)
		requireRefused(t, p, model{second[0], weights(r, "b", 500, 400)}, patch.ErrBase, opts...)
	}
	oneBit := clone(second)
	oneBit[1].Data[777] ^= 1
	requireRefused(t, p, oneBit, patch.ErrBase)
	requireRefused(t, p, second, patch.ErrBase, patch.WithBase(p.Summary().Result))
	_, err := p.Apply(t.Context(), nil, patch.WithoutHashing())
	require.ErrorContains(t, err, "needs WithBase")

	for _, s := range []*patch.Source{nil, memory(first), memory(oneBit), patch.File(save(t, "x.safetensors", third)), patch.Memory(second, map[string]string{"a": "b"})} {
		_, err := p.On(t.Context(), s)
		require.ErrorIs(t, err, patch.ErrBase)
	}
}

func TestTiedTensorsArePatchedOnce(t *testing.T) {
	r := random(5)
	tie := func(x tensor.Tensor) model {
		head := x
		head.Name = "head"
		return model{x, head}
	}
	base := tie(weights(r, "embed", 100, 100))
	result := tie(step(r, base, 0.02)[0])
	p := parse(t, requireRoundTrip(t, base, result))
	for _, opts := range modes(p) {
		for _, target := range []model{tie(base[0].Clone()), clone(base)} {
			device := clone(base)
			ranges, err := p.Apply(t.Context(), patch.Targets(target), opts...)
			require.NoError(t, err)
			requireSame(t, result, target)
			copyRanges(device, target, ranges)
			requireSame(t, result, device)
		}
	}
	requireRefused(t, parse(t, diff(t, memory(base), memory(step(r, base, 0.02)))), base, patch.ErrLayout)
	requireRefused(t, parse(t, diff(t, memory(step(r, base, 0.02)), memory(result))), base, patch.ErrBase)
	overlapping, shared := clone(base), make([]byte, 30_000)
	overlapping[0].Data, overlapping[1].Data = shared[:20_000], shared[10_000:]
	requireRefused(t, p, overlapping, patch.ErrLayout)
}

func TestOnlyTensorsThatKeepTheirFormArePatchedInPlace(t *testing.T) {
	r := random(6)
	base := model{weights(r, "kept", 100), weights(r, "removed", 2), weights(r, "grown", 2), weights(r, "retyped", 2)}
	result := model{step(r, base, 0.1)[0], weights(r, "added", 2), weights(r, "grown", 3), noise(r, "retyped", tensor.F16, 2)}
	p := parse(t, diff(t, memory(base), memory(result)))
	for _, other := range slices.Concat(base[1:], result[1:]) {
		requireRefused(t, p, model{base[0], other}, patch.ErrLayout)
	}
	_, err := p.Apply(t.Context(), patch.Targets(base[:1]))
	require.NoError(t, err)
	requireSame(t, result[:1], base[:1])
}

func TestAReadOnlyTargetIsRefusedBeforeAnythingChanges(t *testing.T) {
	base := model{weights(random(7), "a", 9000), weights(random(8), "b", 5000)}
	p, f := parse(t, diff(t, memory(base), memory(step(random(9), base, 0.1)))), save(t, "base.tbop", base)
	table, err := f.Table("b")
	require.NoError(t, err)
	if _, _, mapped := table.Location(); !mapped {
		t.Skip("files are not mapped here")
	}
	mapped, err := f.Tensor("b")
	require.NoError(t, err)
	for _, opts := range modes(p) {
		requireRefused(t, p, model{base[0], mapped}, mmap.ErrFault, opts...)
	}
}

type readerFunc func(p []byte, offset int64) (int, error)

func (f readerFunc) ReadAt(p []byte, offset int64) (int, error) { return f(p, offset) }

func TestAPatchThatFailsAfterOpeningChangesNothing(t *testing.T) {
	base := model{weights(random(10), "a", 9000), weights(random(11), "b", 5000)}
	data := diff(t, memory(base), memory(step(random(12), base, 0.1)))
	var read io.ReaderAt = bytes.NewReader(data)
	p, err := patch.Open(t.Context(), readerFunc(func(p []byte, offset int64) (int, error) { return read.ReadAt(p, offset) }), int64(len(data)))
	require.NoError(t, err)
	lost, damaged := errors.New("connection lost"), bytes.Clone(data)
	damaged[len(data)-150] ^= 1
	for want, r := range map[error]io.ReaderAt{
		patch.ErrCorrupt: bytes.NewReader(damaged),
		lost:             readerFunc(func([]byte, int64) (int, error) { return 0, lost }),
	} {
		read = r
		for _, opts := range modes(p) {
			requireRefused(t, p, base, want, opts...)
		}
		patched, err := p.On(t.Context(), memory(base))
		require.NoError(t, err)
		out := filepath.Join(t.TempDir(), "out.safetensors")
		require.ErrorIs(t, patched.Write(t.Context(), out), want)
		require.NoFileExists(t, out)
	}

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	target := clone(base)
	_, err = parse(t, data).Apply(ctx, patch.Targets(target))
	require.ErrorIs(t, err, context.Canceled)
	requireSame(t, base, target)
}

func TestAFileIsPatchedOverItself(t *testing.T) {
	base := model{weights(random(13), "a", 9000)}
	result, f := step(random(14), base, 0.1), save(t, "x.tbop", base)
	patched, err := parse(t, diff(t, memory(base), memory(result))).On(t.Context(), patch.File(f))
	require.NoError(t, err)
	require.NoError(t, patched.Write(t.Context(), f.Name(), store.WithAlign(4096)))
	requireSame(t, result, load(t, patch.File(open(t, f.Name()))))
}
