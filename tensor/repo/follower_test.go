package repo_test

import (
	"bytes"
	"context"
	"iter"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/internal/testing/trainer"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestAFollowerMayStartBeforeThePublisherAndOutlastsANewRepository(t *testing.T) {
	p := inFolder(t)
	f := repo.NewFollower(p.open())
	versions := start(t, f.Versions)
	require.ErrorIs(t, versions.failure(), repo.ErrNoVersion)
	require.ErrorContains(t, start(t, f.Versions).failure(), "already running")
	p.train(1, 1)
	requireStep(t, 1, versions.next())
	require.NoError(t, os.RemoveAll(p.location))
	require.Error(t, versions.failure())
	p.train(5, 5)
	c := versions.recovered()
	require.EqualValues(t, 1, c.Version.Number)
	requireStep(t, 5, c)
}

// It also tests the limit "Memory for a follower's two copies of a model".
func TestARetainedVersionIsNeverOverwritten(t *testing.T) {
	dir := t.TempDir()
	abandoned := filepath.Join(dir, ".tensorbop-version-X.tbop")
	require.NoError(t, os.WriteFile(abandoned, nil, 0o600))
	require.NoError(t, os.Chtimes(abandoned, time.Time{}, time.Now().Add(-time.Hour)))
	for name, opts := range map[string][]repo.Option{"memory": {repo.WithTempDir(dir)}, "files": {repo.WithMaxMemory(modelSize), repo.WithTempDir(dir)}} {
		t.Run(name, func(t *testing.T) {
			p := inFolder(t)
			p.train(1, 2)
			versions := start(t, repo.NewFollower(p.open(), opts...).Versions)
			kept := versions.next()
			require.True(t, kept.Files[0].Retain())
			assert.Equal(t, name == "files", strings.HasPrefix(kept.Files[0].Name(), dir))
			var dropped *store.File
			for step := 3; step < 7; step++ {
				p.train(step, step)
				c := versions.next()
				require.NoError(t, c.Close(), "it does nothing")
				if requireStep(t, step, c); step == 3 {
					dropped = c.Files[0]
				}
			}
			requireStep(t, 2, kept)
			kept.Files[0].Release()
			assert.False(t, kept.Files[0].Retain() || dropped.Retain(), "the follower has let go of old versions")
			left, err := os.ReadDir(dir)
			require.NoError(t, err)
			assert.Empty(t, left)
		})
	}
}

// The limit is "Patches that a follower keeps for its own followers".
func TestAFollowerKeepsABoundedHistory(t *testing.T) {
	p := inFolder(t)
	p.train(1, 1)
	f := repo.NewFollower(p.open())
	versions := start(t, f.Versions)
	versions.next()
	r, model := p.open(), trainer.Model(modelSize, 1)
	for step := range 70 {
		model[0].Data[1] = byte(step + 1)
		_, err := r.PublishTensors(t.Context(), model, nil)
		require.NoError(t, err)
	}
	awaitLatest(t, f, 71)
	versions.next()
	patches, _ := f.Kept()
	assert.Equal(t, 64, patches)
	for number := int64(72); number < 80; number++ {
		for range 40 {
			trainer.Step(model)
		}
		p.publish(model)
		awaitLatest(t, f, number)
		versions.next()
	}
	patches, size := f.Kept()
	assert.Less(t, patches, 10)
	assert.LessOrEqual(t, size, int64(modelSize/2))
}

func TestOnlyTheDifferenceFromABaseIsFetched(t *testing.T) {
	s := mockstore.Start(t)
	s.Setenv(t)
	p := inBucket(t)
	p.train(1, 4)
	damaged := trainer.File(t, trainer.Model(modelSize, 2))
	content, err := os.ReadFile(damaged.Name())
	require.NoError(t, err)
	content[len(content)/2] ^= 1
	require.NoError(t, os.WriteFile(damaged.Name()+".2", content, 0o600))
	damaged, err = store.Open(damaged.Name() + ".2")
	require.NoError(t, err)
	defer damaged.Close()
	for base, known := range map[*store.File]bool{
		trainer.File(t, trainer.Model(modelSize, 2)): true, trainer.File(t, trainer.Model(modelSize, 4)): true,
		trainer.File(t, trainer.Model(modelSize, 9)): false, damaged: false,
	} {
		sent := s.Sent()
		c, err := repo.Fetch(t.Context(), p.open(), repo.WithBase(base))
		require.NoError(t, err)
		requireStep(t, 4, c)
		require.NoError(t, c.Close())
		assert.Equal(t, known, s.Sent()-sent < modelSize/10)

		sent = s.Sent()
		requireStep(t, 4, start(t, repo.NewFollower(p.open(), repo.WithBase(base)).Versions).next())
		assert.Equal(t, known, s.Sent()-sent < modelSize/10)
	}
	sent := s.Sent()
	p.publish(trainer.Model(modelSize, 5), repo.WithBase(trainer.File(t, trainer.Model(modelSize, 4))))
	assert.Less(t, s.Sent()-sent, int64(modelSize/10))
}

