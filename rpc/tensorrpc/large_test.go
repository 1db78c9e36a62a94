package tensorrpc_test

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// allowSplits gives the process the cores that a split needs, also beside a cancelled pull,
// and a loaded machine the time.
func allowSplits(t *testing.T) {
	cores, wait := runtime.GOMAXPROCS(8), *tensorrpc.PartWait
	*tensorrpc.PartWait = time.Minute
	t.Cleanup(func() { runtime.GOMAXPROCS(cores); *tensorrpc.PartWait = wait })
}

// serveUnsplit serves a file under a limit that leaves no room for a split.
func serveUnsplit(t *testing.T, path string) *site {
	s := &site{Service: tensorrpc.NewService(), server: rpc.NewServer(rpc.WithMaxCalls(8))}
	require.NoError(t, s.Load(path))
	s.Register(s.server)
	l, err := rpc.Listen(loopback, nil)
	require.NoError(t, err)
	go s.server.Serve(l) //nolint:errcheck // it ends with the test
	t.Cleanup(func() { s.server.Close(); s.Close() })
	s.url, s.client = l.URL(), dial(t, l.URL())
	return s
}

// byConnection counts the bytes of a proxy's connections, and cuts those that cut chooses.
type byConnection [32]atomic.Int64

func (c *byConnection) count(cut func(conn int, at int64) bool) meddler {
	return func(conn int, at int64, b []byte) bool {
		c[min(conn, len(c)-1)].Add(int64(len(b)))
		return cut == nil || !cut(conn, at)
	}
}

func TestALargePullIsSplitEvenly(t *testing.T) {
	allowSplits(t)
	path := write(t, "m.safetensors", large())
	var split, unsplit byConnection
	var reports []int64
	model, err := dial(t, newProxy(t, serve(t, path).url, nil, split.count(nil)).url).Pull(t.Context(),
		tensorrpc.WithProgress(func(done, _ int64) { reports = append(reports, done) }))
	require.NoError(t, err)
	requireSame(t, large(), model.Tensors)
	require.InDelta(t, 24<<20, split[0].Load(), 1<<16)
	require.InDelta(t, 24<<20, split[1].Load(), 1<<16)
	require.Len(t, reports, 49)
	require.IsIncreasing(t, reports)

	model, err = dial(t, newProxy(t, serveUnsplit(t, path).url, nil, unsplit.count(nil)).url).Pull(t.Context())
	require.NoError(t, err)
	requireSame(t, large(), model.Tensors)
	require.InDelta(t, 48<<20, unsplit[0].Load(), 1<<16)
}

func TestAVeryLargePullHasFourParts(t *testing.T) {
	allowSplits(t)
	tensors := slices.Clone(large())
	for _, name := range []string{"a", "b", "c"} {
		tensors = append(tensors, large()[1])
		tensors[len(tensors)-1].Name = name
	}
	var bytes byConnection
	model, err := dial(t, newProxy(t, serveTensors(t, tensors...).url, nil, bytes.count(nil)).url).Pull(t.Context())
	require.NoError(t, err)
	requireSame(t, tensors, model.Tensors)
	for conn := range 4 {
		require.InDelta(t, 33<<20, bytes[conn].Load(), 1<<16)
	}
}

func TestASplitPullFillsAnArenaInOrder(t *testing.T) {
	allowSplits(t)
	tensors := append([]tensor.Tensor{random("empty", tensor.U8, 0)}, large()...)
	var order []int
	memory := arena.New(arena.WithAllocator(allocatorFunc(func(size, align int) ([]byte, error) {
		order = append(order, size)
		return cast.Uncleared(size, align), nil
	})))
	model, err := serveTensors(t, tensors...).client.Pull(t.Context(), tensorrpc.WithArena(memory))
	require.NoError(t, err)
	requireSame(t, tensors, model.Tensors)
	require.Len(t, order, 2)
	require.IsIncreasing(t, order, "the first tensor is the smaller")
}

type allocatorFunc func(size, align int) ([]byte, error)

func (f allocatorFunc) Alloc(size, align int) ([]byte, error) { return f(size, align) }
func (allocatorFunc) Free([]byte) error                       { return nil }

func TestASplitPullSurvivesItsConnections(t *testing.T) {
	allowSplits(t)
	s := serve(t, write(t, "m.safetensors", large()))
	old := *tensorrpc.PartWait
	for name, cut := range map[string]func(conn int, at int64) bool{
		"both drop":              func(_ int, at int64) bool { return at > 10<<20 },
		"the second drops early": func(conn int, at int64) bool { return conn == 1 && at > 0 },
		"the second is silent": func(conn int, _ int64) bool {
			if conn == 1 {
				<-t.Context().Done()
			}
			return conn == 1
		},
	} {
		if *tensorrpc.PartWait = old; name == "the second is silent" {
			*tensorrpc.PartWait = 50 * time.Millisecond
		}
		model, err := dial(t, newProxy(t, s.url, nil, new(byConnection).count(cut)).url).Pull(within(t))
		require.NoError(t, err, name)
		requireSame(t, large(), model.Tensors)
	}
}

