package liveness_test

import (
	"context"
	"io"
	"net"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/internal/testing/silence"
)

const bound = silence.ShortLimit + 5*time.Second // as 15 s is to the default limit

func listen(t *testing.T) *silence.Listener {
	inner, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	l := silence.Listen(inner)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func connect(t *testing.T, d *liveness.Dialer, l net.Listener) (client, server net.Conn) {
	client, err := d.DialContext(t.Context(), "tcp", l.Addr().String())
	require.NoError(t, err)
	server, err = l.Accept()
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = client.Close(), server.Close() })
	return client, server
}

// fill writes until the peer's window is closed, and returns the bytes written.
func fill(conn net.Conn) int {
	_ = conn.SetWriteDeadline(time.Now().Add(500 * time.Millisecond))
	n, _ := conn.Write(make([]byte, 32<<20))
	_ = conn.SetWriteDeadline(time.Time{})
	return n
}

func assertDies(t *testing.T, conn net.Conn) {
	_ = conn.SetReadDeadline(time.Now().Add(bound))
	_, err := conn.Read(make([]byte, 1))
	assert.ErrorContains(t, liveness.Explain(err), "stopped answering")
}

// together runs the cases at once, whatever -parallel is, since they only wait.
func together(t *testing.T, cases map[string]func(*testing.T)) {
	var wg sync.WaitGroup
	for name, run := range cases {
		wg.Go(func() { t.Run(name, run) })
	}
	wg.Wait()
}

func TestWatch(t *testing.T) {
	silence.Shorten(t)
	together(t, map[string]func(*testing.T){
		"an idle connection dies": func(t *testing.T) {
			l := listen(t)
			client, _ := connect(t, new(liveness.Dialer), l)
			require.Equal(t, 1, l.Vanish())
			assertDies(t, client)
		},
		"one with unacknowledged data dies": func(t *testing.T) {
			l := listen(t)
			client, _ := connect(t, &liveness.Dialer{Dial: new(net.Dialer).DialContext}, l)
			require.Equal(t, 1, l.Vanish())
			_, _ = client.Write([]byte("x"))
			assertDies(t, client)
		},
		"one with a closed window dies": func(t *testing.T) {
			l := listen(t)
			client, _ := connect(t, new(liveness.Dialer), l)
			fill(client)
			require.Equal(t, 1, l.Vanish())
			assertDies(t, client)
		},
		"one that only the peer's packets get through dies": func(t *testing.T) {
			l := listen(t)
			client, server := connect(t, new(liveness.Dialer), l)
			liveness.ProbeOften(server) // so that it retransmits every second, for longer than the bound
			require.Equal(t, 1, l.Vanish())
			_, _ = server.Write([]byte("x"))
			_, err := client.Read(make([]byte, 1))
			require.NoError(t, err)
			assertDies(t, client)
		},
		"a server's dies": func(t *testing.T) {
			client, server := connect(t, new(liveness.Dialer), listen(t))
			liveness.Watch(server)
			require.NoError(t, silence.Conn(client))
			_, _ = server.Write([]byte("x"))
			assertDies(t, server)
		},
		"dead siblings go together and live ones stay": func(t *testing.T) {
			var d liveness.Dialer
			l := listen(t)
			first, _ := connect(t, &d, l)
			time.Sleep(500 * time.Millisecond)
			second, _ := connect(t, &d, l)
			require.Equal(t, 2, l.Vanish())
			live, _ := connect(t, &d, l)
			assertDies(t, first)
			assert.ErrorIs(t, second.SetDeadline(time.Time{}), net.ErrClosed)
			assert.NoError(t, live.SetDeadline(time.Time{}))
		},
		"slow readers on both sides lose nothing": func(t *testing.T) {
			client, server := connect(t, new(liveness.Dialer), listen(t))
			liveness.Watch(server)
			up, down := fill(client), fill(server)
			time.Sleep(2*silence.ShortLimit + time.Second)
			_, err := io.CopyN(io.Discard, server, int64(up))
			require.NoError(t, err)
			_, err = io.CopyN(io.Discard, client, int64(down))
			require.NoError(t, err)
		},
	})
}

func TestDialPassesSilentAddresses(t *testing.T) {
	l := listen(t)
	port := strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
	silence.Address(t, "127.0.0.2:"+port)
	silence.Address(t, "127.0.0.3:"+port)
	silence.Resolve(t, "127.0.0.2", "127.0.0.4", "127.0.0.3", "127.0.0.1")
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	conn, err := new(liveness.Dialer).DialContext(ctx, "tcp", "model.test:"+port)
	require.NoError(t, err)
	assert.Equal(t, l.Addr().String(), conn.RemoteAddr().String())
	require.NoError(t, conn.Close())

	silence.Resolve(t, "127.0.0.4", "127.0.0.5")
	_, err = new(liveness.Dialer).DialContext(t.Context(), "tcp", "model.test:"+port)
	require.ErrorIs(t, err, syscall.ECONNREFUSED)

	silence.Resolve(t, "127.0.0.2", "127.0.0.3")
	ctx, cancel = context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err = new(liveness.Dialer).DialContext(ctx, "tcp", "model.test:"+port)
	require.ErrorContains(t, err, "timeout")
}

func TestACheckAllocatesNothing(t *testing.T) {
	if !silence.Supported || checked.Enabled {
		t.Skip("only Linux checks, and checked builds allocate")
	}
	client, _ := connect(t, new(liveness.Dialer), listen(t))
	require.Zero(t, testing.AllocsPerRun(100, liveness.Checker(client)))
}
