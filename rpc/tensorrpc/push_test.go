package tensorrpc_test

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

func read(t *testing.T, path string) string {
	b, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(b)
}

func TestPush(t *testing.T) {
	skipIfMappingsLockFiles(t)
	dir, path := t.TempDir(), write(t, "m.safetensors", sample())
	s := newSite(t, loopback, tensorrpc.WithPush(dir))
	requireServes := func(want []tensor.Tensor) {
		model, err := s.client.Pull(t.Context())
		require.NoError(t, err)
		requireSame(t, want, model.Tensors)
	}
	served, err := s.client.Push(t.Context(), path, "", midway(func() {
		require.NoFileExists(t, filepath.Join(dir, "m.safetensors"))
		requireServes(nil)
	}))
	require.NoError(t, err)
	require.True(t, served)
	require.True(t, read(t, path) == read(t, filepath.Join(dir, "m.safetensors")))
	requireServes(sample())

	update := write(t, "update.tbop", sample()[2:4])
	_, err = s.client.Push(t.Context(), update, "m.safetensors")
	require.ErrorIs(t, err, fs.ErrExist)
	var warning string
	served, err = s.client.Push(t.Context(), update, "", tensorrpc.WithWarnings(func(text string) { warning = text }))
	require.NoError(t, err)
	require.False(t, served)
	require.Contains(t, warning, `tensor "c.bytes" is in both m.safetensors and update.tbop`)
	require.FileExists(t, filepath.Join(dir, "update.tbop"))
	requireServes(sample())

	served, err = s.client.Push(t.Context(), update, "m.safetensors", tensorrpc.WithReplace())
	require.NoError(t, err)
	require.True(t, served)
	require.NoError(t, s.Reload())
	requireServes(sample()[2:4])
}

func TestPushIsOffByDefault(t *testing.T) {
	_, err := newSite(t, loopback).client.Push(t.Context(), write(t, "m.tbop", sample()), "")
	require.Equal(t, rpc.Unimplemented, rpc.CodeOf(err))
	require.ErrorContains(t, err, "WithPush")
}

func TestPushedNamesStayInTheFolder(t *testing.T) {
	parent, path := t.TempDir(), write(t, "m.safetensors", sample()[:1])
	dir, outside := filepath.Join(parent, "inbox"), filepath.Join(parent, "outside")
	require.NoError(t, os.Mkdir(dir, 0o700))
	s := newSite(t, loopback, tensorrpc.WithPush(dir))
	for _, name := range []string{"../outside", outside, "a/b", `..\outside`, ".", "..", ".hidden", "a\x00b", "a\nb", "c:x", "\xff"} {
		_, err := s.client.Push(t.Context(), path, name, tensorrpc.WithReplace())
		require.Equal(t, rpc.InvalidArgument, rpc.CodeOf(err), "%q: %v", name, err)
	}
	requireEmpty(t, dir)
	if os.Symlink(outside, filepath.Join(dir, "link")) == nil {
		_, err := s.client.Push(t.Context(), path, "link", tensorrpc.WithReplace())
		require.Equal(t, rpc.PermissionDenied, rpc.CodeOf(err))
	}
	require.NoFileExists(t, outside)
}

func TestFailedPushLeavesNothing(t *testing.T) {
	dir, path := t.TempDir(), write(t, "m.safetensors", sample())
	s := newSite(t, loopback, tensorrpc.WithPush(dir))

	_, err := dial(t, newProxy(t, s.url, cutAfter(700_000), nil).url).Push(t.Context(), path, "")
	require.Equal(t, rpc.Unavailable, rpc.CodeOf(err), err)
	_, err = dial(t, newProxy(t, s.url, flip(700_000, 1), nil).url).Push(t.Context(), path, "")
	require.ErrorIs(t, err, tensorrpc.ErrCorrupt)
	ctx, cancel := context.WithCancel(t.Context())
	_, err = s.client.Push(ctx, path, "", midway(cancel))
	require.ErrorIs(t, err, context.Canceled)
	_, err = s.client.Push(t.Context(), path, "", midway(func() { overwrite(t, path) }))
	require.ErrorIs(t, err, tensorrpc.ErrChanged)
	_, err = s.client.Push(t.Context(), damage(t, write(t, "m.tbop", sample())), "")
	require.ErrorIs(t, err, tensorrpc.ErrCorrupt)
	require.NoError(t, os.WriteFile(path, []byte("<!DOCTYPE html><html>"), 0o600))
	_, err = s.client.Push(t.Context(), path, "")
	require.ErrorContains(t, err, "HTML")

	require.NoError(t, s.server.Shutdown(within(t)))
	requireEmpty(t, dir)
}

