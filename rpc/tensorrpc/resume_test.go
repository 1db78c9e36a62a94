package tensorrpc_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/filelock"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A download pulls one model into a file, from a bucket or from servers.
type download func(ctx context.Context, out string, opts ...tensorrpc.Option) error

// downloads returns each kind of download of a model, and a function that changes the model.
func downloads(t *testing.T, tensors []tensor.Tensor) (kinds map[string]download, replace func([]tensor.Tensor)) {
	path := write(t, "m.safetensors", tensors)
	b, one, two := upload(t, path), serve(t, path), serve(t, path)
	from := func(client *tensorrpc.Client) download {
		return func(ctx context.Context, out string, opts ...tensorrpc.Option) error {
			_, err := client.PullFile(ctx, out, opts...)
			return err
		}
	}
	return map[string]download{
			"server":   from(one.client),
			"replicas": from(dial(t, one.url, two.url)),
			"bucket": func(ctx context.Context, out string, opts ...tensorrpc.Option) error {
				_, err := tensorrpc.CopyFile(ctx, out, b.open(t, store.WithConcurrency(3)), opts...)
				return err
			},
		}, func(tensors []tensor.Tensor) {
			path := write(t, "m.safetensors", tensors)
			b.Put(b.key, readFile(t, path))
			require.NoError(t, errors.Join(one.Load(path), two.Load(path)))
		}
}

// interrupt ends a resumable download once a third is done, and returns how much was.
func (d download) interrupt(t *testing.T, out string, opts ...tensorrpc.Option) (done int64) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	err := d(ctx, out, append(opts, tensorrpc.WithResume(), tensorrpc.WithProgress(func(n, total int64) {
		if done = n; n > total/3 {
			cancel()
		}
	}))...)
	require.ErrorIs(t, err, context.Canceled)
	return done
}

// resume completes a download, and returns how much it had at first.
func (d download) resume(t *testing.T, out string, opts ...tensorrpc.Option) (had int64, warned warnings) {
	t.Helper()
	var reports []int64
	var size int64
	require.NoError(t, d(t.Context(), out, append(opts, tensorrpc.WithResume(), warned.option(), tensorrpc.WithProgress(func(n, total int64) {
		if size = total; n > 0 {
			reports = append(reports, n)
		}
	}))...))
	require.Equal(t, size, reports[len(reports)-1])
	return reports[0], warned
}

// contents returns the files of a folder and below, by their paths in it.
func contents(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	require.NoError(t, filepath.WalkDir(dir, func(path string, e os.DirEntry, err error) error {
		if name := strings.TrimPrefix(path, dir); err == nil && e.IsDir() {
			files[name] = "a folder"
		} else if err == nil {
			files[name] = string(readFile(t, path))
		}
		return err
	}))
	return files
}

func requireSameFiles(t *testing.T, want, got string) {
	t.Helper()
	wanted, found := contents(t, want), contents(t, got)
	for name := range found {
		require.True(t, wanted[name] == found[name], "%s differs, or is left over", name)
	}
	require.Equal(t, len(wanted), len(found))
}

var outputs = map[string][]tensorrpc.Option{
	"/out.safetensors": {tensorrpc.WithRank("layer.*", 1, 1, 2), tensorrpc.WithMatch("*")},
	"/out.tbop":        {tensorrpc.WithCreateOptions(store.WithAlign(4096)), tensorrpc.WithDType(tensor.F64)},
	"/out/":            {tensorrpc.WithCreateOptions(store.WithMaxShardSize(1 << 20))},
}

func TestAnInterruptedDownloadIsContinued(t *testing.T) {
	kinds, _ := downloads(t, append(layers("a"), sample()[:3]...))
	for kind, d := range kinds {
		for name, opts := range outputs {
			want, got := t.TempDir(), t.TempDir()
			require.NoError(t, d(t.Context(), want+name, opts...))
			done := d.interrupt(t, got+name, opts...)
			_, err := store.Open(got + name)
			require.Error(t, err, "nothing opens as the output yet")
			had, warned := d.resume(t, got+name, opts...)
			assert.InDelta(t, done, had, 16, "%s to %s", kind, name) // a range may have ended within an element
			assert.Empty(t, warned)
			requireSameFiles(t, want, got)
		}
	}
}

