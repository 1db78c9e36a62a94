package tensorrpc_test

import (
	"context"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func newRing(t *testing.T, slots, size int, opts ...arena.Option) *arena.Ring {
	ring, err := arena.NewRing(slots, size, opts...)
	require.NoError(t, err)
	t.Cleanup(func() {
		require.NoError(t, ring.Wait(within(t)), "a slot was not released")
		require.NoError(t, ring.Close())
	})
	return ring
}

type starter func(ctx context.Context, opts ...tensorrpc.Option) (*tensorrpc.Stream, error)

// sources returns each way of streaming the file at path.
func sources(t *testing.T, path string) map[string]starter {
	f := open(t, path)
	return map[string]starter{
		"socket": serve(t, path).client.Stream,
		"file": func(ctx context.Context, opts ...tensorrpc.Option) (*tensorrpc.Stream, error) {
			return tensorrpc.StreamFile(ctx, f, opts...)
		},
		"direct": func(ctx context.Context, opts ...tensorrpc.Option) (*tensorrpc.Stream, error) {
			return tensorrpc.StreamFile(ctx, f, append(opts, tensorrpc.WithDirectIO())...)
		},
	}
}

func TestThroughTheRing(t *testing.T) {
	paths := []string{write(t, "m.safetensors", sample()), write(t, "m.tbop", sample(), store.WithAlign(4096))}
	for _, path := range paths {
		for name, start := range sources(t, path) {
			for _, size := range []int{4096, 50_001, 2 << 20} {
				for _, d := range []tensor.DType{0, tensor.F32} {
					ring := newRing(t, 3, size)
					stream, err := start(t.Context(), tensorrpc.WithRing(ring), tensorrpc.WithDType(d))
					require.NoError(t, err, name)
					got, err := collect(stream, func(shard tensorrpc.Shard) {
						require.True(t, cast.Aligned(shard.Data, 4096))
						require.Same(t, &shard.Slot.Bytes()[0], &shard.Data[0])
						go shard.Slot.Release() //nolint:errcheck // the ring's cleanup sees a slot that stays held
					})
					require.NoError(t, err, name)
					want := sample()
					for i := 0; i < len(want) && d != 0; i++ {
						want[i] = converted(t, want[i], d)
					}
					requireSame(t, want, got)
				}
			}
		}
	}
}

func TestFullRingWaitsUntilCancelled(t *testing.T) {
	want := random("w", tensor.U8, 10, 4096)
	for name, start := range sources(t, write(t, "m.safetensors", []tensor.Tensor{want})) {
		ctx, cancel := context.WithCancel(t.Context())
		stream, err := start(ctx, tensorrpc.WithRing(newRing(t, 2, 4096)))
		require.NoError(t, err)
		var held [2]tensorrpc.Shard
		for i := range held {
			held[i], err = stream.Receive()
			require.NoError(t, err)
		}
		time.AfterFunc(10*time.Millisecond, cancel)
		_, err = stream.Receive()
		require.ErrorIs(t, err, context.Canceled, name)
		for _, shard := range held {
			require.Equal(t, want.Data[shard.Offset:][:4096], shard.Data)
			require.NoError(t, shard.Slot.Release())
		}
	}
}

func TestStreamMisuse(t *testing.T) {
	for _, start := range sources(t, write(t, "m.tbop", []tensor.Tensor{random("q", tensor.Q4_K, 256)})) {
		stream, err := start(t.Context(), tensorrpc.WithRing(newRing(t, 1, 100)))
		require.NoError(t, err)
		_, err = stream.Receive()
		require.ErrorIs(t, err, io.ErrShortBuffer)

		stream, err = start(t.Context())
		require.NoError(t, err)
		require.NoError(t, stream.Close())
		require.NoError(t, stream.Close())
		_, err = stream.Receive()
		require.ErrorIs(t, err, fs.ErrClosed)

		_, err = start(t.Context(), tensorrpc.WithNames("absent"))
		require.ErrorIs(t, err, store.ErrNoTensor)
	}
}

func TestStreamNoticesABadFile(t *testing.T) {
	skipIfMappingsLockFiles(t)
	drain := func(start starter, opt tensorrpc.Option) error {
		stream, err := start(t.Context(), opt, tensorrpc.WithRing(newRing(t, 1, 1<<20)))
		require.NoError(t, err)
		_, err = collect(stream, func(shard tensorrpc.Shard) { require.NoError(t, shard.Slot.Release()) })
		return err
	}
	for _, name := range []string{"file", "direct"} {
		path := write(t, "m.safetensors", sample())
		require.ErrorIs(t, drain(sources(t, path)[name], midway(func() { require.NoError(t, os.Truncate(path, 5000)) })), tensorrpc.ErrChanged)
		path = write(t, "m.safetensors", sample())
		require.ErrorIs(t, drain(sources(t, path)[name], midway(func() { overwrite(t, path) })), tensorrpc.ErrChanged)
		path = damage(t, write(t, "m.tbop", sample()))
		require.ErrorIs(t, drain(sources(t, path)[name], midway(func() {})), tensorrpc.ErrCorrupt)
	}
}

func TestDirectIOFallsBack(t *testing.T) {
	f, err := store.Open(write(t, "m.safetensors", sample()), store.WithMmapOptions(mmap.WithMode(mmap.ModeRead)))
	require.NoError(t, err)
	var warnings []string
	stream, err := tensorrpc.StreamFile(t.Context(), f, tensorrpc.WithDirectIO(),
		tensorrpc.WithWarnings(func(text string) { warnings = append(warnings, text) }))
	require.NoError(t, err)
	require.NoError(t, f.Close()) // the stream has a reference of its own
	got, err := collect(stream, nil)
	require.NoError(t, err)
	requireSame(t, sample(), got)
	require.Len(t, warnings, 1)
	require.Contains(t, warnings[0], "direct I/O is not possible")
}

// The server runs in this process, so its allocations count too.
func TestNoAllocationForAShard(t *testing.T) {
	if checked.Enabled {
		t.Skip("checked builds allocate")
	}
	for name, start := range sources(t, write(t, "m.tbop", large())) {
		a, ring := arena.New(), newRing(t, 4, 64<<10)
		for how, opts := range map[string][]tensorrpc.Option{
			"buffer":    {tensorrpc.WithChecksums()},
			"arena":     {tensorrpc.WithArena(a)},
			"ring":      {tensorrpc.WithRing(ring)},
			"converted": {tensorrpc.WithRing(ring), tensorrpc.WithDType(tensor.F16), tensorrpc.WithRank("*", 1, 0, 2)},
		} {
			stream, err := start(t.Context(), append(opts, tensorrpc.WithShardSize(64<<10))...)
			require.NoError(t, err)
			receive := func() {
				shard, err := stream.Receive()
				if err != nil {
					t.Fatal(err)
				}
				_ = shard.Slot.Release() // there may be none
				a.Reset()
			}
			for range 10 {
				receive()
			}
			require.Zero(t, testing.AllocsPerRun(250, receive), "%s, %s", name, how)
			require.NoError(t, stream.Close())
		}
	}
}

func TestPullFileTakesBoundedMemory(t *testing.T) {
	if checked.Enabled {
		t.Skip("checked builds allocate")
	}
	s := serve(t, write(t, "m.safetensors", large()))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	listing, err := s.client.PullFile(t.Context(), filepath.Join(t.TempDir(), "copy.tbop"), tensorrpc.WithChecksums(), tensorrpc.WithDType(tensor.F32))
	require.NoError(t, err)
	runtime.ReadMemStats(&after)
	require.Greater(t, listing.Size(), int64(70<<20))
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(8<<20), "both sides together")
}
