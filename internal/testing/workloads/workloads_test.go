package workloads_test

import (
	"errors"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/internal/testing/workloads"
	"github.com/tensorbop/tensorbop/wire"
)

func TestOwnRecords(t *testing.T) {
	require.Len(t, workloads.All(), 24)
	for _, w := range workloads.All() {
		t.Run(w.Name, func(t *testing.T) {
			data, err := wire.Marshal(w.Record())
			require.NoError(t, err)
			assert.Equal(t, w.Record(), checkRecord(t, w, data))
		})
	}
}

func TestReferenceRecords(t *testing.T) {
	for _, w := range workloads.All() {
		t.Run(w.Name, func(t *testing.T) {
			data, err := os.ReadFile(testenv.Shared(t, "conformance", "records", w.Name+".bin"))
			require.NoError(t, err)
			checkRecord(t, w, data)
		})
	}
}

// checkRecord decodes data, and checks that it encodes to the same bytes, that
// no strict prefix decodes, and that neither direction allocates once warm.
func checkRecord(t *testing.T, w workloads.Workload, data []byte) wire.Record {
	require.Equal(t, w.Size, len(data))
	r := w.Zero()
	require.NoError(t, wire.Unmarshal(data, r))
	require.Equal(t, len(data), r.SizeBebop())
	again, err := wire.Marshal(r)
	require.NoError(t, err)
	require.Equal(t, data, again)

	d, scratch := wire.Decoder{Arena: arena.New()}, w.Zero()
	decode := func(b []byte) error {
		d.Arena.Reset()
		return d.Decode(b, scratch)
	}
	for n := range data {
		if err := decode(data[:n:n]); !errors.Is(err, wire.ErrTruncated) {
			t.Fatalf("the first %d bytes gave %v", n, err)
		}
	}
	for range 3 {
		require.NoError(t, decode(data))
	}
	require.Equal(t, r, scratch)
	if !checked.Enabled {
		assert.Zero(t, testing.AllocsPerRun(20, func() { err = decode(data) }), "allocations in decoding")
		assert.Zero(t, testing.AllocsPerRun(20, func() { again, err = wire.Append(again[:0], r) }), "allocations in encoding")
	}
	return r
}
