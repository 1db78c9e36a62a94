package tensorrpc_test

import (
	"context"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// large returns more than the sockets' buffers hold, so that a server is still
// sending when the first shard has come.
var large = sync.OnceValue(func() []tensor.Tensor {
	return []tensor.Tensor{random("first", tensor.F32, 5<<10, 1<<10), random("second", tensor.BF16, 14<<10, 1<<10)}
})

// retrained returns large with other values.
func retrained() []tensor.Tensor {
	other := large()[0].Clone()
	other.Data[len(other.Data)-1] ^= 1
	return []tensor.Tensor{other, large()[1]}
}

func skipIfMappingsLockFiles(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("a mapped file cannot be replaced or truncated")
	}
}

func TestServerKilledAndRestarted(t *testing.T) {
	path := write(t, "m.safetensors", large())
	url, kill := spawn(t, loopback, path)
	var warnings []string
	out := filepath.Join(t.TempDir(), "copy.safetensors")
	_, err := dial(t, url).PullFile(t.Context(), out,
		midway(func() { kill(); spawn(t, url, path) }),
		tensorrpc.WithWarnings(func(text string) { warnings = append(warnings, text) }))
	require.NoError(t, err)
	requireSame(t, large(), tensorsOf(t, open(t, out)))
	require.Len(t, warnings, 1)
	require.Contains(t, warnings[0], "resuming")
}

func TestServerRestartedWithAnotherFile(t *testing.T) {
	url, kill := spawn(t, loopback, write(t, "m.safetensors", large()))
	dir := t.TempDir()
	_, err := dial(t, url).PullFile(t.Context(), filepath.Join(dir, "copy.tbop"),
		midway(func() { kill(); spawn(t, url, write(t, "m.safetensors", retrained())) }))
	require.ErrorIs(t, err, tensorrpc.ErrChanged)
	requireEmpty(t, dir)
}

func TestServerKilledForGood(t *testing.T) {
	url, kill := spawn(t, loopback, write(t, "m.safetensors", large()))
	dir := t.TempDir()
	_, err := dial(t, url).PullFile(t.Context(), filepath.Join(dir, "copy.tbop"), midway(kill), tensorrpc.WithRetryTimeout(50*time.Millisecond))
	require.Equal(t, rpc.Unavailable, rpc.CodeOf(err), err)
	requireEmpty(t, dir)
}

func TestDroppedConnectionsResume(t *testing.T) {
	p := newProxy(t, serveTensors(t, sample()...).url, nil, cutAfter(200_000))
	for _, opt := range []tensorrpc.Option{tensorrpc.WithChecksums(), tensorrpc.WithLocalVersion()} {
		model, err := dial(t, p.url).Pull(t.Context(), tensorrpc.WithShardSize(30_000), opt)
		require.NoError(t, err)
		requireSame(t, sample(), model.Tensors)

		stream, err := dial(t, p.url).Stream(t.Context(), tensorrpc.WithShardSize(30_000), opt)
		require.NoError(t, err)
		total := int64(0)
		got, err := collect(stream, func(shard tensorrpc.Shard) { total += int64(len(shard.Data)) })
		require.NoError(t, err)
		requireSame(t, sample(), got)
		require.Equal(t, stream.Listing().Size(), total, "no shard comes twice")
	}
}

func TestCancellation(t *testing.T) {
	s, dir := serveTensors(t, large()...), t.TempDir()
	for _, client := range []*tensorrpc.Client{s.client, dial(t, s.url, s.url)} {
		ctx, cancel := context.WithCancel(t.Context())
		_, err := client.PullFile(ctx, filepath.Join(dir, "copy.tbop"), midway(cancel))
		require.ErrorIs(t, err, context.Canceled)
		requireEmpty(t, dir)
	}
}

// Each byte of a whole exchange is damaged in turn.
func TestAnyFlippedByteGivesRightDataOrAnError(t *testing.T) {
	t.Parallel()
	source := []tensor.Tensor{random("a", tensor.F32, 4, 2), random("b", tensor.I16, 3)}
	s := newSite(t, loopback)
	require.NoError(t, s.LoadTensors(source, map[string]string{"k": "v"}))
	want, err := source[0].Slice(1, 3)
	require.NoError(t, err)
	pull := func(p *proxy, waitLimit time.Duration) error {
		conn, err := rpc.Dial(p.url, rpc.WithBackoff(rpc.Backoff{Attempts: 1}))
		require.NoError(t, err)
		defer conn.Close()
		ctx, cancel := context.WithCancel(t.Context())
		defer time.AfterFunc(waitLimit, cancel).Stop() // a longer length leaves a side waiting
		model, err := tensorrpc.NewClient(conn).Pull(ctx, tensorrpc.WithChecksums(), tensorrpc.WithShardSize(8),
			tensorrpc.WithSlice("a", 0, 1, 3), tensorrpc.WithMatch("[b]"))
		if err == nil {
			requireSame(t, []tensor.Tensor{want, source[1]}, model.Tensors)
			require.Equal(t, map[string]string{"k": "v"}, model.Metadata)
		}
		return err
	}
	_, err = s.Version(t.Context())
	require.NoError(t, err)
	const exchange = 420 // bytes, in the longer direction
	var wg sync.WaitGroup
	slots := make(chan struct{}, 24)
	for offset := range int64(exchange) {
		slots <- struct{}{}
		wg.Go(func() {
			defer func() { <-slots }()
			_ = pull(newProxy(t, s.url, nil, flip(offset, 1)), time.Second)
			if offset < 120 {
				_ = pull(newProxy(t, s.url, flip(offset, 1), nil), time.Second)
			}
		})
	}
	wg.Wait()
	p := newProxy(t, s.url, nil, nil)
	require.NoError(t, pull(p, time.Minute), "the server is alive")
	require.InDelta(t, exchange-50, p.down.Load(), 50)
}

