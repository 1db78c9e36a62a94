package patch_test

import (
	"archive/zip"
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire/builtin"
)

// requireRoundTrip applies the patch between two models to memory and to a file.
func requireRoundTrip(t *testing.T, base, result model) []byte {
	t.Helper()
	data := diff(t, memory(base), memory(result))
	patched, err := parse(t, data).On(t.Context(), memory(base))
	require.NoError(t, err)
	requireSame(t, result, load(t, patched))
	requireSame(t, result, load(t, patch.File(patchFile(t, data, patch.File(save(t, "base.tbop", base))))))
	return data
}

func TestEveryDTypeAtEveryShareOfChanges(t *testing.T) {
	r := random(1)
	var base model
	for _, d := range tensor.DTypes() {
		base = append(base, noise(r, d.String(), d, 3, 512))
	}
	base = append(base, noise(r, "scalar", tensor.F64), noise(r, "empty", tensor.F32, 0, 4), noise(r, "long", tensor.BF16, chunkSize/2+3))
	for _, share := range []float64{0.0001, 0.01, 0.3, 1} {
		result := step(r, base, share)
		p, target := parse(t, requireRoundTrip(t, base, result)), clone(base)
		_, err := p.Apply(t.Context(), patch.Targets(target))
		require.NoError(t, err)
		requireSame(t, result, target)
	}
}

func TestZerosAndNaNsKeepTheirBits(t *testing.T) {
	floats := func(bits ...uint32) model {
		x := tensor.Tensor{Name: "x", DType: tensor.F32, Shape: tensor.Shape{100}, Data: make([]byte, 400)}
		for i, b := range bits {
			le.PutUint32(x.Data[4*i:], b)
		}
		return model{x}
	}
	base := floats(0, 0x8000_0000, 0x7FC0_0000, 0x7F80_0001, 0xFFFF_FFFF, 0x7FC0_0123)
	result := floats(0x8000_0000, 0, 0x7FC0_0001, 0xFF80_0001, 0, 0x7FC0_0123)
	requireRoundTrip(t, base, result)
	summary, err := patch.Diff(t.Context(), io.Discard, memory(base), memory(result))
	require.NoError(t, err)
	require.EqualValues(t, 5, summary.Tensors[0].Elements, "an unchanged NaN is no change")
}

func TestTensorsAddedRemovedReshapedAndRetyped(t *testing.T) {
	r := random(2)
	base := model{noise(r, "same", tensor.F32, 9), noise(r, "removed", tensor.I8, 5), noise(r, "reshaped", tensor.F32, 60, 4), noise(r, "retyped", tensor.F32, 7)}
	result := model{noise(r, "added", tensor.U16, 3), base[2], noise(r, "retyped", tensor.BF16, 7), base[0], {Name: "zeros", DType: tensor.U8, Shape: tensor.Shape{9}, Data: make([]byte, 9)}}
	result[1].Shape = tensor.Shape{4, 60}
	s := parse(t, requireRoundTrip(t, base, result)).Summary()
	require.Equal(t, []string{"removed"}, s.Removed)
	for i, want := range []struct{ added, changed, travels bool }{{true, true, true}, {false, true, false}, {false, true, true}, {}, {true, true, true}} {
		c := s.Tensors[i]
		require.Equal(t, []bool{want.added, want.changed, want.travels}, []bool{c.Added, c.Changed, c.PatchSize > 0}, c.Name)
	}
	require.Equal(t, tensor.Shape{60, 4}, s.Tensors[1].BaseShape)
	require.Equal(t, tensor.F32, s.Tensors[2].BaseDType)
	requireRoundTrip(t, nil, result)
	requireRoundTrip(t, base, nil)
}

func TestRowsGainedOrLostAtTheEndCostOnlyThemselves(t *testing.T) {
	all := noise(random(3), "x", tensor.F32, 2200, 256)
	rows := func(n int64) model {
		x, err := all.Slice(0, n)
		require.NoError(t, err)
		return model{x}
	}
	for _, c := range [][2]int64{{1020, 1030}, {1030, 1020}, {1024, 1025}, {2200, 1024}, {1000, 2200}, {2200, 0}} {
		data := requireRoundTrip(t, rows(c[0]), rows(c[1]))
		require.Less(t, int64(len(data)), max(0, c[1]-c[0])*1040+1500, "from %d rows to %d", c[0], c[1])
	}
}

