package tensorrpc_test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/internal/testing/testtable"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/remote"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// layers returns a model of 16 matrices of 256 KiB, whose bytes depend on seed.
func layers(seed string) (tensors []tensor.Tensor) {
	for i := range 16 {
		t := random(fmt.Sprint(seed, i), tensor.F32, 256, 256)
		t.Name = fmt.Sprintf("layer.%02d", i)
		tensors = append(tensors, t)
	}
	return tensors
}

const layersSize = 4 << 20

func readFile(t testing.TB, path string) []byte {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return data
}

// A bucket is a web server that holds one file.
type bucket struct {
	*mockstore.Server
	key, url string
}

func upload(t testing.TB, path string) *bucket {
	b := &bucket{Server: mockstore.Start(t), key: filepath.Base(path)}
	b.Put(b.key, readFile(t, path))
	b.url = b.WebURL(b.key)
	return b
}

func (b *bucket) open(t testing.TB, opts ...store.Option) *store.File {
	f, err := remote.Open(t.Context(), b.url, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

// sends returns the bytes that the bucket sends while work runs.
func (b *bucket) sends(work func()) int64 {
	before := b.Sent()
	work()
	return b.Sent() - before
}

func (b *bucket) serve(t testing.TB, opts ...store.Option) *site {
	s := newSite(t, loopback, tensorrpc.WithOpenOptions(append(opts, remote.WithContext(t.Context()))...))
	require.NoError(t, s.Load(b.url))
	return s
}

// warnings collects what a call warns of.
type warnings []string

func (w *warnings) option() tensorrpc.Option {
	return tensorrpc.WithWarnings(func(text string) { *w = append(*w, text) })
}

func (w warnings) String() string { return strings.Join(w, "\n") }

// loaders are the ways to get tensors out of a remote file.
var loaders = map[string]func(t *testing.T, b *bucket, opts ...tensorrpc.Option) ([]tensor.Tensor, error){
	"LoadFile": func(t *testing.T, b *bucket, opts ...tensorrpc.Option) ([]tensor.Tensor, error) {
		m, err := tensorrpc.LoadFile(t.Context(), b.open(t), opts...)
		if err != nil {
			return nil, err
		}
		return m.Tensors, nil
	},
	"CopyFile": func(t *testing.T, b *bucket, opts ...tensorrpc.Option) ([]tensor.Tensor, error) {
		out := filepath.Join(t.TempDir(), "out.tbop")
		if _, err := tensorrpc.CopyFile(t.Context(), out, b.open(t), opts...); err != nil {
			requireEmpty(t, filepath.Dir(out))
			return nil, err
		}
		return tensorsOf(t, open(t, out)), nil
	},
	"StreamFile": func(t *testing.T, b *bucket, opts ...tensorrpc.Option) ([]tensor.Tensor, error) {
		s, err := tensorrpc.StreamFile(t.Context(), b.open(t), opts...)
		require.NoError(t, err)
		return collect(s, nil)
	},
	"ring": func(t *testing.T, b *bucket, opts ...tensorrpc.Option) ([]tensor.Tensor, error) {
		ring, err := arena.NewRing(3, 100_000)
		require.NoError(t, err)
		defer ring.Close()
		s, err := tensorrpc.StreamFile(t.Context(), b.open(t), append(slices.Clip(opts), tensorrpc.WithRing(ring))...)
		require.NoError(t, err)
		defer func() { require.NoError(t, ring.Wait(within(t)), "the stream keeps a slot") }()
		return collect(s, func(s tensorrpc.Shard) { require.NoError(t, s.Slot.Release()) })
	},
	"served": func(t *testing.T, b *bucket, opts ...tensorrpc.Option) ([]tensor.Tensor, error) {
		m, err := b.serve(t).client.Pull(t.Context(), opts...)
		if err != nil {
			return nil, err
		}
		return m.Tensors, nil
	},
}

func TestARemoteFileGivesWhatALocalOneDoes(t *testing.T) {
	huge, err := tensor.New("huge", tensor.Shape{2}, []float32{1, 1e30})
	require.NoError(t, err)
	tiny, err := tensor.New("tiny", tensor.Shape{2}, []float32{1e-30, 0})
	require.NoError(t, err)
	all := tensorrpc.WithMatch("*")
	for _, name := range []string{"m.safetensors", "m.tbop"} {
		path := write(t, name, append(sample(), huge, tiny))
		b, local := upload(t, path), serve(t, path)
		for _, opts := range [][]tensorrpc.Option{
			nil,
			{tensorrpc.WithDType(tensor.F16)},
			{tensorrpc.WithNames("b.empty")},
			{tensorrpc.WithRank("h.*", 0, 1, 3), tensorrpc.WithSlice("d.cube", 1, 2, 9), all, tensorrpc.WithDType(tensor.F64)},
			{tensorrpc.WithRank("h.*", 1, 2, 3), tensorrpc.WithSlice("d.cube", 2, 5, 6), all},
		} {
			var wantWarnings warnings
			want, err := local.client.Pull(t.Context(), append(opts, wantWarnings.option())...)
			require.NoError(t, err)
			for way, load := range loaders {
				var gotWarnings warnings
				var done, total int64
				got, err := load(t, b, append(opts, gotWarnings.option(), tensorrpc.WithProgress(func(d, all int64) { done, total = d, all }))...)
				require.NoError(t, err, way)
				requireSame(t, want.Tensors, got)
				assert.ElementsMatch(t, wantWarnings, gotWarnings, way)
				assert.Equal(t, total, done, way)
			}
		}
	}
}

func TestLoadFileFillsAnArenaOrADestination(t *testing.T) {
	tensors := layers("a")
	f := upload(t, write(t, "m.safetensors", tensors)).open(t)
	memory, used := make([]byte, layersSize), int64(0)
	m, err := tensorrpc.LoadFile(t.Context(), f, tensorrpc.WithDestination(func(info store.Info) ([]byte, error) {
		used += info.Size()
		return memory[used-info.Size():], nil
	}))
	require.NoError(t, err)
	requireSame(t, tensors, m.Tensors)
	require.Same(t, &memory[256<<10], &m.Tensors[1].Data[0])

	a := arena.New(arena.WithMaxSize(layersSize / 2))
	defer a.Close()
	m, err = tensorrpc.LoadFile(t.Context(), f, tensorrpc.WithArena(a), tensorrpc.WithNames("layer.03"))
	require.NoError(t, err)
	requireSame(t, tensors[3:4], m.Tensors)
	_, err = tensorrpc.LoadFile(t.Context(), f, tensorrpc.WithArena(a))
	require.ErrorIs(t, err, arena.ErrLimit)
	_, err = tensorrpc.LoadFile(t.Context(), f, tensorrpc.WithMaxSize(layersSize-1))
	require.ErrorIs(t, err, tensorrpc.ErrLimit)
	_, err = tensorrpc.LoadFile(t.Context(), f, tensorrpc.WithResume())
	require.ErrorIs(t, err, errors.ErrUnsupported)
}

func TestRanksReadTheirShareOfTheRows(t *testing.T) {
	const header = 48 << 10
	for name, slack := range map[string]int64{"m.safetensors": 0, "m.tbop": 16 * (8 << 10)} { // the blocks at a slice's ends
		b := upload(t, write(t, name, layers("a")))
		for way, load := range loaders {
			for _, ranks := range []int{4, 8} {
				sent := b.sends(func() {
					_, err := load(t, b, tensorrpc.WithRank("*", 0, ranks-2, ranks))
					require.NoError(t, err)
				})
				assert.LessOrEqual(t, sent, int64(layersSize/ranks)+header+slack, "%s, %s, %d ranks", name, way, ranks)
			}
		}
	}
}

func TestColumnsAreReadWithinTheMultiple(t *testing.T) {
	limittest.Run(t, 512<<20, func(t *testing.T) {
		b := upload(t, write(t, "m.safetensors", layers("a")[:1]))
		for _, c := range []struct {
			opts               []store.Option
			ranks              int
			multiple, requests int64
		}{
			{nil, 16, 16, 1}, {nil, 32, 1, 256}, {[]store.Option{store.WithMaxOverread(3)}, 4, 1, 256}, {[]store.Option{store.WithMaxOverread(0)}, 256, 256, 1},
		} {
			f := b.open(t, c.opts...)
			requests := b.Requests()
			sent := b.sends(func() {
				_, err := tensorrpc.LoadFile(t.Context(), f, tensorrpc.WithRank("*", 1, 1, c.ranks))
				require.NoError(t, err)
			})
			assert.LessOrEqual(t, sent, c.multiple*int64(256<<10/c.ranks), "%d ranks", c.ranks)
			assert.Equal(t, c.requests, b.Requests()-requests, "%d ranks", c.ranks)
		}
	}, "Bytes that a slice across columns reads for each that it keeps (it is then read row by row)")
}

func TestConcurrencyIsReachedAndBadSettingsAreRefused(t *testing.T) {
	limittest.Run(t, 512<<20, func(t *testing.T) {
		b := upload(t, write(t, "m.safetensors", layers("a")))
		f := b.open(t, store.WithConcurrency(5))
		var arrived atomic.Int64
		five := make(chan struct{})
		b.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if arrived.Add(1) == 5 {
				close(five)
			}
			select { // none is answered until five are in flight
			case <-five:
				next.ServeHTTP(w, r)
			case <-r.Context().Done():
			}
		})
		_, err := tensorrpc.LoadFile(within(t), f)
		require.NoError(t, err)
		for _, bad := range []store.Option{store.WithConcurrency(0), store.WithConcurrency(1025), store.WithReadAhead(0), store.WithMaxOverread(-1)} {
			_, err := remote.Open(t.Context(), b.url, bad)
			assert.ErrorContains(t, err, "With")
		}
	}, "Ranges of a remote file that one transfer has in flight")
}

