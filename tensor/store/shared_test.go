package store_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/tensor/store"
)

type listing struct {
	Name, DType string
	Shape       []int64
	Bytes       int64
	SHA256      string
}

func list(t *testing.T, f *store.File) (all []listing) {
	for _, got := range contents(t, f) {
		all = append(all, listing{got.Name, got.DType.String(), got.Shape, int64(len(got.Data)), fmt.Sprintf("%x", sha256.Sum256(got.Data))})
	}
	return all
}

func TestRealFilesSurviveATripThroughTbop(t *testing.T) {
	dir := testenv.Shared(t, "tensors")
	var expected map[string]json.RawMessage
	require.NoError(t, json.Unmarshal(readFile(t, filepath.Join(dir, "expected.json")), &expected))
	require.NotEmpty(t, expected)
	for name, raw := range expected {
		t.Run(name, func(t *testing.T) {
			var want []listing
			require.NoError(t, json.Unmarshal(raw, &want))
			src := open(t, filepath.Join(dir, name))
			assert.ElementsMatch(t, want, list(t, src))

			path := tempPath(t, "trip.tbop")
			require.NoError(t, store.Convert(t.Context(), path, src))
			trip := open(t, path)
			require.NoError(t, trip.Verify())
			assert.ElementsMatch(t, want, list(t, trip))
			assert.Equal(t, src.Metadata(), trip.Metadata())
			assert.Equal(t, digestOf(t, src), digestOf(t, trip))

			if src.Format() == store.Safetensors {
				path = tempPath(t, "back.safetensors")
				require.NoError(t, store.Convert(t.Context(), path, trip))
				assert.ElementsMatch(t, want, list(t, open(t, path)))
			}
		})
	}
}

func digestOf(t *testing.T, f *store.File) store.Digest {
	t.Helper()
	d, err := f.Digest()
	require.NoError(t, err)
	return d
}
