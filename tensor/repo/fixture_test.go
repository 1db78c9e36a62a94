package repo_test

import (
	"context"
	"fmt"
	"iter"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/internal/testing/trainer"
	"github.com/tensorbop/tensorbop/tensor"
	_ "github.com/tensorbop/tensorbop/tensor/remote/s3"
	"github.com/tensorbop/tensorbop/tensor/repo"
)

const modelSize = 300_000

// A place is where a test keeps its repository.
type place struct {
	t        *testing.T
	location string
}

func inFolder(t *testing.T) place { return place{t, filepath.Join(t.TempDir(), "new", "repo")} }

// inBucket needs the environment to lead to a server.
func inBucket(t *testing.T) place {
	return place{t, fmt.Sprintf("s3://%s/%s/", mockstore.Bucket, t.Name())}
}

func (p place) open() *repo.Repository {
	p.t.Helper()
	r, err := repo.Open(p.t.Context(), p.location)
	require.NoError(p.t, err)
	p.t.Cleanup(func() { r.Close() })
	return r
}

func (p place) folder() folder.Folder {
	f, err := folder.At(p.t.Context(), p.location)
	require.NoError(p.t, err)
	return f
}

// publish publishes tensors as a publisher who has no base would.
func (p place) publish(tensors []tensor.Tensor, opts ...repo.Option) repo.Version {
	p.t.Helper()
	v, err := p.open().PublishTensors(p.t.Context(), tensors, nil, opts...)
	require.NoError(p.t, err)
	return v
}

// train publishes the steps from first to last. Step n becomes version n of a new repository.
func (p place) train(first, last int) {
	p.t.Helper()
	r, model := p.open(), trainer.Model(modelSize, first)
	for step := first; step <= last; step++ {
		_, err := r.PublishTensors(p.t.Context(), model, trainer.Metadata(step))
		require.NoError(p.t, err)
		trainer.Step(model)
	}
}

// read returns the tensors of a version, after checking them against its digest.
func (p place) read(number int64) []tensor.Tensor {
	p.t.Helper()
	c, err := p.open().Checkout(p.t.Context(), number)
	require.NoError(p.t, err)
	defer c.Close()
	require.NoError(p.t, c.Files[0].Verify())
	return trainer.Read(p.t, c.Files[0])
}

// objects returns the names of the objects that end so, in order.
func (p place) objects(suffix string) (names []string) {
	for entry, err := range p.folder().List(p.t.Context(), "objects") {
		require.NoError(p.t, err)
		if strings.HasSuffix(entry.Name, suffix) {
			names = append(names, "objects/"+entry.Name)
		}
	}
	slices.Sort(names)
	return names
}

// object returns the name of a version's one object that ends so.
func (p place) object(number int, suffix string) string {
	names := slices.DeleteFunc(p.objects(suffix), func(name string) bool { return !strings.HasPrefix(name, fmt.Sprintf("objects/%010d", number)) })
	require.Len(p.t, names, 1)
	return names[0]
}

func (p place) get(name string) []byte {
	data, _, err := p.folder().Read(p.t.Context(), name, 1<<30)
	require.NoError(p.t, err)
	return data
}

func (p place) put(name string, data []byte) {
	w, err := p.folder().Create(p.t.Context(), name)
	require.NoError(p.t, err)
	_, err = w.Write(data)
	require.NoError(p.t, err)
	require.NoError(p.t, w.Commit())
}

// A damage changes an object's bytes. Nil removes the object.
type damage func([]byte) []byte

var damages = map[string]damage{
	"a flipped bit": func(b []byte) []byte { b[len(b)/2] ^= 4; return b },
	"cut":           func(b []byte) []byte { return b[:len(b)-9] },
	"empty":         func([]byte) []byte { return []byte{} },
	"missing":       nil,
}

func (p place) damage(name string, d damage) {
	if d == nil {
		require.NoError(p.t, p.folder().Delete(p.t.Context(), name))
	} else {
		p.put(name, d(p.get(name)))
	}
}

// A loop runs one turn of a follower's iterator at a time.
type loop[T any] struct {
	t    *testing.T
	pull func() (*T, error, bool)
}

func start[T any](t *testing.T, seq func(context.Context) iter.Seq2[*T, error]) loop[T] {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	next, stop := iter.Pull2(seq(ctx))
	t.Cleanup(func() { cancel(); stop() })
	return loop[T]{t, next}
}

// turn returns whatever comes next.
func (l loop[T]) turn() (*T, error) {
	l.t.Helper()
	item, err, ok := l.pull()
	require.True(l.t, ok, "the loop has ended")
	return item, err
}

func (l loop[T]) next() *T {
	l.t.Helper()
	item, err := l.turn()
	require.NoError(l.t, err)
	return item
}

// recovered returns the next item, after any errors.
func (l loop[T]) recovered() *T {
	l.t.Helper()
	for {
		if item, err := l.turn(); err == nil {
			return item
		}
	}
}

func (l loop[T]) failure() error {
	l.t.Helper()
	_, err := l.turn()
	require.Error(l.t, err)
	return err
}

// awaitLatest waits until the follower knows of a version, so that its next turn goes there.
func awaitLatest(t *testing.T, f *repo.Follower, number int64) {
	t.Helper()
	require.Eventually(t, func() bool { return f.Status().Latest.Number == number }, 30*time.Second, 2*time.Millisecond)
}

func requireStep(t *testing.T, step int, c *repo.Checkout) {
	t.Helper()
	trainer.RequireEqual(t, trainer.Model(modelSize, step), trainer.Read(t, c.Files[0]))
}

// warnings collects what WithWarnings is told.
type warnings struct {
	sync.Mutex
	text string
}

func (w *warnings) option() repo.Option {
	return repo.WithWarnings(func(text string) { w.Lock(); defer w.Unlock(); w.text += text + "\n" })
}
