package store_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/sample"
)

func TestAnOptionIsHonouredOrRefused(t *testing.T) {
	data := counting("w", 1, 2, 0)
	path, out := keyedFile(t, data), tempPath(t, "out.tbop")
	events, _ := eventFile(t, 1)
	calls := map[string]func(store.Option) error{
		"Open": func(o store.Option) error { return tryOpen(path, o) },
		"NewScanner": func(o store.Option) error {
			_, err := store.NewScanner(bytes.NewReader(readFile(t, events)), o)
			return err
		},
		"Write": func(o store.Option) error { return store.Write(out, []tensor.Tensor{data}, o) },
		"CreateRecords": func(o store.Option) error {
			w, err := store.CreateRecords(out, new(sample.Event), store.NoKeys, o)
			if err == nil {
				w.Abort()
			}
			return err
		},
		"Convert": func(o store.Option) error { return store.Convert(t.Context(), out, open(t, path), o) },
	}
	opens, converts, writes := []string{"Open"}, []string{"Convert"}, []string{"Write", "CreateRecords", "Convert"}
	all := append([]string{"Open", "NewScanner"}, writes...)
	for name, c := range map[string]struct {
		option store.Option
		takers []string
	}{
		"WithChecks":         {store.WithChecks(store.CheckOnOpen), opens},
		"WithMmapOptions":    {store.WithMmapOptions(mmap.WithMode(mmap.ModeRead)), opens},
		"WithAdvice":         {store.WithAdvice(mmap.Random), opens},
		"WithVoidDType":      {store.WithVoidDType(tensor.BF16), opens},
		"WithMetadata":       {store.WithMetadata(map[string]string{"a": "b"}), writes},
		"WithAlign":          {store.WithAlign(128), writes},
		"WithDType":          {store.WithDType(tensor.F16), converts},
		"WithFilter":         {store.WithFilter(func(string) bool { return true }), converts},
		"WithKeyFile":        {store.WithKeyFile(tempFile(t, "keys", []byte("k")), store.StringKeys), converts},
		"WithProgress":       {store.WithProgress(func(_, _ int64) {}), converts},
		"WithWarnings":       {store.WithWarnings(func(string) {}), all},
		"WithMaxHeaderSize":  {store.WithMaxHeaderSize(0), all},
		"WithMaxTensors":     {store.WithMaxTensors(0), all},
		"WithMaxDecodedSize": {store.WithMaxDecodedSize(0), all},
		"WithMaxRecordSize":  {store.WithMaxRecordSize(0), all},
	} {
		for call, run := range calls {
			if err := run(c.option); slices.Contains(c.takers, call) {
				assert.NoError(t, err, "%s with %s", call, name)
			} else {
				assert.ErrorIs(t, err, errors.ErrUnsupported, "%s with %s", call, name)
				assert.ErrorContains(t, err, name)
			}
		}
	}
}

func TestOptionsThatAFormatCannotHonour(t *testing.T) {
	tensors, metadata := []tensor.Tensor{counting("w", 1, 2, 0)}, store.WithMetadata(map[string]string{"a": "b"})
	path := tempPath(t, "f.tbop")
	require.NoError(t, store.Write(path, tensors, metadata))
	src := open(t, path)
	for name, option := range map[string]store.Option{"f.safetensors": store.WithAlign(4096), "f.npy": metadata} {
		out := tempPath(t, name)
		assert.ErrorIs(t, store.Write(out, tensors, option), errors.ErrUnsupported)
		assert.ErrorIs(t, store.Convert(t.Context(), out, src, option), errors.ErrUnsupported)
		assert.NoFileExists(t, out)
	}

	var warnings []string
	require.NoError(t, store.Convert(t.Context(), tempPath(t, "f.npy"), src, collectWarnings(&warnings)))
	require.Len(t, warnings, 1)
	assert.Contains(t, warnings[0], "left out the metadata")
}

func TestBadValuesOfOptions(t *testing.T) {
	for want, opts := range map[string][]store.Option{
		"WithMaxTensors(-1)":       {store.WithMaxTensors(-1)},
		"WithChecks(3)":            {store.WithChecks(3)},
		"WithVoidDType(F4)":        {store.WithVoidDType(tensor.F4)},
		"both F8_E4M3 and F8_E5M2": {store.WithVoidDType(tensor.F8E4M3), store.WithVoidDType(tensor.F8E5M2)},
	} {
		file, err := os.Open("testdata/v1.tbop")
		require.NoError(t, err)
		_, err = store.FromFile(file, opts...)
		assert.ErrorContains(t, err, want)
		assert.ErrorIs(t, file.Close(), fs.ErrClosed, "FromFile takes the file over")
	}
}

func TestAScannerTellsABadFileFromABadRead(t *testing.T) {
	_, err := store.NewScanner(bytes.NewReader(make([]byte, 100)))
	assert.ErrorIs(t, err, store.ErrFormat)

	closed, err := os.Open("testdata/v1.tbop")
	require.NoError(t, err)
	require.NoError(t, closed.Close())
	_, err = store.NewScanner(closed)
	assert.ErrorIs(t, err, fs.ErrClosed)
	assert.NotErrorIs(t, err, store.ErrFormat)
}
