package tensorrpc_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A pushSite is a service with a push folder, started as "tensorbop serve" starts it.
type pushSite struct {
	*site
	t       *testing.T
	dir     string
	files   []string
	leftOut error // of LoadPushed
}

func startPushSite(t *testing.T, dir string, files ...string) *pushSite {
	skipIfMappingsLockFiles(t)
	s := &pushSite{site: newSite(t, loopback, tensorrpc.WithPush(dir)), t: t, dir: dir, files: files}
	if len(files) > 0 {
		require.NoError(t, s.Load(files...))
	}
	s.leftOut = s.LoadPushed()
	return s
}

// marked writes a file whose tensors and metadata tell it from a file with another mark.
func marked(t *testing.T, mark string, names ...string) string {
	var tensors []tensor.Tensor
	for _, name := range names {
		tensors = append(tensors, tensor.Tensor{Name: name, DType: tensor.U8, Shape: tensor.Shape{int64(len(mark))}, Data: []byte(mark)})
	}
	return write(t, "f.safetensors", tensors, store.WithMetadata(map[string]string{"from": mark}))
}

func (s *pushSite) push(name, mark string, tensors ...string) (served bool, err error) {
	return s.client.Push(s.t.Context(), marked(s.t, mark, tensors...), name, tensorrpc.WithReplace())
}

func (s *pushSite) mustPush(wantServed bool, name, mark string, tensors ...string) {
	s.t.Helper()
	served, err := s.push(name, mark, tensors...)
	require.NoError(s.t, err)
	require.Equal(s.t, wantServed, served)
}

// serves describes the catalogue: the mark in its metadata, which is the first file's, and each tensor's.
func (s *pushSite) serves() string {
	model, err := s.client.Pull(s.t.Context())
	require.NoError(s.t, err)
	text := model.Metadata["from"] + ":"
	for _, x := range model.Tensors {
		text += " " + x.Name + "=" + string(x.Data)
	}
	return text
}

// requireServesAcrossRestart returns the restarted service.
func (s *pushSite) requireServesAcrossRestart(want string) *pushSite {
	s.t.Helper()
	require.Equal(s.t, want, s.serves())
	again := startPushSite(s.t, s.dir, s.files...)
	require.Equal(s.t, want, again.serves(), "after a restart")
	return again
}

func TestARestartDoesNotServeAWithheldFile(t *testing.T) {
	for tensorOfC, want := range map[string]string{"x": "C: x=C", "y": "C: y=C"} {
		s := startPushSite(t, t.TempDir())
		s.mustPush(true, "m", "A", "x")
		s.mustPush(false, "n", "B", "x")
		s.mustPush(true, "m", "C", tensorOfC)
		s = s.requireServesAcrossRestart(want)
		require.ErrorContains(t, s.leftOut, filepath.Join(s.dir, "n"))

		require.NoError(t, os.Remove(filepath.Join(s.dir, "m")))
		require.NoError(t, s.Reload())
		s = s.requireServesAcrossRestart(":")
		require.ErrorContains(t, s.leftOut, "push it again")
		s.mustPush(true, "n", "B", "x")
		require.NoError(t, s.requireServesAcrossRestart("B: x=B").leftOut)
	}
}

func TestARestartKeepsTheOrderOfPushedFiles(t *testing.T) {
	s := startPushSite(t, t.TempDir())
	s.mustPush(true, "z", "A", "x")
	s.mustPush(true, "a", "B", "y")
	s.mustPush(true, "z", "C", "x")
	s.requireServesAcrossRestart("C: x=C y=B")
}

func TestAServedFileIsNotReplacedByOneThatCannotBeServed(t *testing.T) {
	dir := t.TempDir()
	named := filepath.Join(dir, "named")
	require.NoError(t, os.Rename(marked(t, "N", "n"), named))
	s := startPushSite(t, dir, named)
	s.mustPush(true, "a", "A", "x")
	s.mustPush(true, "b", "B", "y")
	for _, name := range []string{"a", "named"} {
		_, err := s.push(name, "C", "y")
		require.ErrorIs(t, err, fs.ErrExist)
		require.ErrorContains(t, err, `tensor "y" is in both b and `+name)
		require.NotContains(t, err.Error(), dir)
		require.NoError(t, s.Reload())
		s.requireServesAcrossRestart("N: n=N x=A y=B")
	}
	s.mustPush(true, "named", "D", "n")
	s.requireServesAcrossRestart("D: n=D x=A y=B")
}

