package tensorrpc_test

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
)

func TestReplicasShareTheWork(t *testing.T) {
	// Equal content in another format and order is the same version.
	reversed := slices.Clone(large())
	slices.Reverse(reversed)
	a := newProxy(t, serve(t, write(t, "m.safetensors", large())).url, nil, nil)
	b := newProxy(t, serve(t, write(t, "m.tbop", reversed)).url, nil, nil)
	var last, total int64
	model, err := dial(t, a.url, b.url).Pull(t.Context(), tensorrpc.WithProgress(func(done, all int64) { last, total = done, all }))
	require.NoError(t, err)
	requireSame(t, large(), model.Tensors)
	require.Equal(t, total, last)
	require.Greater(t, min(a.down.Load(), b.down.Load()), total/16)
	require.InDelta(t, total, a.down.Load()+b.down.Load(), 10_000, "each byte is sent once")
}

func TestReplicaLost(t *testing.T) {
	path := write(t, "m.safetensors", large())
	for _, streamed := range []bool{false, true} {
		doomed, kill := spawn(t, loopback, path)
		client := dial(t, doomed, serve(t, path).url)
		var warnings []string
		opts := []tensorrpc.Option{midway(kill), tensorrpc.WithWarnings(func(text string) { warnings = append(warnings, text) })}
		var got []tensor.Tensor
		if streamed {
			stream, err := client.Stream(t.Context(), opts...)
			require.NoError(t, err)
			got, err = collect(stream, nil)
			require.NoError(t, err)
			require.Contains(t, strings.Join(warnings, "\n"), doomed)
		} else {
			out := filepath.Join(t.TempDir(), "copy.safetensors")
			_, err := client.PullFile(t.Context(), out, opts...)
			require.NoError(t, err)
			got = tensorsOf(t, open(t, out))
		}
		requireSame(t, large(), got)
	}
}

func TestReplicaDownFromTheStart(t *testing.T) {
	down, up := serveTensors(t, sample()...), serveTensors(t, sample()...)
	require.NoError(t, down.Close())
	client := dial(t, down.url, up.url)
	var warning string
	model, err := client.Pull(t.Context(), tensorrpc.WithWarnings(func(text string) { warning += text }))
	require.NoError(t, err)
	requireSame(t, sample(), model.Tensors)
	require.Contains(t, warning, "starting without "+down.url)
	listing, err := client.List(t.Context())
	require.NoError(t, err)
	require.Len(t, listing.Tensors, len(sample()))

	require.NoError(t, up.Close())
	_, err = client.Pull(t.Context())
	require.Equal(t, rpc.Unavailable, rpc.CodeOf(err))
	require.ErrorContains(t, err, down.url)
	require.ErrorContains(t, err, up.url)
}

func TestDamagedReplicaIsTakenOver(t *testing.T) {
	bad, good := serve(t, damage(t, write(t, "m.tbop", sample()))), serve(t, write(t, "m.tbop", sample()))
	var warning string
	stream, err := dial(t, bad.url, good.url).Stream(t.Context(), tensorrpc.WithWarnings(func(text string) { warning = text }))
	require.NoError(t, err)
	got, err := collect(stream, nil)
	require.NoError(t, err)
	requireSame(t, sample(), got)
	require.Contains(t, warning, "going on without "+bad.url)
}

func TestOverwrittenReplicaIsTakenOver(t *testing.T) {
	skipIfMappingsLockFiles(t)
	good := serve(t, write(t, "m.safetensors", large()))
	for _, heard := range []bool{false, true} { // whether its report of the change gets through
		path := write(t, "m.safetensors", large())
		require.NoError(t, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour))) // for a coarse clock
		bad := newProxy(t, serve(t, path).url, nil, func(_ int, _ int64, b []byte) bool {
			return heard || !bytes.Contains(b, []byte("modified in place"))
		})
		stream, err := dial(t, bad.url, good.url).Stream(t.Context(), tensorrpc.WithShardSize(10_000), midway(func() {
			time.Sleep(100 * time.Millisecond) // the hard case is a server that waits between two looks at its file
			f, err := os.OpenFile(path, os.O_WRONLY, 0)
			require.NoError(t, err)
			defer f.Close()
			_, err = f.WriteAt(make([]byte, 16<<20), 4096)
			require.NoError(t, err)
		}))
		require.NoError(t, err)
		got, err := collect(stream, nil)
		require.NoError(t, err)
		requireSame(t, large(), got)
	}
}

func TestDifferingReplicasAreRefused(t *testing.T) {
	other := sample()
	other[2].Data[500] ^= 1
	a, b, dir := serveTensors(t, sample()...), serveTensors(t, other...), t.TempDir()
	_, err := dial(t, a.url, b.url).PullFile(t.Context(), filepath.Join(dir, "copy.tbop"), tensorrpc.WithLocalVersion())
	require.ErrorIs(t, err, tensorrpc.ErrChanged)
	require.ErrorContains(t, err, a.url)
	require.ErrorContains(t, err, b.url)
	requireEmpty(t, dir)
}
