//go:build linux

package rpc_test

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc"
)

func descriptorLimit() int {
	var limit syscall.Rlimit
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit)
	return int(min(limit.Cur, 1<<20))
}

// It has a process of its own, since the timers of its connections outlive them,
// and would count as another test's allocations.
func TestIdleSockets(t *testing.T) { limittest.Run(t, 1<<30, idleSockets) }

func idleSockets(t *testing.T) {
	if checked.Enabled {
		t.Skip("too many goroutines for the race detector")
	}
	n := min(10_000, (descriptorLimit()-100)/2)
	url, before := serve(t, newServer()), inUse()
	for range n {
		p := dialRaw(t, url)
		require.NoError(t, p.conn.(*net.TCPConn).SetLinger(0)) // leaves no ports waiting
		p.send(ping)
		p.read(len(emptyEnd))
	}
	each := (inUse() - before) / int64(n)
	t.Logf("%d connections, %d bytes each", n, each)
	require.Less(t, each, int64(16<<10))
}

func TestUnixCredentials(t *testing.T) {
	s := newServer()
	peers := reportPeers(s)
	_, err := unary.Call(t.Context(), connect(t, serveAt(t, s, socketURL(t), nil)), nil)
	require.NoError(t, err)
	peer := await(t, peers)
	require.Equal(t, "unix", peer.Transport)
	require.Equal(t, &rpc.UnixCredentials{PID: os.Getpid(), UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}, peer.Unix)
}

func TestListenReplacesOnlyAnAbandonedSocket(t *testing.T) {
	url := socketURL(t)
	path := strings.TrimPrefix(url, "unix://")
	live, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	require.NoError(t, err)
	_, err = rpc.Listen(url, nil)
	require.ErrorIs(t, err, syscall.EADDRINUSE)
	live.SetUnlinkOnClose(false)
	require.NoError(t, live.Close())
	requireEcho(t, connect(t, serveAt(t, newServer(), url, nil)))

	require.NoError(t, os.WriteFile(path+"2", []byte("data"), 0o600))
	_, err = rpc.Listen(url+"2", nil)
	require.Error(t, err)
	require.FileExists(t, path+"2")
}

func TestSendFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	require.NoError(t, os.WriteFile(path, []byte("content"), 0o600))
	s := newServer()
	unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		if err := rpc.CallFrom(ctx).SendFile(f); errors.Is(err, errors.ErrUnsupported) {
			return nil, rpc.Errorf(rpc.FailedPrecondition, "%w", err)
		}
		return m, nil
	})
	c := connect(t, serveAt(t, s, socketURL(t), nil))
	multiplexed(t, s, c)
	for _, size := range []int{0, 1 << 20} {
		var files []*os.File
		got, err := unary.Call(t.Context(), c, pattern(size), rpc.WithFileReceiver(func(f *os.File) { files = append(files, f) }))
		require.NoError(t, err)
		require.Equal(t, size, len(*got))
		require.Len(t, files, 1)
		content, err := io.ReadAll(files[0])
		require.NoError(t, errors.Join(err, files[0].Close()))
		require.Equal(t, "content", string(content))
	}
	_, err := unary.Call(t.Context(), connect(t, serve(t, s)), nil)
	requireCode(t, rpc.FailedPrecondition, err, "Unix socket")
}

// faulty returns memory that faults in its middle, and perhaps from there on.
func faulty(t *testing.T, size int, toTheEnd bool) *raw {
	b, err := syscall.Mmap(-1, 0, size, syscall.PROT_READ, syscall.MAP_ANON|syscall.MAP_PRIVATE)
	require.NoError(t, err)
	t.Cleanup(func() { _ = syscall.Munmap(b) })
	page := os.Getpagesize()
	hole := b[size/2/page*page:]
	if !toTheEnd {
		hole = hole[:min(page, len(hole))]
	}
	require.NoError(t, syscall.Mprotect(hole, syscall.PROT_NONE))
	return new(raw(b))
}

func TestMemoryFaultIsAnErrorAndNeverAMessage(t *testing.T) {
	test := func(t *testing.T, s *rpc.Server, c *rpc.Client) {
		messages, failures := make(chan *raw, 1), make(chan error, 1)
		down.Register(s, func(_ context.Context, _ *raw, out *rpc.ServerStream[raw]) error {
			err := out.Send(<-messages)
			failures <- err
			return err
		})
		for i, m := range []*raw{faulty(t, 16<<10, true), faulty(t, 1<<20, true), faulty(t, 1<<20, false)} {
			messages <- m
			stream, err := down.Call(t.Context(), c, nil)
			require.NoError(t, err)
			got, err := stream.Receive()
			require.Nil(t, got)
			require.ErrorIs(t, await(t, failures), mmap.ErrFault)
			if require.Error(t, err); i < 2 { // as after a truncation: found before the frame begins
				requireCode(t, rpc.Internal, err, "memory fault")
			}

			_, err = echo.Call(t.Context(), c, m)
			require.ErrorIs(t, err, mmap.ErrFault)
			sender, err := upload.Call(t.Context(), c)
			require.NoError(t, err)
			require.ErrorIs(t, sender.Send(m), mmap.ErrFault)
			require.NoError(t, sender.Close())
		}
		requireEcho(t, c)
	}
	eachSocket(t, test)
	t.Run("compressed", func(t *testing.T) { eachSocket(t, test, rpc.WithCompression(zeros{})) })
}

func TestClosingCancelsAHandlerWithInputUnread(t *testing.T) {
	t.Parallel()
	s, cancelled := newServer(), make(chan struct{})
	duplex.Register(s, func(ctx context.Context, stream *rpc.DuplexStream[raw, raw]) error {
		_ = stream.Send(text("ready"))
		<-ctx.Done()
		close(cancelled)
		return nil
	})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	stream, err := duplex.Call(ctx, connect(t, serve(t, s)))
	require.NoError(t, err)
	_, err = stream.Receive()
	require.NoError(t, err)
	time.AfterFunc(brief, cancel)
	for m := pattern(1 << 20); err == nil; { // until the sockets are full
		err = stream.Send(m)
	}
	requireCode(t, rpc.Cancelled, err)
	await(t, cancelled)
}

func TestAFileThatTheSystemDropsFailsTheCall(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) { // in a process of its own, whose descriptors it may take away
		var usual syscall.Rlimit
		require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &usual))
		defer func() { require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &usual)) }()
		s, none := newServer(), syscall.Rlimit{Cur: 3, Max: usual.Max}
		unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
			return m, errors.Join(rpc.CallFrom(ctx).SendFile(os.Stdin), syscall.Setrlimit(syscall.RLIMIT_NOFILE, &none))
		})
		c := connect(t, serveAt(t, s, socketURL(t), nil))
		_, err := unary.Call(t.Context(), c, nil, rpc.WithFileReceiver(func(*os.File) { t.Error("a file came") }))
		requireCode(t, rpc.ResourceExhausted, err, "ulimit -n")
	})
}