func TestAChainOfPatchesNeedsNoFile(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		r := random(rapid.Uint64().Draw(rt, "seed"))
		var current model
		source := memory(nil)
		for range 4 {
			var next model
			for _, name := range []string{"a", "b", "c"} {
				if r.IntN(5) == 0 {
					continue
				}
				x := noise(r, name, []tensor.DType{tensor.U8, tensor.BF16, tensor.F32, tensor.I64}[r.IntN(4)], r.Int64N(300))
				if i := slices.IndexFunc(current, func(old tensor.Tensor) bool { return old.Name == name }); i >= 0 {
					copy(x.Data, current[i].Data)
				}
				next = append(next, x)
			}
			next = step(r, next, []float64{0.001, 0.05, 1}[r.IntN(3)])
			var err error
			source, err = parse(t, diff(t, source, memory(next))).On(t.Context(), source)
			require.NoError(rt, err)
			requireSame(t, next, load(t, source))
			current = next
		}
	})
}

func TestReadAtAcrossChunks(t *testing.T) {
	base := model{noise(random(4), "x", tensor.U8, 2*chunkSize+9)}
	result := step(random(5), base, 0.01)
	patched, err := parse(t, diff(t, memory(base), memory(result))).On(t.Context(), patch.File(save(t, "base.tbop", base)))
	require.NoError(t, err)
	for _, c := range [][2]int{{0, 0}, {5, 10}, {chunkSize - 3, chunkSize + 10}, {2*chunkSize + 8, 1}} {
		got := make([]byte, c[1])
		require.NoError(t, patched.ReadAt(t.Context(), "x", got, int64(c[0])))
		require.True(t, bytes.Equal(result[0].Data[c[0]:][:c[1]], got), c)
	}
	require.ErrorIs(t, patched.ReadAt(t.Context(), "x", make([]byte, 2), 2*chunkSize+8), tensor.ErrRange)
	require.ErrorIs(t, patched.ReadAt(t.Context(), "y", nil, 0), store.ErrNoTensor)
	require.ErrorIs(t, patched.ReadInto(t.Context(), model{noise(random(1), "x", tensor.U8, 1)}), tensor.ErrShape)
}

func compressed(t *testing.T, data []byte) int {
	w, err := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1))
	require.NoError(t, err)
	return len(w.EncodeAll(data, nil))
}

func TestATrainingStepIsOver130TimesSmaller(t *testing.T) {
	r := random(6)
	base := model{weights(r, "a", 1024, 1024), weights(r, "b", 700, 1000)}
	data := diff(t, memory(base), memory(step(r, base, 0.009)))
	require.Greater(t, (len(base[0].Data)+len(base[1].Data))/len(data), 130)
}

func TestAStepThatChangesEverythingIsNoLargerThanTheCompressedTensors(t *testing.T) {
	r := random(7)
	base := weights(r, "x", 600, 1024)
	tiled, flipped := base.Clone(), base.Clone()
	tiled.Data = bytes.Repeat(noise(r, "", tensor.U8, 2048).Data, 600)
	repeated := weights(r, "x", 600, 1024)
	copy(repeated.Data[300<<10:], repeated.Data[:300<<10])
	for i := range flipped.Data {
		flipped.Data[i] ^= 0x55
	}
	for name, c := range map[string]struct {
		result tensor.Tensor
		kind   byte
		// slack is for the index and the frames, where the data does not compress better.
		slack int
	}{
		"fine-tuned": {step(r, model{base}, 1)[0], sparseFrame, 0},
		"flipped":    {flipped, denseFrame, 0},
		"replaced":   {weights(r, "x", 600, 1024), newFrame, 0},
		"noise":      {noise(r, "x", tensor.BF16, 600, 1024), newFrame, 300},
		"repeated":   {repeated, newFrame, 0},
		"tiled":      {tiled, newFrame, 3000},
	} {
		data := requireRoundTrip(t, model{base}, model{c.result})
		require.Equal(t, 2, kindsOf(data)[c.kind], name)
		require.LessOrEqual(t, len(data), compressed(t, c.result.Data)+c.slack, name)
	}
}

func TestAPatchDoesNotDependOnFormatsOrCores(t *testing.T) {
	r, metadata := random(8), map[string]string{"step": "8", "": "é"}
	base := model{noise(r, "a", tensor.BF16, 3*chunkSize/2), noise(r, "b", tensor.BF16, 5)}
	result := step(r, base, 0.01)
	want := diff(t, memory(base), patch.Memory(result, metadata))
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(7))
	for _, name := range []string{"x.tbop", "x.safetensors"} {
		old, updated := save(t, name, base), save(t, name, result, store.WithMetadata(metadata))
		require.Equal(t, want, diff(t, patch.File(old), patch.File(updated)))
		s := parse(t, want).Summary()
		require.Equal(t, [2]store.Digest{digest(t, old), digest(t, updated)}, [2]store.Digest{s.Base, s.Result})
		require.Equal(t, metadata, patchFile(t, want, patch.File(old)).Metadata())
	}
}

func TestWhatAPatchCannotCarryIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "records.tbop")
	w, err := store.CreateRecords(path, &builtin.Empty{}, store.NoKeys)
	require.NoError(t, err)
	require.NoError(t, w.Append(&builtin.Empty{}))
	require.NoError(t, w.Commit())
	folder := filepath.Join(t.TempDir(), "partitions")
	table, err := store.CreateTable(folder, store.Uint64Keys, []store.Column{{Name: "x", DType: tensor.U8}}, store.WithPartitions(2))
	require.NoError(t, err)
	require.NoError(t, store.AppendRows(table, []uint64{1, 2, 3}, []store.Values{{Data: []byte{1, 2, 3}}}))
	require.NoError(t, table.Commit())
	for _, partition := range open(t, folder).Partitions() {
		patchFile(t, diff(t, nil, patch.File(partition)), nil)
	}
	x := noise(random(1), "x", tensor.U8, 1)
	for want, s := range map[string]*patch.Source{
		"holds records":    patch.File(open(t, path)),
		"each partition":   patch.File(open(t, folder)),
		"appears twice":    memory(model{x, x}),
		"is not UTF-8":     memory(model{noise(random(1), "\xFF", tensor.U8, 1)}),
		"metadata":         patch.Memory(nil, map[string]string{"a": "\xFF"}),
		"but the data has": memory(model{{Name: "x", DType: tensor.F32, Shape: tensor.Shape{2}}}),
	} {
		_, err := patch.Diff(t.Context(), io.Discard, nil, s)
		require.ErrorContains(t, err, want)
		_, err = patch.Diff(t.Context(), io.Discard, s, memory(nil))
		require.ErrorContains(t, err, want)
		_, err = s.Digest(t.Context())
		require.ErrorContains(t, err, want)
		require.ErrorContains(t, s.Write(t.Context(), filepath.Join(t.TempDir(), "x.tbop")), want)
	}
}

func TestADamagedFileIsNeitherComparedNorPatched(t *testing.T) {
	base := model{noise(random(9), "x", tensor.U8, 20_000)}
	result := step(random(9), base, 0.01)
	path := save(t, "base.tbop", base).Name()
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	content[10_000] ^= 1
	path += ".damaged"
	require.NoError(t, os.WriteFile(path, content, 0o644))
	damaged := patch.File(open(t, path))

	_, err = patch.Diff(t.Context(), io.Discard, damaged, memory(result))
	require.ErrorIs(t, err, store.ErrCorrupt)
	_, err = patch.Diff(t.Context(), io.Discard, memory(result), damaged)
	require.ErrorIs(t, err, store.ErrCorrupt)
	require.ErrorIs(t, damaged.ReadInto(t.Context(), clone(base)), store.ErrCorrupt)

	patched, err := parse(t, diff(t, memory(base), memory(result))).On(t.Context(), damaged)
	require.NoError(t, err, "the file states the right digest")
	out := filepath.Join(t.TempDir(), "out.tbop")
	require.ErrorIs(t, patched.Write(t.Context(), out), store.ErrCorrupt)
	require.NoFileExists(t, out)
	require.ErrorIs(t, patched.ReadInto(t.Context(), clone(base)), store.ErrCorrupt)
	require.ErrorIs(t, patched.ReadAt(t.Context(), "x", make([]byte, 20_000), 0), store.ErrCorrupt)
}

func TestADamagedNpzIsNotCompared(t *testing.T) {
	array, err := os.ReadFile(save(t, "x.npy", model{noise(random(9), "x", tensor.U8, 20_000)}).Name())
	require.NoError(t, err)
	var archive bytes.Buffer
	z := zip.NewWriter(&archive)
	member, err := z.CreateHeader(&zip.FileHeader{Name: "x.npy", Method: zip.Store})
	require.NoError(t, err)
	_, err = member.Write(array)
	require.NoError(t, errors.Join(err, z.Close()))
	archive.Bytes()[10_000] ^= 1
	path := filepath.Join(t.TempDir(), "x.npz")
	require.NoError(t, os.WriteFile(path, archive.Bytes(), 0o644))
	_, err = patch.Diff(t.Context(), io.Discard, nil, patch.File(open(t, path)))
	require.ErrorIs(t, err, store.ErrCorrupt)
}

type writerFunc func(p []byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestDiffStopsAtAFailedWriteOrTheContextsEnd(t *testing.T) {
	result, full := memory(model{noise(random(10), "x", tensor.U8, 4*chunkSize)}), errors.New("disk full")
	_, err := patch.Diff(t.Context(), writerFunc(func([]byte) (int, error) { return 0, full }), nil, result)
	require.ErrorIs(t, err, full)

	ctx, cancel := context.WithCancel(t.Context())
	var start bytes.Buffer
	_, err = patch.Diff(ctx, writerFunc(func(p []byte) (int, error) { cancel(); return start.Write(p) }), nil, result)
	require.ErrorIs(t, err, context.Canceled)
	_, err = patch.Parse(start.Bytes())
	require.ErrorIs(t, err, patch.ErrCorrupt)
}