func TestAShardOfAServedModelIsNotReplaced(t *testing.T) {
	dir := t.TempDir()
	index := filepath.Join(dir, "model.safetensors.index.json")
	require.NoError(t, os.WriteFile(index, []byte(`{"weight_map": {"x": "one.safetensors"}}`), 0o600))
	require.NoError(t, os.Rename(marked(t, "A", "x"), filepath.Join(dir, "one.safetensors")))
	s := startPushSite(t, dir, index)
	before := s.serves()
	_, err := s.push("one.safetensors", "B", "x")
	require.ErrorContains(t, err, "a shard of")
	s.requireServesAcrossRestart(before)
}

func TestAPushFolderWithoutAManifestOpensOldestFirst(t *testing.T) {
	dir := t.TempDir()
	for i, mark := range []string{"B", "A"} {
		require.NoError(t, os.Rename(marked(t, mark, "x"), filepath.Join(dir, mark)))
		require.NoError(t, os.Chtimes(filepath.Join(dir, mark), time.Time{}, time.Unix(1e9+int64(i), 0)))
	}
	s := startPushSite(t, dir).requireServesAcrossRestart("B: x=B")
	s.mustPush(true, "B", "C", "x")
	s.requireServesAcrossRestart("C: x=C")

	require.NoError(t, os.Rename(marked(t, "D", "y"), filepath.Join(dir, "copied")))
	require.Equal(t, "C: x=C y=D", startPushSite(t, dir).serves(), "a file that was put there by other means")
}

func TestADamagedManifestServesNothingAndLosesNothing(t *testing.T) {
	s := startPushSite(t, t.TempDir())
	s.mustPush(true, "m", "A", "x")
	manifest := filepath.Join(s.dir, ".tensorbop-pushed.json")
	for _, content := range []string{"", "{", "null", `{"version": 2}`} {
		require.NoError(t, os.WriteFile(manifest, []byte(content), 0o600))
		again := startPushSite(t, s.dir)
		require.ErrorContains(t, again.leftOut, manifest)
		require.Equal(t, ":", again.serves())
		_, err := again.push("m", "B", "x")
		require.ErrorContains(t, err, ".tensorbop-pushed.json")
		require.NotContains(t, err.Error(), s.dir)
	}
	require.NoError(t, os.Remove(manifest))
	s.requireServesAcrossRestart("A: x=A")
}

func TestACrashDuringAPushServesTheOldCatalogueOrTheNew(t *testing.T) {
	crashes := make(chan string, 4) // copies of the folder, as a crash would leave it
	folder, hook := t.TempDir(), *tensorrpc.AfterFolderWrite
	var pushing atomic.Bool
	*tensorrpc.AfterFolderWrite = func() {
		if pushing.Load() {
			dir := t.TempDir()
			assert.NoError(t, os.CopyFS(dir, os.DirFS(folder)))
			crashes <- dir
		}
	}
	t.Cleanup(func() { *tensorrpc.AfterFolderWrite = hook })
	s := startPushSite(t, folder)
	for _, p := range []struct{ name, mark, tensor, want string }{
		{"m", "A", "x", "A: x=A"},
		{"n", "B", "x", "A: x=A"},
		{"m", "C", "y", "C: y=C"},
		{"n", "D", "y", "C: y=C"},
		{"n", "E", "x", "C: x=E y=C"},
		{"o", "F", "z", "C: x=E y=C z=F"},
	} {
		before := s.serves()
		pushing.Store(true)
		_, err := s.push(p.name, p.mark, p.tensor)
		pushing.Store(false)
		require.NoError(t, err)
		require.NotEmpty(t, crashes)
		for len(crashes) > 0 {
			require.Contains(t, []string{before, p.want}, startPushSite(t, <-crashes).serves(), "pushing %s", p.mark)
		}
		s.requireServesAcrossRestart(p.want)
	}
}
