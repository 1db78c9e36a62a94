package patch_test

import (
	"bytes"
	"errors"
	"io"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestEveryFlippedBitAndEveryCutIsRefused(t *testing.T) {
	data := frozen(t, "model.tbpatch")
	for i := range data {
		damaged := bytes.Clone(data)
		damaged[i] ^= 1 << (i % 8)
		want := patch.ErrCorrupt
		if i >= 8 && i < len(header) {
			want = errors.ErrUnsupported // the version
		}
		_, err := patch.Parse(damaged)
		require.ErrorIs(t, err, want, "byte %d", i)
		_, err = patch.Parse(data[:i])
		require.ErrorIs(t, err, patch.ErrCorrupt, "cut at %d", i)
	}
	_, err := patch.Parse(append(bytes.Clone(data), 0))
	require.ErrorContains(t, err, "follow the patch's end")
	_, err = patch.Open(t.Context(), bytes.NewReader(data[:100]), int64(len(data)))
	require.ErrorIs(t, err, patch.ErrCorrupt)
	_, err = patch.Open(t.Context(), bytes.NewReader(data), -1)
	require.ErrorIs(t, err, patch.ErrCorrupt)
}

// A sample is a base, with its tensors for patching in place.
type sample struct {
	source  *patch.Source
	tensors model
}

func samples(t testing.TB) (all []sample) {
	for _, name := range []string{"model-base.tbop", "table-base.tbop"} {
		source := patch.File(open(t, filepath.Join("testdata", name)))
		all = append(all, sample{source, load(t, source)})
	}
	return all
}

// use tries a patch in every way. What succeeds must be right, and what fails must change nothing.
func use(t *testing.T, data []byte, bases []sample) {
	p, err := patch.Parse(data)
	if err != nil {
		return
	}
	s := p.Summary()
	if slices.ContainsFunc(s.Tensors, func(c patch.Change) bool { return c.Size() > 8*chunkSize }) {
		return
	}
	for _, base := range bases {
		if result, err := p.On(t.Context(), base.source); err == nil {
			if again, err := patch.Diff(t.Context(), io.Discard, base.source, result); err == nil {
				require.Equal(t, s.Result, again.Result)
			}
		}
		kept := slices.DeleteFunc(clone(base.tensors), func(x tensor.Tensor) bool {
			return !slices.ContainsFunc(s.Tensors, func(c patch.Change) bool {
				return c.Name == x.Name && slices.Equal(c.Shape, x.Shape) && c.DType == x.DType
			})
		})
		for _, opts := range modes(p) {
			target := clone(kept)
			if _, err := p.Apply(t.Context(), patch.Targets(target), opts...); err != nil {
				requireSame(t, kept, target)
			}
		}
	}
}

// A faulty writer gives wrong content the right checksums.
func TestAFaultyChunkOrKeyNeverReachesTheResult(t *testing.T) {
	bases := samples(t)
	for b, name := range []string{"model.tbpatch", "table.tbpatch"} {
		frames, refused := framesOf(frozen(t, name)), 0
		want, err := parse(t, seal(frames...)).On(t.Context(), bases[b].source)
		require.NoError(t, err)
		for _, f := range frames {
			for i := 0; i < len(f.payload); i += 1 + i/24 {
				f.payload[i] ^= 1 << (i % 7)
				data := seal(frames...)
				f.payload[i] ^= 1 << (i % 7)
				use(t, data, bases[b:b+1])
				p, err := patch.Parse(data)
				var got *patch.Source
				if err == nil {
					got, err = p.On(t.Context(), bases[b].source)
				}
				if err == nil {
					_, err = patch.Diff(t.Context(), io.Discard, want, got)
				}
				if err != nil {
					refused++
					continue
				}
				requireSame(t, load(t, want), load(t, got)) // it was a sample, or a sum of the base
			}
		}
		require.Greater(t, refused, 100)
	}
}

func TestFramesOutOfPlaceAreRefused(t *testing.T) {
	base := model{noise(random(1), "x", tensor.U8, chunkSize+100)}
	result := step(random(2), base, 0.1)
	f := framesOf(diff(t, memory(base), memory(result))) // the index, two chunks, the sums, the end
	grown := framesOf(diff(t, nil, memory(result)))
	for _, frames := range [][]rawFrame{
		f[1:], f[:4], {f[0], f[2], f[1], f[3], f[4]}, {f[0], f[1], f[1], f[3], f[4]}, {f[0], f[0], f[3], f[4]},
		{f[0], f[3], f[1], f[4]}, {f[0], f[3], f[3], f[4]}, {f[0], {9, nil}, f[3], f[4]}, {f[0], f[4]},
		slices.Delete(grown, 1, 2),
	} {
		_, err := patch.Parse(seal(frames...))
		require.ErrorIs(t, err, patch.ErrCorrupt)
	}
	requireRefused(t, parse(t, seal(f[0], f[1], f[3], f[4])), base, patch.ErrCorrupt)
}

func FuzzPatch(f *testing.F) {
	bases := samples(f)
	for _, name := range []string{"model.tbpatch", "table.tbpatch"} {
		f.Add(frozen(f, name))
		frames := framesOf(frozen(f, name))
		frames[0] = storedIndex(plainIndex(f, frames[0])) // which mutations can reach
		f.Add(seal(frames...))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		frames := framesOf(data)
		if len(frames) > 0 && len(frames[0].payload) >= 4 && le.Uint32(frames[0].payload) > chunkSize {
			t.Skip("a large index only takes time")
		}
		if _, err := patch.Parse(data); err != nil && !errors.Is(err, patch.ErrCorrupt) && !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, store.ErrLimit) {
			t.Fatalf("an error of no kind: %v", err)
		}
		use(t, seal(frames...), bases)
	})
}
