package store_test

import (
	"archive/zip"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/internal/testing/sourcetest"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/sample"
)

// inEveryFormat writes a tensor named w, and returns the paths by format.
func inEveryFormat(t *testing.T, w tensor.Tensor) map[string]string {
	paths := map[string]string{"tbop": keyedFile(t, w)}
	for _, format := range []string{"safetensors", "npy"} {
		paths[format] = tempPath(t, "w."+format)
		require.NoError(t, store.Write(paths[format], []tensor.Tensor{w}))
	}
	paths["sharded"] = filepath.Join(filepath.Dir(paths["safetensors"]), "index.json")
	require.NoError(t, os.WriteFile(paths["sharded"], []byte(`{"weight_map": {"w": "w.safetensors"}}`), 0o600))

	// The metadata makes the header take several reads.
	b := appendGGUFString(le.AppendUint32(appendGGUFString(ggufStart(1, 1), "k"), ggufString), string(bytes.Repeat([]byte{'v'}, 5000)))
	b = le.AppendUint64(le.AppendUint64(le.AppendUint32(appendGGUFString(b, "w"), 2), uint64(w.Shape[1])), uint64(w.Shape[0]))
	b = le.AppendUint64(le.AppendUint32(b, 0), 0)
	paths["gguf"] = tempFile(t, "w.gguf", append(append(b, make([]byte, -len(b)&31)...), w.Data...))

	for format, method := range map[string]uint16{"npz": zip.Store, "deflated": zip.Deflate} {
		var archive bytes.Buffer
		z := zip.NewWriter(&archive)
		member, err := z.CreateHeader(&zip.FileHeader{Name: "w.npy", Method: method})
		require.NoError(t, err)
		_, err = member.Write(readFile(t, paths["npy"]))
		require.NoError(t, errors.Join(err, z.Close()))
		paths[format] = tempFile(t, "w.npz", archive.Bytes())
	}
	return paths
}

func TestASourceThatDoesNotLendIsReadOnlyWhereNeeded(t *testing.T) {
	w := counting("w", 3000, 100, 0)
	for format, path := range inEveryFormat(t, w) {
		t.Run(format, func(t *testing.T) {
			var counter sourcetest.Counter
			costs := func(most int64, do func()) {
				t.Helper()
				before := counter.Bytes()
				if do(); format != "deflated" {
					assert.LessOrEqual(t, counter.Bytes()-before, most)
				}
			}
			var f *store.File
			mapped := open(t, path)
			costs(map[string]int64{"gguf": 9 << 10, "npz": 4 << 10}[format]+1<<10+512, func() { f = open(t, path, counter.Option(t.Context())) })
			assert.Equal(t, mapped.Tensors(), f.Tensors())
			assert.Equal(t, mapped.Metadata(), f.Metadata())
			tbl := table(t, f, "w")
			_, _, located := tbl.Location()
			assert.False(t, located)
			_, err := tbl.Row(0) // a member of an npz has one checksum
			require.NoError(t, err)

			for _, r := range [][2]int64{{0, 0}, {0, 1}, {4000, 200}, {1, 300_000}, {int64(len(w.Data)) - 70_001, 70_001}} {
				got := make([]byte, r[1])
				costs(r[1]+r[1]/256+9<<10, func() { require.NoError(t, storeseam.Of(tbl).ReadAt(t.Context(), got, r[0])) })
				assert.True(t, bytes.Equal(w.Data[r[0]:][:r[1]], got), r)
			}
			assert.ErrorIs(t, storeseam.Of(tbl).ReadAt(t.Context(), make([]byte, 2), int64(len(w.Data))-1), tensor.ErrRange)
			for _, to := range []tensor.DType{tensor.F32, tensor.F64} {
				rows, want, got := []int64{2999, 7, 8, 9, 7}, make([]byte, 5*800), make([]byte, 5*800)
				require.NoError(t, tensor.Gather(want, to, w, rows))
				costs(3*9<<10, func() { require.NoError(t, tbl.Gather(got, to, rows)) })
				assert.Equal(t, want, got)
				assert.ErrorIs(t, tbl.Gather(got[:100], to, rows), io.ErrShortBuffer)
			}

			assert.Equal(t, byName(w), contents(t, f))
			require.NoError(t, f.Verify())
			copied := tempPath(t, "copy.tbop")
			require.NoError(t, store.Convert(t.Context(), copied, f))
			want, err := mapped.Digest()
			require.NoError(t, err)
			for _, f := range []*store.File{f, open(t, copied)} {
				got, err := f.Digest()
				require.NoError(t, err)
				assert.Equal(t, want, got)
			}
			require.NoError(t, f.Close())
			assert.Zero(t, counter.Open())
		})
	}
}

