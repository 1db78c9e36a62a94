//go:build linux || darwin

package tensorrpc_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// socket returns the URL of a new Unix socket, whose path must be short.
func socket(t *testing.T) string {
	dir, err := os.MkdirTemp("", "t")
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return "unix://" + filepath.Join(dir, "s")
}

func TestHandOverFromAnotherProcess(t *testing.T) {
	first := write(t, "a.safetensors", sample()[:4])
	url, kill := spawn(t, socket(t), first, write(t, "b.tbop", sample()[4:]))
	client := dial(t, url)
	model, err := client.Map(t.Context())
	require.NoError(t, err)
	defer model.Close()
	rows, err := client.Map(t.Context(), tensorrpc.WithSlice("h.embed", 0, 5, 9), tensorrpc.WithDType(tensor.BF16))
	require.NoError(t, err)
	defer rows.Close()
	kill()

	require.True(t, model.Mapped() && rows.Mapped())
	requireSame(t, sample(), model.Tensors)
	require.Equal(t, named(t, sample(), "h.embed").Data[5*2000:9*2000], rows.Tensors[0].Data)
	require.ErrorIs(t, mmap.Guard(func() error { rows.Tensors[0].Data[0]++; return nil }), mmap.ErrFault)

	require.NoError(t, model.Unchanged())
	overwrite(t, first)
	require.ErrorIs(t, model.Unchanged(), tensorrpc.ErrChanged)
	require.Contains(t, string(model.Tensors[2].Data)+string(model.Tensors[3].Data), "new weights", "it is the file itself")
}

func TestAWriteBetweenTheHandOverAndTheMapping(t *testing.T) {
	path := write(t, "m.safetensors", sample())
	service := tensorrpc.NewService()
	defer service.Close()
	require.NoError(t, service.Load(path))
	server := rpc.NewServer(rpc.WithInterceptors(func(next rpc.Handler) rpc.Handler {
		return func(ctx context.Context, call *rpc.Call) error {
			defer overwrite(t, path) // after the server's last check, and before the call ends
			return next(ctx, call)
		}
	}))
	defer server.Close()
	service.Register(server)
	listener, err := rpc.Listen(socket(t), nil)
	require.NoError(t, err)
	go func() { _ = server.Serve(listener) }()

	_, err = dial(t, listener.URL()).Map(t.Context())
	require.ErrorIs(t, err, tensorrpc.ErrChanged)
	require.ErrorContains(t, err, "while it was being handed over")
}

func TestHandedOverDescriptorIsReadOnly(t *testing.T) {
	s := newSite(t, socket(t))
	require.NoError(t, s.Load(write(t, "m.safetensors", sample())))
	var files []*os.File
	call, err := msg.TensorStoreMapMethod.Call(t.Context(), connect(t, s.url), nil, rpc.WithFileReceiver(func(f *os.File) { files = append(files, f) }))
	require.NoError(t, err)
	for _, err := range call.All() {
		require.NoError(t, err)
	}
	require.Len(t, files, 1)
	defer files[0].Close()
	flags, err := unix.FcntlInt(files[0].Fd(), unix.F_GETFL, 0)
	require.NoError(t, err)
	require.Equal(t, unix.O_RDONLY, flags&unix.O_ACCMODE)
}

func TestMapFallsBackToStreaming(t *testing.T) {
	path := write(t, "m.safetensors", sample())
	start := func(url string, opts ...tensorrpc.ServiceOption) *site {
		s := newSite(t, url, opts...)
		require.NoError(t, s.Load(path))
		require.NoError(t, s.LoadTensors([]tensor.Tensor{random("memory", tensor.U8, 5)}, nil))
		return s
	}
	plain, guarded, cube := start(socket(t)), start(socket(t), adminOnly("i.index")), tensorrpc.WithNames("d.cube")
	for name, c := range map[string]struct {
		site   *site
		opts   []tensorrpc.Option
		mapped bool
	}{
		"possible":      {plain, []tensorrpc.Option{cube}, true},
		"tcp":           {start(loopback), []tensorrpc.Option{cube}, false},
		"switched off":  {start(socket(t), tensorrpc.WithoutHandOver()), []tensorrpc.Option{cube}, false},
		"converted":     {plain, []tensorrpc.Option{cube, tensorrpc.WithDType(tensor.F16)}, false},
		"columns":       {plain, []tensorrpc.Option{tensorrpc.WithRank("d.cube", 1, 1, 2)}, false},
		"arena":         {plain, []tensorrpc.Option{cube, tensorrpc.WithArena(arena.New())}, false},
		"in memory":     {plain, nil, false},
		"partly hidden": {guarded, []tensorrpc.Option{cube}, false},
		"all visible":   {guarded, []tensorrpc.Option{cube, asAdmin}, true},
	} {
		want, err := c.site.client.Pull(t.Context(), c.opts...)
		require.NoError(t, err, name)
		model, err := c.site.client.Map(t.Context(), c.opts...)
		require.NoError(t, err, name)
		require.Equal(t, c.mapped, model.Mapped(), name)
		requireSame(t, want.Tensors, model.Tensors)
		require.NoError(t, model.Close())
	}
	_, err := plain.client.Map(t.Context(), cube, tensorrpc.WithMaxSize(6*10*14*4-1))
	require.ErrorIs(t, err, tensorrpc.ErrLimit)
}

