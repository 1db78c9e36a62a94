//go:build linux || darwin

package tensorrpc_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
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

func TestHandOverFollowsPermissionBits(t *testing.T) {
	f, err := os.Create(filepath.Join(t.TempDir(), "f"))
	require.NoError(t, err)
	defer f.Close()
	var stat unix.Stat_t
	require.NoError(t, unix.Fstat(int(f.Fd()), &stat))
	self := rpc.UnixCredentials{UID: stat.Uid, GID: stat.Gid}
	member, stranger := rpc.UnixCredentials{UID: stat.Uid + 1, GID: stat.Gid}, rpc.UnixCredentials{UID: stat.Uid + 1, GID: stat.Gid + 1}
	for mode, want := range map[os.FileMode][3]bool{
		0o600: {true, false, false}, 0o640: {true, true, false}, 0o604: {true, false, true}, 0o644: {true, true, true},
	} {
		require.NoError(t, f.Chmod(mode))
		require.Equal(t, want, [3]bool{tensorrpc.MayRead(&self, f), tensorrpc.MayRead(&member, f), tensorrpc.MayRead(&stranger, f)}, mode)
	}
}
