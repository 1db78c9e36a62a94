package repo_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/internal/testing/tests3"
	"github.com/tensorbop/tensorbop/internal/testing/trainer"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// The scenarios hold wherever a repository is kept.
var scenarios = map[string]func(*testing.T, func(*testing.T) place){
	"EveryVersionIsExact":         everyVersionIsExact,
	"AnyChangeIsExact":            anyChangeIsExact,
	"CatchingUp":                  catchingUp,
	"Rollback":                    rollback,
	"Prune":                       prune,
	"PublishersAndPrunesAtOnce":   publishersAndPrunesAtOnce,
	"DamagedPatch":                damagedPatch,
	"DamagedSnapshotAndDocuments": damagedSnapshotAndDocuments,
	"PartitionedTable":            partitionedTable,
}

func runScenarios(t *testing.T, at func(*testing.T) place) {
	repo.PollQuickly(t)
	var all sync.WaitGroup // they mostly wait, and t.Parallel does not go with t.Setenv
	for name, scenario := range scenarios {
		all.Go(func() { t.Run(name, func(t *testing.T) { scenario(t, at) }) })
	}
	all.Wait()
}

func TestInAFolder(t *testing.T) { runScenarios(t, inFolder) }

func TestInAMockBucket(t *testing.T) {
	mockstore.Start(t).Setenv(t)
	runScenarios(t, inBucket)
}

func TestOnSeaweedFS(t *testing.T) {
	if testing.Short() {
		t.Skip("starts a server")
	}
	tests3.Start(t).Setenv(t)
	t.Run("Scenarios", func(t *testing.T) { runScenarios(t, inBucket) })
	t.Run("NoticeTime", func(t *testing.T) { noticesWithin(inBucket(t), 10*time.Second) })
}

func TestAFollowerOfAFolderNoticesWithinTwoSeconds(t *testing.T) {
	noticesWithin(inFolder(t), 2*time.Second)
}

func noticesWithin(p place, limit time.Duration) {
	p.train(1, 1)
	f := repo.NewFollower(p.open())
	start(p.t, f.Versions).next()
	p.train(2, 2)
	require.Eventually(p.t, func() bool { return f.Status().Latest.Number == 2 }, limit, time.Millisecond)
}

func everyVersionIsExact(t *testing.T, at func(*testing.T) place) {
	p := at(t)
	_, err := p.open().Current(t.Context())
	require.ErrorIs(t, err, repo.ErrNoVersion)
	p.train(1, 9)
	for step := 10; step <= 19; step++ { // each of these publishers reads its base from the repository
		p.train(step, step)
	}
	versions, current, err := p.open().Versions(t.Context())
	require.NoError(t, err)
	require.Len(t, versions, 19)
	assert.EqualValues(t, 19, current)
	for i, v := range versions {
		model := trainer.Model(modelSize, i+1)
		digest, err := patch.Memory(model, nil).Digest(t.Context())
		require.NoError(t, err)
		assert.Equal(t, []int64{int64(i + 1), int64(i)}, []int64{v.Number, v.Parent})
		assert.Equal(t, trainer.Metadata(i+1), v.Metadata)
		assert.Equal(t, digest, v.Digest)
		assert.WithinDuration(t, time.Now(), v.Time, 10*time.Minute)
		assert.Equal(t, v.Number == 1 || v.Number == 17, v.SnapshotSize > 0, "version %d", v.Number)
		assert.Equal(t, v.Number > 1, v.PatchSize > 0)
		assert.Less(t, v.PatchSize, v.Size()/50)
		if i%4 != 2 {
			trainer.RequireEqual(t, model, p.read(v.Number))
		}
	}
	same := p.publish(trainer.Model(modelSize, 19))
	assert.Equal(t, []int64{20, 0, 0}, []int64{same.Number, same.PatchSize, same.SnapshotSize})
	trainer.RequireEqual(t, trainer.Model(modelSize, 19), p.read(0))
}