func TestDamagedTbopIsNotHandedOver(t *testing.T) {
	s := newSite(t, socket(t))
	require.NoError(t, s.Load(damage(t, write(t, "m.tbop", sample()))))
	_, err := s.client.Map(t.Context())
	require.ErrorIs(t, err, tensorrpc.ErrCorrupt)
}

func TestMapFillsADestination(t *testing.T) {
	want := named(t, sample(), "d.cube")
	s := newSite(t, socket(t))
	require.NoError(t, s.Load(write(t, "m.safetensors", sample())))
	mine := make([]byte, len(want.Data))
	model, err := s.client.Map(t.Context(), tensorrpc.WithNames(want.Name),
		tensorrpc.WithDestination(func(store.Info) ([]byte, error) { return mine, nil }))
	require.NoError(t, err)
	defer model.Close()
	require.Equal(t, want.Data, mine)
}

// publicFile returns a file that anyone may read, in a folder of its own.
func publicFile(t *testing.T) *os.File {
	dir, err := os.MkdirTemp("/tmp", "t") // the test's own folder is private
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	require.NoError(t, os.Chmod(dir, 0o755))
	f, err := os.Create(filepath.Join(dir, "f"))
	require.NoError(t, err)
	t.Cleanup(func() { f.Close() })
	require.NoError(t, f.Chmod(0o644))
	return f
}

// readers tells whether f goes to its owner, a member of its group and a stranger.
func readers(t *testing.T, f *os.File) (may [3]bool) {
	var stat unix.Stat_t
	require.NoError(t, unix.Fstat(int(f.Fd()), &stat))
	for i, peer := range []rpc.UnixCredentials{
		{UID: stat.Uid, GID: stat.Gid}, {UID: stat.Uid + 1, GID: stat.Gid}, {UID: stat.Uid + 1, GID: stat.Gid + 1},
	} {
		may[i] = tensorrpc.MayRead(&peer, f)
	}
	return may
}

func TestHandOverFollowsPermissionBits(t *testing.T) {
	f := publicFile(t)
	for mode, want := range map[os.FileMode][3]bool{
		0o600: {true, false, false}, 0o640: {true, true, false}, 0o644: {true, true, true},
		0o604: {true, false, false}, // the stranger may be in the group too
	} {
		require.NoError(t, f.Chmod(mode))
		require.Equal(t, want, readers(t, f), mode)
	}
}

func TestHandOverFollowsThePermissionsOfFolders(t *testing.T) {
	f := publicFile(t)
	link := filepath.Join(filepath.Dir(publicFile(t).Name()), "link")
	require.NoError(t, os.Symlink(f.Name(), link))
	linked, err := os.Open(link)
	require.NoError(t, err)
	defer linked.Close()
	for mode, want := range map[os.FileMode][3]bool{
		0o700: {true, false, false}, 0o750: {true, true, false}, 0o711: {true, true, true},
	} {
		require.NoError(t, os.Chmod(filepath.Dir(f.Name()), mode))
		require.Equal(t, want, readers(t, f), mode)
		require.Equal(t, want, readers(t, linked), mode)
	}
	require.NoError(t, os.Remove(link))
	require.NoError(t, os.Symlink(publicFile(t).Name(), link))
	require.Equal(t, [3]bool{true, false, false}, readers(t, linked), "its path says nothing of it any more")
}