func TestRangesLandInTheRingBeforeTheirTurn(t *testing.T) {
	limittest.Run(t, 512<<20, func(t *testing.T) {
		tensors := layers("a")
		b := upload(t, write(t, "m.safetensors", tensors))
		ring, err := arena.NewRing(4, 256<<10)
		require.NoError(t, err)
		defer ring.Close()
		f := b.open(t, store.WithReadAhead(1<<20))
		before := b.Sent()
		s, err := tensorrpc.StreamFile(t.Context(), f, tensorrpc.WithRing(ring))
		require.NoError(t, err)
		first, err := s.Receive()
		require.NoError(t, err)
		require.Eventually(t, func() bool { return b.Sent()-before >= 1<<20 }, time.Minute, time.Millisecond)
		_, free := ring.TryAcquire()
		require.False(t, free, "the next shards have the other slots")
		require.LessOrEqual(t, b.Sent()-before, int64(1<<20+256<<10), "the read-ahead is bounded")

		held := []tensorrpc.Shard{first} // a consumer that keeps all slots but one
		for i := 1; i < len(tensors); i++ {
			shard, err := s.Receive()
			require.NoError(t, err)
			if held = append(held, shard); len(held) == 4 {
				require.True(t, string(tensors[held[0].Tensor].Data) == string(held[0].Data))
				require.NoError(t, held[0].Slot.Release())
				held = held[1:]
			}
		}
		require.NoError(t, s.Close())
		for _, shard := range held {
			require.NoError(t, shard.Slot.Release())
		}
		require.NoError(t, ring.Wait(within(t)))
	}, "Memory for ranges that arrive before their turn, for each remote file (transfers then wait)")
}