func anyChangeIsExact(t *testing.T, at func(*testing.T) place) {
	p := at(t)
	f32 := func(name string, shape tensor.Shape, bits ...uint32) tensor.Tensor {
		x, err := tensor.New(name, shape, bits)
		require.NoError(t, err)
		x.DType = tensor.F32
		return x
	}
	ballast := trainer.Model(modelSize, 0)[2]
	retyped := f32("a", tensor.Shape{2, 2}, 1<<31, 0x7FC00002, 0, 5)
	retyped.DType = tensor.I32
	tied := ballast
	tied.Name = "tied"
	changedEverywhere := ballast.Clone()
	_, _ = rand.NewChaCha8([32]byte{9}).Read(changedEverywhere.Data)
	models := [][]tensor.Tensor{
		{ballast, f32("a", tensor.Shape{4}, 0, 0x7FC00001, 1<<31, 5)},
		{ballast, f32("a", tensor.Shape{4}, 1<<31, 0x7FC00002, 0, 5)}, // the zeros' signs, and a NaN's payload
		{ballast, f32("a", tensor.Shape{2, 2}, 1<<31, 0x7FC00002, 0, 5), f32("added", tensor.Shape{}, 7)},
		{ballast, retyped, tied},
		{changedEverywhere},
		{},
		{ballast},
	}
	var versions loop[repo.Checkout]
	for i, model := range models {
		v := p.publish(model)
		if i == 0 {
			versions = start(t, repo.NewFollower(p.open()).Versions)
		}
		trainer.RequireEqual(t, model, p.read(v.Number))
		trainer.RequireEqual(t, model, trainer.Read(t, versions.next().Files[0]))
		assert.Less(t, v.PatchSize, v.Size()+1000)
	}
}

func catchingUp(t *testing.T, at func(*testing.T) place) {
	p := at(t)
	p.train(1, 1)
	f := repo.NewFollower(p.open())
	versions := start(t, f.Versions)
	reach := func(number int64, patched, whole int64) *repo.Checkout {
		t.Helper()
		awaitLatest(t, f, number)
		require.Eventually(t, func() bool { return f.Status().Lag > 0 }, time.Minute, time.Millisecond)
		c := versions.next()
		s := f.Status()
		require.Equal(t, []int64{number, number, patched, whole}, []int64{c.Version.Number, s.Version.Number, s.Patched, s.Whole})
		assert.Zero(t, s.Lag)
		return c
	}
	requireStep(t, 1, versions.next())

	p.train(2, 20) // past a snapshot
	requireStep(t, 20, reach(20, 1, 1))
	assert.Less(t, f.Status().PatchBytes, int64(modelSize/3))

	p.train(21, 23) // the versions are pruned, and their patches are still needed
	_, err := p.open().Prune(t.Context(), 1)
	require.NoError(t, err)
	requireStep(t, 23, reach(23, 2, 1))

	p.train(24, 35) // the patches go too
	_, err = p.open().Prune(t.Context(), 1)
	require.NoError(t, err)
	requireStep(t, 35, reach(35, 2, 2))

	model := trainer.Model(modelSize, 35) // the patches are more than a snapshot
	for seed := range 2 {
		for _, x := range model {
			_, _ = rand.NewChaCha8([32]byte{byte(seed), 1}).Read(x.Data)
		}
		p.publish(model)
	}
	trainer.RequireEqual(t, model, trainer.Read(t, reach(37, 2, 3).Files[0]))
}

func rollback(t *testing.T, at func(*testing.T) place) {
	p := at(t)
	r := p.open()
	_, err := r.Rollback(t.Context(), 0)
	require.ErrorIs(t, err, repo.ErrNoVersion)
	p.train(1, 3)
	f := repo.NewFollower(p.open())
	versions := start(t, f.Versions)
	requireStep(t, 3, versions.next())
	p.train(4, 4)
	requireStep(t, 4, versions.next())
	back := func(number, want int64) {
		t.Helper()
		v, err := r.Rollback(t.Context(), number)
		require.NoError(t, err)
		require.Equal(t, want, v.Number)
		c := versions.next()
		require.Equal(t, want, c.Version.Number)
		requireStep(t, int(want), c)
	}
	back(0, 3)
	assert.EqualValues(t, 1, f.Status().Whole, "the version before was still in memory")
	back(0, 2)
	back(4, 4)
	back(1, 1)
	_, err = r.Rollback(t.Context(), 0)
	require.ErrorIs(t, err, repo.ErrNoVersion)
	_, err = r.Rollback(t.Context(), 5)
	require.ErrorIs(t, err, repo.ErrNoVersion)

	whole := f.Status().Whole
	v := p.publish(trainer.Model(modelSize, 7))
	assert.Equal(t, []int64{5, 1}, []int64{v.Number, v.Parent})
	requireStep(t, 7, versions.next())
	assert.Equal(t, whole, f.Status().Whole)
	back(0, 1)
}

