package patch_test

import (
	"bytes"
	"errors"
	"io"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/chunk"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/frame"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

func plainIndex(t testing.TB, f rawFrame) []byte {
	index, err := chunk.ReadBlock(f.payload[4:], int(le.Uint32(f.payload)))
	require.NoError(t, err)
	return index
}

// storedIndex returns an index frame that is not compressed.
func storedIndex(index []byte) rawFrame {
	size := le.AppendUint32(nil, uint32(len(index)))
	return rawFrame{indexFrame, slices.Concat(size, size, index)}
}

func parseIndex(t *testing.T, index frame.Index) error {
	encoded, err := wire.Marshal(&index)
	require.NoError(t, err)
	_, err = patch.Parse(seal(storedIndex(encoded), rawFrame{sumsFrame, make([]byte, 32)}))
	return err
}

func TestAnIndexThatBreaksARuleIsRefused(t *testing.T) {
	x := frame.Entry{Name: "x", Dtype: "U8", Shape: []int64{2}}
	with := func(change func(*frame.Entry)) []frame.Entry {
		e := x
		change(&e)
		return []frame.Entry{e}
	}
	keyed, keys := with(func(e *frame.Entry) { e.Keys = 1 }), []frame.KeySet{{Kind: 1, Count: 3}}
	for want, index := range map[string]frame.Index{
		"appears twice":         {Tensors: []frame.Entry{x, x}},
		"both kept and removed": {Tensors: []frame.Entry{x}, Removed: []string{"x"}},
		"no such key set":       {Tensors: keyed},
		"more keys than rows":   {Tensors: keyed, KeySets: keys},
		"has no tensor":         {KeySets: keys},
		"a scalar has no rows":  {Tensors: with(func(e *frame.Entry) { e.Nulls, e.Shape = true, nil })},
		"more than 64":          {Tensors: with(func(e *frame.Entry) { e.Shape = make([]int64, 65) })},
		"lacks the new bytes":   {Tensors: with(func(e *frame.Entry) { e.Shape = []int64{1 << 50} })},
	} {
		err := parseIndex(t, index)
		require.ErrorIs(t, err, patch.ErrCorrupt)
		require.ErrorContains(t, err, want)
	}
	require.ErrorIs(t, parseIndex(t, frame.Index{Tensors: with(func(e *frame.Entry) { e.Dtype = "F128" })}), errors.ErrUnsupported)
	require.ErrorIs(t, parseIndex(t, frame.Index{KeySets: []frame.KeySet{{Kind: 9}}}), errors.ErrUnsupported)
}

func TestLimitsOfSizes(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		for _, data := range [][]byte{
			seal(rawFrame{indexFrame, le.AppendUint64(nil, 128<<20-7)}),
			le.AppendUint32(append([]byte(header), indexFrame), 128<<20+1),
			seal(framesOf(frozen(t, "model.tbpatch"))[0], rawFrame{newFrame, make([]byte, 4<<20+1)}),
		} {
			_, err := patch.Parse(data)
			require.ErrorIs(t, err, store.ErrLimit)
		}
		require.ErrorIs(t, parseIndex(t, frame.Index{Tensors: []frame.Entry{{Dtype: "U8", Shape: []int64{1<<52 + 1}}}}), store.ErrLimit)
	}, "The index of a patch", "Another frame of a patch", "Bytes of a tensor in a patch")
}

func TestLimitOfTensors(t *testing.T) {
	limittest.Run(t, 256<<20, func(t *testing.T) {
		names := make([]string, 1<<20+1)
		for i := range names {
			names[i] = strconv.Itoa(i)
		}
		require.ErrorIs(t, parseIndex(t, frame.Index{Removed: names}), store.ErrLimit)
	}, "Tensors in a patch")
}

func TestDiffWritesNoIndexThatOpenWouldRefuse(t *testing.T) {
	limittest.Run(t, 512<<20, func(t *testing.T) {
		_, err := patch.Diff(t.Context(), io.Discard, nil, patch.Memory(nil, map[string]string{"a": strings.Repeat("a", 128<<20)}))
		require.ErrorIs(t, err, store.ErrLimit)
	}, "The index of a patch")
}

// The tensors share one buffer, so that the models can be larger than the memory allowed.
func TestMemoryDoesNotGrowWithTheModel(t *testing.T) {
	limittest.Run(t, 128<<20, func(t *testing.T) {
		old := noise(random(1), "", tensor.BF16, 2*chunkSize)
		updated := step(random(2), model{old}, 0.009)[0]
		var base, result model
		for i := range 48 {
			old.Name, updated.Name = strconv.Itoa(i), strconv.Itoa(i)
			base, result = append(base, old), append(result, updated)
		}
		data := diff(t, memory(base), memory(result))
		p, err := patch.Open(t.Context(), bytes.NewReader(data), int64(len(data)))
		require.NoError(t, err)
		patched, err := p.On(t.Context(), memory(base))
		require.NoError(t, err)
		path := filepath.Join(t.TempDir(), "result.tbop")
		require.NoError(t, patched.Write(t.Context(), path))
		require.Equal(t, data, diff(t, memory(base), patch.File(open(t, path))))
	})
}