func TestARemoteFileThatChangesOrIsDamagedFailsEveryLoader(t *testing.T) {
	for way, load := range loaders {
		b := upload(t, write(t, "m.safetensors", layers("a")))
		other := readFile(t, write(t, "m.safetensors", layers("b")))
		var seen atomic.Int64
		b.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if seen.Add(1) == 5 {
				b.Put(b.key, other)
			}
			next.ServeHTTP(w, r)
		})
		_, err := load(t, b)
		assert.ErrorIs(t, err, tensorrpc.ErrChanged, way)
		assert.ErrorContains(t, err, b.key, way)

		b = upload(t, write(t, "m.tbop", layers("a")))
		damaged := slices.Clone(b.Get(b.key))
		damaged[3<<20] ^= 1
		b.Put(b.key, damaged)
		_, err = load(t, b)
		assert.ErrorIs(t, err, tensorrpc.ErrCorrupt, way)
		assert.ErrorContains(t, err, b.key, way)
	}
}

func TestCopyFileKeepsKeysAndNulls(t *testing.T) {
	path := filepath.Join(t.TempDir(), "table.tbop")
	require.NoError(t, testtable.Write(path, 1000, 1))
	f := upload(t, path).open(t)
	for _, opts := range [][]tensorrpc.Option{nil, {tensorrpc.WithRank("*", 0, 1, 3)}, {tensorrpc.WithSlice("score", 0, 5, 99), tensorrpc.WithMatch("*")}} {
		want, got := filepath.Join(t.TempDir(), "want.tbop"), filepath.Join(t.TempDir(), "got.tbop")
		_, err := serve(t, path).client.PullFile(t.Context(), want, opts...)
		require.NoError(t, err)
		_, err = tensorrpc.CopyFile(t.Context(), got, f, opts...)
		require.NoError(t, err)
		require.True(t, string(readFile(t, want)) == string(readFile(t, got)))
	}
	_, err := tensorrpc.LoadFile(t.Context(), f)
	require.ErrorIs(t, err, store.ErrNull)
}