func prune(t *testing.T, at func(*testing.T) place) {
	p := at(t)
	r := p.open()
	p.train(1, 20)
	_, err := r.Prune(t.Context(), 0)
	require.Error(t, err)
	const lost, pending, foreign = "objects/0000000020-00000000000000aa.patch", "objects/0000000021-00000000000000aa.tbop", "objects/notes.txt"
	for _, name := range []string{lost, pending, foreign} {
		p.put(name, []byte("x"))
	}
	_, err = r.Rollback(t.Context(), 3)
	require.NoError(t, err)
	before := len(p.objects(""))
	pruned, err := r.Prune(t.Context(), 2)
	require.NoError(t, err)
	assert.Equal(t, []int{17, before - len(p.objects(""))}, []int{pruned.Versions, pruned.Objects})
	assert.Positive(t, pruned.Size)
	assert.Subset(t, p.objects(""), []string{pending, foreign})
	assert.NotContains(t, p.objects(""), lost)
	assert.Len(t, p.objects(".patch"), 2+3, "those of versions 2 and 3, and 18 to 20")
	for _, number := range []int{3, 19, 20} {
		trainer.RequireEqual(t, trainer.Model(modelSize, number), p.read(int64(number)))
	}
	_, err = r.Checkout(t.Context(), 18)
	require.ErrorIs(t, err, repo.ErrNoVersion)
	_, err = r.Rollback(t.Context(), 0)
	require.ErrorContains(t, err, "version 2 was never published, or has been pruned")
	pruned, err = r.Prune(t.Context(), 100)
	require.NoError(t, err)
	assert.Zero(t, pruned)
	assert.EqualValues(t, 21, p.publish(trainer.Model(modelSize, 21)).Number)
}

func publishersAndPrunesAtOnce(t *testing.T, at func(*testing.T) place) {
	const publishers, each = 3, 6
	p := at(t)
	var (
		mu         sync.Mutex
		numbers    []int64
		publishing sync.WaitGroup
		others     sync.WaitGroup
	)
	ctx, done := context.WithCancel(t.Context())
	defer others.Wait()
	defer done()
	for i := range publishers {
		publishing.Go(func() {
			for n := range each {
				step := i*each + n
				v, err := p.open().PublishTensors(ctx, trainer.Model(modelSize, step), trainer.Metadata(step))
				assert.NoError(t, err)
				assert.Equal(t, v.Number-1, v.Parent)
				mu.Lock()
				numbers = append(numbers, v.Number)
				mu.Unlock()
			}
		})
	}
	for range 2 {
		others.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
				if _, err := p.open().Prune(t.Context(), 1); !errors.Is(err, repo.ErrNoVersion) {
					assert.NoError(t, err)
				}
			}
		})
	}
	others.Go(publishing.Wait) // so that none outlives a test that fails
	versions := start(t, repo.NewFollower(p.open()).Versions)
	for last := int64(0); last < publishers*each; {
		c := versions.recovered()
		require.Greater(t, c.Version.Number, last)
		step, _ := strconv.Atoi(c.Version.Metadata["step"])
		requireStep(t, step, c)
		last = c.Version.Number
	}
	publishing.Wait()
	done()
	others.Wait()
	slices.Sort(numbers)
	for i, number := range numbers {
		require.EqualValues(t, i+1, number)
	}
	_, err := p.open().Prune(t.Context(), 1)
	require.NoError(t, err)
	trainer.RequireWhole(t, modelSize, p.read(0))
	assert.Len(t, p.objects(".manifest"), 1)
	assert.Len(t, p.objects(".tbop"), 1)
}

func damagedPatch(t *testing.T, at func(*testing.T) place) {
	for name, d := range damages {
		t.Run(name, func(t *testing.T) {
			p := at(t)
			p.train(1, 1)
			f := repo.NewFollower(p.open())
			versions := start(t, f.Versions)
			old := versions.next()
			p.train(2, 2)
			p.damage(p.object(2, ".patch"), d)

			require.ErrorContains(t, versions.failure(), p.object(2, ".manifest")[len("objects/"):][:10], "the error names the object")
			requireStep(t, 1, old)
			s := f.Status()
			assert.True(t, s.Version.Number == 1 && s.Latest.Number == 2 && s.Lag > 0 && s.Err != nil, "%+v", s)
			_, err := p.open().Checkout(t.Context(), 0)
			require.Error(t, err)

			var w warnings
			v := p.publish(trainer.Model(modelSize, 3), w.option())
			assert.Contains(t, w.text, "version 3 is stored whole")
			assert.True(t, v.SnapshotSize > 0 && v.PatchSize == 0)
			requireStep(t, 3, versions.recovered())
			assert.NoError(t, f.Status().Err)
		})
	}
}