func TestAFollowerOutlastsAnOutageWithoutFetchingEverything(t *testing.T) {
	s := mockstore.Start(t)
	s.Setenv(t)
	repo.PollQuickly(t)
	p := inBucket(t)
	p.train(1, 1)
	f := repo.NewFollower(p.open())
	versions := start(t, f.Versions)
	versions.next()
	p.train(2, 2)
	awaitLatest(t, f, 2)
	s.SetFault(mockstore.Status(http.StatusForbidden, "AccessDenied", "not now"))
	require.ErrorContains(t, versions.failure(), "AccessDenied")
	require.Error(t, f.Status().Err)
	s.SetFault(nil)
	requireStep(t, 2, versions.recovered())
	assert.EqualValues(t, 1, f.Status().Whole)
}

func TestASwapWhoseReplyIsLostPublishesOnce(t *testing.T) {
	s := mockstore.Start(t)
	s.Setenv(t)
	p := inBucket(t)
	p.train(1, 1)
	for i, status := range []int{http.StatusInternalServerError, http.StatusForbidden, http.StatusPreconditionFailed} {
		var lost atomic.Bool
		s.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Method != http.MethodPut || !strings.HasSuffix(r.URL.Path, "/tensorbop-repository") || lost.Swap(true) {
				next.ServeHTTP(w, r)
				return
			}
			next.ServeHTTP(httptest.NewRecorder(), r)
			mockstore.Refuse(w, status, "Lost", "the reply was lost")
		})
		require.EqualValues(t, i+2, p.publish(trainer.Model(modelSize, i+2)).Number)
		require.True(t, lost.Load())
		require.Len(t, p.objects(".manifest"), i+2)
	}
}

// A publisher is held just before its swap, while the repository changes under it.
func TestWhatHappensDuringAPublicationLeavesItWhole(t *testing.T) {
	s := mockstore.Start(t)
	s.Setenv(t)
	prune := func(p place) {
		_, err := p.open().Prune(p.t.Context(), 1)
		assert.NoError(p.t, err)
	}
	for name, c := range map[string]struct {
		meanwhile      func(place)
		number, parent int64
	}{
		"prune":             {prune, 4, 3},
		"publish and prune": {func(p place) { p.publish(trainer.Model(1000, 0)); prune(p) }, 5, 4},
		"rollback and prune": {func(p place) {
			_, err := p.open().Rollback(p.t.Context(), 1)
			assert.NoError(p.t, err)
			prune(p)
		}, 4, 1},
	} {
		t.Run(name, func(t *testing.T) {
			p := inBucket(t)
			p.train(1, 3)
			var held atomic.Bool
			s.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				if r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, "/tensorbop-repository") && !held.Swap(true) {
					c.meanwhile(p)
				}
				next.ServeHTTP(w, r)
			})
			defer s.SetFault(nil)
			v := p.publish(trainer.Model(modelSize, 9))
			require.Equal(t, []int64{c.number, c.parent}, []int64{v.Number, v.Parent})
			prune(p)
			trainer.RequireEqual(t, trainer.Model(modelSize, 9), p.read(0))
		})
	}
}

func inPlace(t *testing.T, f *repo.Follower, targets []patch.Target) loop[repo.Update] {
	return start(t, func(ctx context.Context) iter.Seq2[*repo.Update, error] { return f.InPlace(ctx, targets) })
}

