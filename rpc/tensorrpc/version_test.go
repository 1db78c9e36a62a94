package tensorrpc_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// Replicas of different releases must agree on a version, and users store versions.
// These values are those of the first release, and never change.
func TestVersionsKeepTheirReleasedValues(t *testing.T) {
	all, metadata := sample(), map[string]string{"format": "pt", "both": "file"}
	a, b := write(t, "a.safetensors", all[:3], store.WithMetadata(metadata)), write(t, "b.tbop", all[3:8])
	s := newSite(t, loopback)
	check := func(what, want string) {
		got, err := s.client.Version(t.Context())
		require.NoError(t, err)
		assert.Equal(t, want, got, what)
	}
	check("nothing", "99aa06d3014798d86001c324468d497f")
	require.NoError(t, s.LoadTensors(all[8:], map[string]string{"both": "memory", "m": "3"}))
	check("memory", "333bd27fcf950d56ba0175d0c9108ba8")
	require.NoError(t, s.Load(a, b))
	check("two files and memory", "1d9f9d4981e4e72592196adc92e5fb8d")
	require.NoError(t, s.LoadTensors(nil, nil))
	check("two files", "7399866c6471dc51a13534cab612ce43")
	require.NoError(t, s.Load(a))
	check("one file", "5f7f3bd06a13cfe667a332d397872469")
}