func TestByteFlippedByAProxy(t *testing.T) {
	s, dir := serveTensors(t, sample()...), t.TempDir()
	once := newProxy(t, s.url, nil, flip(500_000, 1))
	model, err := dial(t, once.url).Pull(t.Context(), tensorrpc.WithChecksums())
	require.NoError(t, err)
	requireSame(t, sample(), model.Tensors)

	always := newProxy(t, s.url, nil, flip(500_000, 100))
	_, err = dial(t, always.url).PullFile(t.Context(), filepath.Join(dir, "copy.tbop"), tensorrpc.WithChecksums())
	require.ErrorIs(t, err, tensorrpc.ErrCorrupt)
	require.ErrorContains(t, err, `tensor "h.embed" fails its checksum`)
	requireEmpty(t, dir)
}

// overwrite changes the file's last bytes, in place.
func overwrite(t *testing.T, path string) {
	info, err := os.Stat(path)
	require.NoError(t, err)
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	require.NoError(t, err)
	_, err = f.WriteAt([]byte("new weights"), info.Size()-100)
	require.NoError(t, err)
	require.NoError(t, f.Close())
	require.NoError(t, os.Chtimes(path, time.Time{}, info.ModTime().Add(time.Second))) // for a coarse clock
}

func TestServedFileChangedMidPull(t *testing.T) {
	skipIfMappingsLockFiles(t)
	changes := map[string]func(t *testing.T, path string){
		"truncated":   func(t *testing.T, path string) { require.NoError(t, os.Truncate(path, 4096)) },
		"overwritten": overwrite,
	}
	options := map[string]tensorrpc.Option{
		"plain": tensorrpc.WithDType(0), "checksums": tensorrpc.WithChecksums(), "converted": tensorrpc.WithDType(tensor.F64),
	}
	for what, change := range changes {
		for how, opt := range options {
			t.Run(what+"/"+how, func(t *testing.T) {
				path, dir := write(t, "m.safetensors", large()), t.TempDir()
				s := serve(t, path)
				_, err := s.client.PullFile(t.Context(), filepath.Join(dir, "copy.tbop"), opt, midway(func() { change(t, path) }))
				require.ErrorIs(t, err, tensorrpc.ErrChanged)
				require.ErrorContains(t, err, "m.safetensors")
				require.NotContains(t, err.Error(), filepath.Dir(path))
				requireEmpty(t, dir)
				_, err = s.client.Gather(t.Context(), tensorrpc.Query{Tensor: "second", Rows: []int64{9000}})
				require.ErrorIs(t, err, tensorrpc.ErrChanged)

				require.NoError(t, store.Write(path, sample()))
				require.NoError(t, s.Reload())
				model, err := s.client.Pull(t.Context())
				require.NoError(t, err)
				requireSame(t, sample(), model.Tensors)
			})
		}
	}
}

func TestServedFileReplacedMidPull(t *testing.T) {
	skipIfMappingsLockFiles(t)
	path := write(t, "m.safetensors", large())
	s := serve(t, path)
	model, err := s.client.Pull(t.Context(), midway(func() {
		require.NoError(t, store.Write(path, sample()))
		require.NoError(t, s.Reload())
		busy, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		defer cancel()
		require.ErrorIs(t, s.Drain(busy), context.DeadlineExceeded, "the pull holds the old file")
	}))
	require.NoError(t, err)
	requireSame(t, large(), model.Tensors)
	require.NoError(t, s.Drain(within(t)))

	_, err = s.client.Pull(t.Context(), tensorrpc.WithVersion(model.Version))
	require.ErrorIs(t, err, tensorrpc.ErrChanged)
	model, err = s.client.Pull(t.Context())
	require.NoError(t, err)
	requireSame(t, sample(), model.Tensors)
}

// damage flips a bit in the middle of a file.
func damage(t *testing.T, path string) string {
	b, err := os.ReadFile(path)
	require.NoError(t, err)
	b[len(b)/2] ^= 1
	require.NoError(t, os.WriteFile(path, b, 0o600))
	return path
}

func TestDamagedTbopIsNotSent(t *testing.T) {
	want := random("w", tensor.U8, 100, 10000)
	s := serve(t, damage(t, write(t, "m.tbop", []tensor.Tensor{want})))
	stream, err := s.client.Stream(t.Context(), tensorrpc.WithShardSize(10000))
	require.NoError(t, err)
	sound := 0
	_, err = collect(stream, func(shard tensorrpc.Shard) {
		require.Equal(t, want.Data[shard.Offset:][:10000], shard.Data)
		sound++
	})
	require.ErrorIs(t, err, tensorrpc.ErrCorrupt)
	require.InDelta(t, 50, sound, 2)
	_, err = s.client.Pull(t.Context(), tensorrpc.WithRank("w", 1, 0, 1))
	require.ErrorIs(t, err, tensorrpc.ErrCorrupt)
}

func TestStalledConsumerHoldsUpNoOtherCall(t *testing.T) {
	s := serveTensors(t, large()...)
	p := newProxy(t, s.url, nil, nil)
	client := dial(t, p.url)
	stream, err := client.Stream(t.Context())
	require.NoError(t, err)
	model, err := client.Pull(t.Context(), tensorrpc.WithSlice("first", 0, 0, 1))
	require.NoError(t, err)
	require.Equal(t, large()[0].Data[:4096], model.Tensors[0].Data)
	require.Less(t, p.down.Load(), stream.Listing().Size(), "the sender waits")
	got, err := collect(stream, nil)
	require.NoError(t, err)
	requireSame(t, large(), got)
}