// slicesOf returns one tensor whole, some rows of another, and some columns of a third.
func slicesOf(t *testing.T, model []tensor.Tensor) []patch.Target {
	targets := []patch.Target{{Tensor: model[2].Clone()}}
	for dim, x := range model[3:] {
		runs, err := tensor.SliceRuns(x.DType, x.Shape, dim, 64, 128)
		require.NoError(t, err)
		part := tensor.Tensor{Name: x.Name, DType: x.DType, Shape: x.Shape.With(dim, 64), Data: make([]byte, runs.Size())}
		runs.Copy(part.Data, x.Data, 0)
		targets = append(targets, patch.Target{Tensor: part, Dim: dim, Start: 64})
	}
	return targets
}

func TestInPlaceReportsTheRangesThatAGPUNeeds(t *testing.T) {
	p := inFolder(t)
	p.train(1, 2)
	targets := slicesOf(t, trainer.Model(modelSize, 0))
	device := map[string][]byte{}
	for _, target := range targets {
		device[target.Name] = make([]byte, len(target.Data))
	}
	f := repo.NewFollower(p.open())
	updates := inPlace(t, f, targets)
	apply := func(step int, patched, whole int64) {
		t.Helper()
		awaitLatest(t, f, int64(step))
		u := updates.next()
		changed, err := u.Apply()
		require.NoError(t, err)
		for _, r := range changed {
			i := slices.IndexFunc(targets, func(target patch.Target) bool { return target.Name == r.Name })
			copy(device[r.Name][r.Offset:], targets[i].Data[r.Offset:][:r.Size])
		}
		for _, want := range slicesOf(t, trainer.Model(modelSize, step)) {
			require.True(t, bytes.Equal(want.Data, device[want.Name]), want.Name)
		}
		require.Equal(t, []int64{patched, whole}, []int64{f.Status().Patched, f.Status().Whole})
		_, err = u.Apply()
		require.Error(t, err)
	}
	skipped := updates.next()
	require.Equal(t, slicesOf(t, trainer.Model(modelSize, 0)), targets, "nothing changes without Apply")
	p.train(3, 3)
	apply(3, 0, 1)
	_, err := skipped.Apply()
	require.Error(t, err)
	p.train(4, 6)
	apply(6, 1, 1)
	_, err = p.open().Rollback(t.Context(), 2)
	require.NoError(t, err)
	apply(2, 1, 2)

	targets[0].Data[5] ^= 1 // the base is not what the follower takes it for
	before := bytes.Clone(targets[1].Data)
	p.train(7, 7)
	_, err = updates.next().Apply()
	require.ErrorIs(t, err, patch.ErrBase)
	require.Equal(t, before, targets[1].Data)
	apply(7, 1, 3)
}

func TestInPlaceRefusesWhatDoesNotFitBeforeAnythingChanges(t *testing.T) {
	p := inFolder(t)
	p.train(1, 2)
	for name, change := range map[string]func([]patch.Target){
		"name":  func(ts []patch.Target) { ts[1].Name = "absent" },
		"dtype": func(ts []patch.Target) { ts[1].DType = tensor.F16 },
		"start": func(ts []patch.Target) { ts[2].Start = 200 },
		"dim":   func(ts []patch.Target) { ts[2].Dim = 5 },
		"ties":  func(ts []patch.Target) { ts[1].Tensor, ts[1].Start = ts[0].Tensor, 0; ts[1].Name = "layer.1" },
	} {
		targets := slicesOf(t, trainer.Model(modelSize, 0))
		change(targets)
		require.ErrorIs(t, inPlace(t, repo.NewFollower(p.open()), targets).failure(), patch.ErrLayout, name)
		require.Equal(t, trainer.Model(modelSize, 0)[2], targets[0].Tensor)
	}

	model := trainer.Model(modelSize, 1)
	f := repo.NewFollower(p.open(), repo.WithBase(trainer.File(t, model)))
	updates := inPlace(t, f, patch.Targets(model))
	_, err := updates.next().Apply()
	require.NoError(t, err)
	assert.Zero(t, f.Status().Whole)
	p.train(3, 3)
	p.damage(p.object(3, ".patch"), damages["a flipped bit"])
	require.ErrorIs(t, updates.failure(), patch.ErrCorrupt)
	trainer.RequireEqual(t, trainer.Model(modelSize, 2), model)
}