func TestAServedRemoteFileIsNotReadForItsVersion(t *testing.T) {
	path := write(t, "m.safetensors", layers("a"))
	b := upload(t, path)
	b.url += "?X-Amz-Signature=sesame"
	b.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.RawQuery == "" {
			mockstore.Refuse(w, http.StatusForbidden, "AccessDenied", "unsigned")
			return
		}
		next.ServeHTTP(w, r)
	})
	one, two := b.serve(t), b.serve(t)
	var version string
	require.Zero(t, b.sends(func() {
		var err error
		version, err = one.client.Version(t.Context())
		require.NoError(t, err)
	}))
	m, err := dial(t, one.url, two.url).Pull(t.Context(), tensorrpc.WithVersion(version))
	require.NoError(t, err)
	requireSame(t, layers("a"), m.Tensors)

	m, err = dial(t, one.url, serve(t, path).url).Pull(t.Context())
	require.NoError(t, err, "beside a replica that has a copy, it is known by its digest")
	requireSame(t, layers("a"), m.Tensors)

	b.Put(b.key, readFile(t, write(t, "m.safetensors", layers("b"))))
	require.NoError(t, one.Reload(), "with the URL's query")
	_, err = one.client.Pull(t.Context(), tensorrpc.WithVersion(version))
	require.ErrorIs(t, err, tensorrpc.ErrChanged)
	requests := b.Requests()
	_, err = dial(t, one.url, two.url).Pull(t.Context())
	require.ErrorIs(t, err, tensorrpc.ErrChanged)
	require.Equal(t, requests, b.Requests())
}

func TestAFleetReadsEachByteOnceThroughACache(t *testing.T) {
	tensors, dir := layers("a"), t.TempDir()
	b := upload(t, write(t, "m.safetensors", tensors))
	fleet := func() {
		cache, err := remote.OpenCache(dir, 64<<20, func(text string) { t.Error(text) })
		require.NoError(t, err)
		defer cache.Close()
		s := b.serve(t, remote.WithCache(cache))
		var wg sync.WaitGroup
		models := make([]*tensorrpc.Model, 6)
		for i := range models {
			wg.Go(func() {
				var err error
				models[i], err = s.client.Pull(t.Context())
				assert.NoError(t, err)
			})
		}
		wg.Wait()
		for _, m := range models {
			require.NotNil(t, m)
			requireSame(t, tensors, m.Tensors)
		}
		s.Close()
		require.NoError(t, s.Drain(within(t)))
	}
	const probe = 16 << 10 // from which opening learns the version
	assert.EqualValues(t, len(b.Get(b.key))+probe, b.sends(fleet))
	assert.EqualValues(t, probe, b.sends(fleet), "after a restart")
}