func TestPushMustKeepToItsSize(t *testing.T) {
	dir, data := t.TempDir(), []byte(read(t, write(t, "m.safetensors", sample()[:1])))
	conn := connect(t, newSite(t, loopback, tensorrpc.WithPush(dir)).url)
	for text, size := range map[string]uint64{"more than": uint64(len(data) - 1), "ended after": uint64(len(data) + 1)} {
		call, err := msg.TensorStorePushMethod.Call(t.Context(), conn)
		require.NoError(t, err)
		_ = call.Send(&msg.PushRequest{Name: wire.Some("m"), Size: wire.Some(size), Checksum: wire.Some(xxh3.HashString("m"))})
		_ = call.Send(&msg.PushRequest{Data: data, Checksum: wire.Some(xxh3.Hash(data))})
		_, err = call.CloseAndReceive()
		require.ErrorContains(t, err, text)
	}
	requireEmpty(t, dir)
}

func TestPushedFilesOutliveTheServer(t *testing.T) {
	skipIfMappingsLockFiles(t)
	dir, all := t.TempDir(), sample()
	first := newSite(t, loopback, tensorrpc.WithPush(dir))
	clashing := []tensor.Tensor{random(all[1].Name, tensor.U8, 7), all[4]}
	for i, tensors := range [][]tensor.Tensor{all[:2], clashing, all[2:3], all[3:4]} {
		name := []string{"z.tbop", "a.tbop", "named.tbop", "m.safetensors"}[i]
		served, err := first.client.Push(t.Context(), write(t, name, tensors), "")
		require.NoError(t, err)
		require.Equal(t, name != "a.tbop", served)
		require.NoError(t, os.Chtimes(filepath.Join(dir, name), time.Time{}, time.Unix(1e9+int64(i), 0))) // for a coarse clock
	}
	require.NoError(t, os.WriteFile(filepath.Join(dir, "notes"), []byte("<html>"), 0o600))
	require.NoError(t, store.Write(filepath.Join(dir, ".hidden.tbop"), all[5:6]))
	require.NoError(t, os.Mkdir(filepath.Join(dir, "folder"), 0o700))

	s := newSite(t, loopback, tensorrpc.WithPush(dir))
	requireServes := func(want []tensor.Tensor) {
		model, err := s.client.Pull(t.Context())
		require.NoError(t, err)
		requireSame(t, want, model.Tensors)
	}
	require.NoError(t, s.Load(filepath.Join(dir, "named.tbop")))
	for range 2 {
		err := s.LoadPushed()
		require.Regexp(t, `^[^\n]*a\.tbop: tensor "b.empty" is in .*z\.tbop too\n[^\n]*notes: [^\n]*$`, err.Error())
		requireServes(all[:4])
	}

	require.NoError(t, os.Remove(filepath.Join(dir, "m.safetensors")))
	require.NoError(t, s.Reload())
	requireServes(all[:3])
	require.NoError(t, os.Remove(filepath.Join(dir, "named.tbop")))
	require.ErrorIs(t, s.Reload(), fs.ErrNotExist, "a file that Load named must be there")
	require.ErrorContains(t, newSite(t, loopback).LoadPushed(), "WithPush")
}

func TestFailedPushDoesNotTellTheFolder(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "private")
	_, err := newSite(t, loopback, tensorrpc.WithPush(dir)).client.Push(t.Context(), write(t, "m.tbop", sample()[:1]), "")
	require.ErrorContains(t, err, "create m.tbop")
	require.NotContains(t, err.Error(), "private")
}