func TestASplitPullOutlivesAGracefulStop(t *testing.T) {
	allowSplits(t)
	s := serve(t, write(t, "m.safetensors", large()))
	stopped := make(chan error, 1)
	stop := sync.OnceFunc(func() {
		go func() { stopped <- s.server.Shutdown(t.Context()) }()
		assert.Eventually(t, func() bool {
			_, err := dialOnce(t, s.url).List(t.Context())
			return err != nil
		}, time.Minute, time.Millisecond)
	})
	model, err := s.client.Pull(t.Context(), tensorrpc.WithProgress(func(_, _ int64) { stop() }), tensorrpc.WithRetryTimeout(0))
	require.NoError(t, err)
	requireSame(t, large(), model.Tensors)
	require.NoError(t, <-stopped)
}

func dialOnce(t *testing.T, url string) *tensorrpc.Client {
	client, err := tensorrpc.Dial(url, rpc.WithBackoff(rpc.Backoff{Attempts: 1}))
	require.NoError(t, err)
	t.Cleanup(func() { client.Close() })
	return client
}

func TestAWriteToTheFileFailsASplitPull(t *testing.T) {
	skipIfMappingsLockFiles(t)
	allowSplits(t)
	path := write(t, "m.safetensors", large())
	_, err := serve(t, path).client.Pull(t.Context(), midway(func() { overwrite(t, path) }))
	require.ErrorIs(t, err, tensorrpc.ErrChanged)
}

// The last shard waits in the socket, after the server's last check, while something
// happens to the file.
func TestAWriteAfterTheServersLastCheckIsNoticed(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has sendfile here")
	}
	const shardSize = 256 << 10
	replace := func(t *testing.T, s *site, path string) {
		require.NoError(t, store.Write(path, sample()))
		require.NoError(t, s.Reload())
	}
	for name, c := range map[string]struct {
		event   func(t *testing.T, s *site, path string)
		changes bool
	}{
		"overwritten":              {func(t *testing.T, _ *site, path string) { overwrite(t, path) }, true},
		"overwritten and reloaded": {func(t *testing.T, s *site, path string) { overwrite(t, path); replace(t, s, path) }, true},
		"replaced by a rename":     {replace, false},
		"the service is closed":    {func(t *testing.T, s *site, _ string) { require.NoError(t, s.Close()) }, false},
	} {
		beforeLastShard := func(t *testing.T) (*site, []tensorrpc.Option) {
			path := write(t, "m.safetensors", large())
			s := serveUnsplit(t, path)
			return s, []tensorrpc.Option{tensorrpc.WithShardSize(shardSize), tensorrpc.WithProgress(func(done, total int64) {
				if total-done == shardSize {
					require.Eventually(t, func() bool { return s.Sending() == 0 }, time.Minute, time.Millisecond)
					c.event(t, s, path)
				}
			})}
		}
		for how, option := range map[string]tensorrpc.Option{"plain": tensorrpc.WithDType(0), "checksums": tensorrpc.WithChecksums()} {
			t.Run(name+"/"+how, func(t *testing.T) {
				t.Parallel()
				s, opts := beforeLastShard(t)
				model, err := s.client.Pull(t.Context(), append(opts, option)...)
				if c.changes {
					require.ErrorIs(t, err, tensorrpc.ErrChanged)
					return
				}
				require.NoError(t, err)
				requireSame(t, large(), model.Tensors)
			})
		}
		if name == "overwritten" {
			t.Run("a client that cannot confirm gets copies", func(t *testing.T) {
				t.Parallel()
				s, opts := beforeLastShard(t)
				stream, err := s.client.Stream(t.Context(), opts...)
				require.NoError(t, err)
				got, err := collect(stream, nil)
				require.NoError(t, err)
				requireSame(t, large(), got)
			})
		}
	}
}

func TestRememberedChecksumsFitEverySliceAndShardSize(t *testing.T) {
	x := large()[0]
	s := serve(t, write(t, "m.tbop", []tensor.Tensor{x}))
	for range 2 {
		for _, c := range []struct{ start, shardSize int }{{0, 1 << 20}, {1, 1 << 20}, {0, 300_000}, {0, 4 << 20}} {
			model, err := s.client.Pull(t.Context(), tensorrpc.WithChecksums(), tensorrpc.WithRetryTimeout(0),
				tensorrpc.WithShardSize(c.shardSize), tensorrpc.WithSlice(x.Name, 0, int64(c.start), 2000))
			require.NoError(t, err)
			require.True(t, string(x.Data[c.start*4096:2000*4096]) == string(model.Tensors[0].Data), c)
		}
	}
}