func TestKeysAndRecordsOverASourceThatDoesNotLend(t *testing.T) {
	var counter sourcetest.Counter
	w := counting("w", 30000, 4, 0)
	tbl := table(t, open(t, keyedFile(t, w), counter.Option(t.Context())), "w")
	got, found := make([]byte, 3*16), make([]bool, 3)
	require.NoError(t, store.GatherKeys(tbl, got, tensor.F32, []string{stringKey(29999), "none", stringKey(5)}, found))
	assert.Equal(t, []bool{true, false, true}, found)
	assert.Equal(t, bytes.Join([][]byte{rowOf(w, 29999), make([]byte, 16), rowOf(w, 5)}, nil), got)
	assert.Less(t, counter.Bytes(), int64(64<<10))
	key, err := store.KeyAt[string](tbl.Keys(), 12345)
	require.NoError(t, err)
	assert.Equal(t, stringKey(12345), key)

	path := tempPath(t, "r.tbop")
	out, err := store.CreateRecords(path, new(sample.Event), store.Uint64Keys)
	require.NoError(t, err)
	for n := range 100 {
		require.NoError(t, store.AppendKeyed(out, uint64(7*n), &sample.Event{User: fmt.Sprint(n), Embedding: make([]float32, n)}))
	}
	require.NoError(t, out.Commit())
	f := open(t, path, counter.Option(t.Context()))
	require.NoError(t, f.Verify())
	records, err := f.Records()
	require.NoError(t, err)
	var e sample.Event
	_, err = store.LookupRecord(records, uint64(7*42), &e, nil)
	require.NoError(t, err)
	assert.Equal(t, "42", e.User)

	text := open(t, tempFile(t, "t.txt", []byte("a 1 2\nb 3 4\n")), counter.Option(t.Context()))
	assert.Equal(t, byName(counting("t", 2, 2, 1)), contents(t, text))
}

func TestASourceThatDoesNotLendIsCheckedAtEveryRead(t *testing.T) {
	w := counting("w", 3000, 100, 0)
	for _, checks := range []store.Checks{store.CheckOnTouch, store.CheckOnOpen} {
		path := keyedFile(t, w)
		f := open(t, path, new(sourcetest.Counter).Option(t.Context()), store.WithChecks(checks))
		tbl, buf := table(t, f, "w"), make([]byte, len(w.Data))
		require.NoError(t, tbl.Gather(buf, tensor.F32, []int64{1500}))
		flip(t, path, int64(bytes.Index(readFile(t, path), rowOf(w, 1500))), 1)
		assert.ErrorIs(t, tbl.Gather(buf, tensor.F32, []int64{1500}), store.ErrCorrupt)
		for _, r := range [][2]int{{0, len(buf)}, {1500 * 400, 200_000}, {1, 1500 * 400}} { // in the middle, the head and the tail
			assert.ErrorIs(t, storeseam.Of(tbl).ReadAt(t.Context(), buf[:r[1]], int64(r[0])), store.ErrCorrupt, r)
		}
		require.NoError(t, tbl.Gather(buf, tensor.F32, []int64{0, 2999}))

		require.NoError(t, os.Chtimes(path, time.Time{}, time.Now().Add(time.Hour)))
		assert.ErrorIs(t, f.Unchanged(), mmap.ErrChanged)
		assert.ErrorIs(t, storeseam.Of(tbl).Unchanged(t.Context()), mmap.ErrChanged)
	}
}

func TestAFailingSourceIsNoMalformedFile(t *testing.T) {
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for format, path := range inEveryFormat(t, counting("w", 10, 10, 0)) {
		var counter sourcetest.Counter
		f := open(t, path, counter.Option(t.Context()))
		if tbl := table(t, f, "w"); format != "deflated" {
			bound := storeseam.Of(tbl).WithContext(cancelled)
			assert.ErrorIs(t, bound.Gather(make([]byte, 40), tensor.F32, []int64{1}), context.Canceled, format)
			if _, _, err := store.Find(bound.Keys(), "a"); format == "tbop" {
				assert.ErrorIs(t, err, context.Canceled)
			}
			assert.NoError(t, tbl.Gather(make([]byte, 40), tensor.F32, []int64{1}))
		}
		counter.Fail(io.ErrUnexpectedEOF)
		err := tryOpen(path, counter.Option(t.Context()))
		assert.ErrorIs(t, err, io.ErrUnexpectedEOF, format)
		assert.NotErrorIs(t, err, store.ErrFormat, format)
		require.NoError(t, f.Close())
		assert.Zero(t, counter.Open())
	}
}

func TestAMappedTableIsBoundToAContextForFree(t *testing.T) {
	tbl := table(t, open(t, keyedFile(t, counting("w", 10, 10, 0))), "w")
	ctx := t.Context()
	assert.Zero(t, testing.AllocsPerRun(10, func() {
		if seam := storeseam.Of(tbl); seam.WithContext(ctx) != tbl || seam.Unchanged(ctx) != nil {
			t.Error("the table is not its own, or has changed")
		}
	}))
}