func TestADamagedPartialDownloadIsNotTrusted(t *testing.T) {
	kinds, _ := downloads(t, append(layers("a")[:6], sample()[:3]...))
	rng := rand.New(rand.NewPCG(1, 2))
	damages := map[string]func(b []byte) []byte{
		"scattered": func(b []byte) []byte {
			for i := rng.IntN(40); i < len(b); i += 1 + len(b)/7 {
				b[i] ^= 1 << rng.IntN(8)
			}
			return b
		},
		"cut": func(b []byte) []byte { return b[:len(b)/5] },
		"overwritten and longer": func(b []byte) []byte {
			return append(b[:min(len(b), 32)], random("noise", tensor.U8, int64(len(b))+5000).Data...)
		},
	}
	for name, opts := range outputs {
		want := t.TempDir()
		require.NoError(t, kinds["server"](t.Context(), want+name, opts...))
		for _, damage := range damages {
			for pattern, d := range map[string]download{"data-*": kinds["bucket"], "journal": kinds["bucket"], "data-0": kinds["server"]} {
				got := t.TempDir()
				d.interrupt(t, got+name, opts...)
				beside, _ := filepath.Glob(got + "/*.partial/" + pattern)
				within, _ := filepath.Glob(got + "/out/model.partial/" + pattern)
				require.NotEmpty(t, append(beside, within...))
				for _, path := range append(beside, within...) {
					require.NoError(t, os.WriteFile(path, damage(readFile(t, path)), 0o600))
				}
				d.resume(t, got+name, opts...)
				requireSameFiles(t, want, got)
			}
		}
	}
}

func TestAPartialDownloadOfOtherContentIsDropped(t *testing.T) {
	kinds, replace := downloads(t, layers("a"))
	for kind, d := range kinds {
		out := filepath.Join(t.TempDir(), "out.safetensors")
		replace(layers("a"))
		d.interrupt(t, out)
		replace(layers("b"))
		_, warned := d.resume(t, out)
		assert.Contains(t, warned.String(), "starting again", kind)
		requireSame(t, layers("b"), tensorsOf(t, open(t, out)))

		out = filepath.Join(t.TempDir(), "out.safetensors")
		d.interrupt(t, out, tensorrpc.WithRank("*", 0, 0, 2))
		_, warned = d.resume(t, out, tensorrpc.WithRank("*", 0, 1, 2))
		assert.Contains(t, warned.String(), "starting again", kind)
		require.True(t, string(layers("b")[0].Data[128<<10:]) == string(tensorsOf(t, open(t, out))[0].Data))
	}
}

func TestWithoutResumeAFailureLeavesNothing(t *testing.T) {
	kinds, _ := downloads(t, layers("a"))
	for _, d := range kinds {
		for name, opts := range outputs {
			dir := t.TempDir()
			ctx, cancel := context.WithCancel(t.Context())
			require.Error(t, d(ctx, dir+name, append(opts, midway(cancel))...))
			requireEmpty(t, dir)
		}
		dir := t.TempDir()
		require.Error(t, d(t.Context(), dir+"/many.npy", tensorrpc.WithResume()))
		requireEmpty(t, dir) // since nothing was downloaded
	}
}

func TestOnlyOnePullUsesAPartialDownload(t *testing.T) {
	kinds, _ := downloads(t, layers("a"))
	out := filepath.Join(t.TempDir(), "out.tbop")
	require.NoError(t, os.MkdirAll(out+".partial", 0o700))
	require.NoError(t, os.WriteFile(out+".partial/notes.txt", []byte("mine"), 0o600))
	var second error
	require.NoError(t, kinds["server"](t.Context(), out, tensorrpc.WithResume(), midway(func() {
		second = kinds["bucket"](t.Context(), out, tensorrpc.WithResume())
	})))
	require.ErrorIs(t, second, filelock.ErrHeld)
	requireSame(t, layers("a"), tensorsOf(t, open(t, out)))
	require.Equal(t, map[string]string{"": "a folder", "/notes.txt": "mine"}, contents(t, out+".partial"))
	require.ErrorIs(t, kinds["server"](t.Context(), "s3://bucket/out.tbop", tensorrpc.WithResume()), errors.ErrUnsupported)
}
