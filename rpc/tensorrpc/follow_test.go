package tensorrpc_test

import (
	"context"
	"errors"
	"io"
	"iter"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/trainer"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const trainedSize = 1_500_000

func newRepository(t *testing.T) *repo.Repository {
	r, err := repo.Open(t.Context(), t.TempDir())
	require.NoError(t, err)
	t.Cleanup(func() { r.Close() })
	return r
}

func publishStep(t *testing.T, r *repo.Repository, step int) repo.Version {
	v, err := r.PublishTensors(t.Context(), trainer.Model(trainedSize, step), trainer.Metadata(step))
	require.NoError(t, err)
	return v
}

// A followingSite serves what its follower reaches.
type followingSite struct {
	*site
	follower *repo.Follower
	live     atomic.Int64 // the number of the version served
}

func follow(t *testing.T, origin repo.Origin, opts ...tensorrpc.ServiceOption) *followingSite {
	s := &followingSite{site: newSite(t, loopback, opts...), follower: repo.NewFollower(origin)}
	var loop sync.WaitGroup
	loop.Go(func() {
		for v, err := range s.Follow(t.Context(), s.follower) {
			if err == nil {
				s.live.Store(v.Number)
			}
		}
	})
	t.Cleanup(loop.Wait)
	return s
}

func (s *followingSite) await(t *testing.T, number int64) {
	t.Helper()
	require.Eventually(t, func() bool { return s.live.Load() == number }, time.Minute, time.Millisecond)
}

func (s *followingSite) requireStep(t *testing.T, step int) {
	t.Helper()
	s.await(t, int64(step))
	model, err := s.client.Pull(within(t))
	require.NoError(t, err)
	defer model.Close()
	trainer.RequireEqual(t, trainer.Model(trainedSize, step), model.Tensors)
}

func TestRelaysFormATreeAndPassPatchesOn(t *testing.T) {
	r := newRepository(t)
	root := follow(t, r)
	uplink := newProxy(t, root.url, nil, nil)
	relay := follow(t, dial(t, uplink.url))
	leaves := []*followingSite{follow(t, relay.client), follow(t, relay.client), follow(t, relay.client)}
	for _, s := range append(leaves, root, relay) {
		require.Eventually(t, func() bool { return errors.Is(s.follower.Status().Err, repo.ErrNoVersion) }, time.Minute, time.Millisecond)
		require.ErrorContains(t, s.Ready(t.Context()), "waiting for its first version")
		_, err := s.client.List(within(t))
		require.Equal(t, rpc.Unavailable, rpc.CodeOf(err))
	}
	var patches, whole int64
	for step := 1; step <= 4; step++ {
		v := publishStep(t, r, step)
		for _, s := range leaves {
			s.requireStep(t, step)
			require.NoError(t, s.Ready(t.Context()))
			require.NoError(t, s.Reload())
			version, err := s.client.Version(within(t))
			require.NoError(t, err)
			require.Equal(t, v.Digest.String(), version)
			status := s.follower.Status()
			require.Equal(t, []any{int64(1), v.Metadata, v.Time}, []any{status.Whole, status.Version.Metadata, status.Version.Time})
		}
		if patches += v.PatchSize; step == 1 {
			whole = uplink.down.Load()
		}
	}
	assert.Less(t, uplink.down.Load()-whole, patches+4000, "the root sends each patch once, whatever the fleet")

	for _, number := range []int64{3, 1, 4} {
		_, err := r.Rollback(t.Context(), number)
		require.NoError(t, err)
		leaves[0].requireStep(t, int(number))
	}
}

func TestAFollowerOfAServerNoticesWithinTwoSecondsAndOutlastsAnOutage(t *testing.T) {
	r := newRepository(t)
	publishStep(t, r, 1)
	root := follow(t, r)
	var down atomic.Bool
	link := newProxy(t, root.url, nil, func(int, int64, []byte) bool { return !down.Load() })
	leaf := follow(t, dial(t, link.url))
	leaf.await(t, 1)
	publishStep(t, r, 2)
	root.await(t, 2)
	require.Eventually(t, func() bool { return leaf.follower.Status().Latest.Number == 2 }, 2*time.Second, time.Millisecond)
	leaf.await(t, 2)

	down.Store(true)
	for step := 3; step <= 5; step++ {
		publishStep(t, r, step)
		root.await(t, int64(step))
	}
	require.Eventually(t, func() bool { return leaf.follower.Status().Err != nil }, time.Minute, time.Millisecond)
	leaf.requireStep(t, 2)
	require.NoError(t, leaf.Ready(t.Context()))
	down.Store(false)
	leaf.requireStep(t, 5)
	assert.EqualValues(t, 1, leaf.follower.Status().Whole)

	require.NoError(t, root.server.Shutdown(within(t)), "a watch does not hold up a shutdown")
}

func TestACallSeesOneVersionWhileOthersAreSwappedIn(t *testing.T) {
	const size = 24 << 20 // more than the sockets' buffers
	r, model := newRepository(t), trainer.Model(size, 0)
	s := follow(t, r)
	advance := func() {
		trainer.Step(model)
		v, err := r.PublishTensors(t.Context(), model, nil)
		require.NoError(t, err)
		s.await(t, v.Number)
	}
	advance()
	stream, err := s.client.Stream(within(t))
	require.NoError(t, err)
	thrice := sync.OnceFunc(func() { advance(); advance(); advance() })
	got, err := collect(stream, func(tensorrpc.Shard) { thrice() })
	require.NoError(t, err)
	trainer.RequireEqual(t, trainer.Model(size, 1), got)
}

func TestBytesDamagedOnTheWayNeverBecomeAVersion(t *testing.T) {
	r := newRepository(t)
	publishStep(t, r, 1)
	root := follow(t, r)
	var flips atomic.Int64
	link := newProxy(t, root.url, nil, func(_ int, _ int64, b []byte) bool {
		if len(b) > 2000 && flips.Add(-1) >= 0 {
			b[len(b)/2] ^= 1
		}
		return true
	})
	flips.Store(1)
	leaf := follow(t, dial(t, link.url))
	leaf.requireStep(t, 1)
	flips.Store(1)
	publishStep(t, r, 2)
	leaf.requireStep(t, 2)
	assert.Negative(t, flips.Load())
}

func firstOf[T any](seq iter.Seq2[T, error]) (first T, err error) {
	for first, err = range seq {
		break
	}
	return first, err
}

func TestAccessRulesHoldForPatches(t *testing.T) {
	r := newRepository(t)
	secret := random("secret", tensor.U8, 64)
	var versions []repo.Version
	var s *followingSite
	var hide atomic.Bool
	for step := 1; step <= 4; step++ {
		model := trainer.Model(trainedSize, step)
		if step == 2 {
			model = append(model, secret)
		}
		v, err := r.PublishTensors(t.Context(), model, nil)
		require.NoError(t, err)
		if versions = append(versions, v); step == 2 { // so the first patch comes from the repository, and the others from the follower
			s = follow(t, r, tensorrpc.WithAccess(func(_ context.Context, name string) bool { return !hide.Load() || name != "secret" }))
		}
		if step == 1 {
			continue
		}
		s.await(t, v.Number)
		for _, base := range append([]repo.Version{{}}, versions[:step-1]...) {
			for _, hidden := range []bool{false, true} {
				hide.Store(hidden)
				var sent strings.Builder
				var err error
				for patch, patchErr := range s.client.Patches(within(t), v, v.Files[0], base.Digest) {
					if err = patchErr; err == nil {
						_, err = io.Copy(&sent, patch)
					}
				}
				switch {
				case hidden && base.Number == 0 && step == 2:
					require.Equal(t, rpc.PermissionDenied, rpc.CodeOf(err))
				case hidden && base.Number != 0 && base.Number < 3: // the patch adds the secret, or removes it
					require.ErrorIs(t, err, repo.ErrUnknownBase)
				default:
					require.NoError(t, err)
				}
				require.Equal(t, err != nil, sent.Len() == 0)
			}
		}
	}
}

func TestAnyCatalogueCanBeWatchedAndFollowed(t *testing.T) {
	table := writeKeyed(t, random("table", tensor.F32, 3, 4), store.StringKeys, []string{"a", "b", "c"})
	s := serve(t, write(t, "a.safetensors", sample()), table)
	require.NoError(t, s.LoadTensors([]tensor.Tensor{random("memory", tensor.F16, 5)}, map[string]string{"k": "v"}))
	next, stop := iter.Pull2(repo.NewFollower(s.client).Versions(within(t)))
	defer stop()
	c, err, _ := next()
	require.NoError(t, err)
	require.Len(t, c.Files, 3)
	version, err := s.Version(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []any{version, int64(0)}, []any{c.Version.Digest.String(), c.Version.Number})
	requireSame(t, sample(), tensorsOf(t, c.Files[0]))
	assert.Equal(t, store.StringKeys, c.Files[1].Tensors()[0].Keys)
	assert.Equal(t, map[string]string{"k": "v"}, c.Files[2].Metadata())
	old := c.Version

	require.NoError(t, s.Load(write(t, "b.tbop", retrained()), table))
	c, err, _ = next()
	require.NoError(t, err)
	requireSame(t, retrained(), tensorsOf(t, c.Files[0]))

	_, err = firstOf(s.client.Patches(within(t), old, old.Files[0], store.Digest{}))
	require.ErrorIs(t, err, repo.ErrNoVersion)
	require.ErrorIs(t, err, tensorrpc.ErrChanged)
	_, err = firstOf(s.client.Patches(within(t), old, repo.File{}, store.Digest{}))
	require.Equal(t, rpc.InvalidArgument, rpc.CodeOf(err))

	url, _ := listen(t, loopback, func(*rpc.Server) {})
	_, err = repo.Fetch(within(t), dial(t, url))
	require.Equal(t, rpc.NotFound, rpc.CodeOf(err))
}