func damagedSnapshotAndDocuments(t *testing.T, at func(*testing.T) place) {
	for name, d := range damages {
		t.Run(name, func(t *testing.T) {
			p := at(t)
			p.train(1, 2)
			snapshot := p.object(1, ".tbop")
			whole := p.get(snapshot)
			p.damage(snapshot, d)
			require.ErrorContains(t, start(t, repo.NewFollower(p.open()).Versions).failure(), snapshot[len("objects/"):])
			if c, err := p.open().Checkout(t.Context(), 0); err == nil {
				require.ErrorIs(t, c.Files[0].Verify(), store.ErrCorrupt)
				c.Close()
			}
			assert.Positive(t, p.publish(trainer.Model(modelSize, 2)).SnapshotSize, "publishing the same content mends it")
			trainer.RequireWhole(t, modelSize, p.read(0))
			p.put(snapshot, whole)

			want := repo.ErrCorrupt
			if d == nil {
				want = fs.ErrNotExist
			}
			p.damage(p.object(3, ".manifest"), d)
			objects := p.objects("")
			_, err := p.open().Prune(t.Context(), 1)
			require.ErrorIs(t, err, want)
			require.Equal(t, objects, p.objects(""))
			versions, _, err := p.open().Versions(t.Context())
			require.ErrorIs(t, err, want)
			require.Len(t, versions, 2)
			p.publish(trainer.Model(modelSize, 4))
			trainer.RequireEqual(t, trainer.Model(modelSize, 4), p.read(0))

			if d != nil {
				p.damage("tensorbop-repository", d)
				_, err = p.open().PublishTensors(t.Context(), trainer.Model(modelSize, 5), nil)
				require.ErrorIs(t, err, repo.ErrCorrupt)
				_, err = p.open().Prune(t.Context(), 1)
				require.ErrorIs(t, err, repo.ErrCorrupt)
			}
		})
	}
}

// writeTable returns a table whose row i has the key -i, and the value i+bump for every
// hundredth row. Every seventh value is null.
func writeTable(t *testing.T, rows, bump int, opts ...store.Option) *store.File {
	path := t.TempDir() + "/table"
	if len(opts) == 0 {
		path += ".tbop"
	}
	w, err := store.CreateTable(path, store.Int64Keys, []store.Column{{Name: "x", DType: tensor.I64, RowShape: tensor.Shape{8}}}, opts...)
	require.NoError(t, err)
	keys, values, nulls := make([]int64, rows), make([]int64, 8*rows), make([]bool, rows)
	for i := range keys {
		if keys[i], values[8*i], nulls[i] = int64(-i), int64(i), i%7 == 6; i%100 == 0 {
			values[8*i] += int64(bump)
		}
	}
	column, err := tensor.New("x", tensor.Shape{int64(rows), 8}, values)
	require.NoError(t, err)
	require.NoError(t, store.AppendRows(w, keys, []store.Values{{Data: column.Data, Nulls: nulls}}))
	require.NoError(t, w.Commit())
	f, err := store.Open(path)
	require.NoError(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

func partitionedTable(t *testing.T, at func(*testing.T) place) {
	p := at(t)
	all, some := repo.NewFollower(p.open()), repo.NewFollower(p.open(), repo.WithPartitions(1, 3))
	allVersions, someVersions := start(t, all.Versions), start(t, some.Versions)
	for bump := range 3 {
		table := writeTable(t, 5000+10*bump, bump, store.WithPartitions(4))
		v, err := p.open().Publish(t.Context(), table, nil)
		require.NoError(t, err)
		digest, err := table.Digest()
		require.NoError(t, err)
		require.Equal(t, digest, v.Digest)
		require.Equal(t, bump == 0, v.SnapshotSize > 0)
		require.Less(t, v.PatchSize, v.Size()/20)

		fetched, err := p.open().Checkout(t.Context(), 0)
		require.NoError(t, err)
		defer fetched.Close()
		for _, c := range []*repo.Checkout{allVersions.next(), fetched} {
			joined, err := store.Join(c.Files...)
			require.NoError(t, err)
			require.NoError(t, joined.Verify())
			got, err := joined.Digest()
			require.NoError(t, err)
			require.Equal(t, digest, got)
			require.NoError(t, joined.Close())
		}
		c := someVersions.next()
		require.Equal(t, []repo.File{v.Files[1], v.Files[3]}, c.Version.Files)
		for i, f := range c.Files {
			got, _ := f.Partition()
			require.Equal(t, 2*i+1, got.Index)
			require.Equal(t, fmt.Sprintf("part-%05d-of-00004.tbop", got.Index), c.Version.Files[i].Name)
		}
		_, err = p.open().Publish(t.Context(), table.Partitions()[1], nil)
		require.ErrorContains(t, err, "1 of a table's 4 partitions")
	}
	assert.Equal(t, []int64{2, 4}, []int64{some.Status().Whole, some.Status().Patched})

	_, err := p.open().Publish(t.Context(), writeTable(t, 5000, 0, store.WithPartitions(2)), nil)
	require.NoError(t, err)
	require.Len(t, allVersions.next().Files, 2)
	require.ErrorContains(t, someVersions.failure(), "version 4 has no partition 3")
}
