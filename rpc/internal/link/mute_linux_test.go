package link

import (
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/checked"
)

// mutedPair returns a connection that is muted, as after polling has worked, and its peer.
func mutedPair(t *testing.T) (*Conn, net.Conn) {
	if checked.Enabled {
		t.Skip("a checked build reads through the standard library, and never mutes")
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer l.Close()
	peer, err := net.Dial("tcp", l.Addr().String())
	require.NoError(t, err)
	socket, err := l.Accept()
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = peer.Close(), socket.Close() })
	c := New(socket)
	c.WaitTimeout = time.Minute
	c.Expect(false)
	require.NoError(t, c.raw.Control(c.sys.mute))
	require.NoError(t, c.raw.Control(func(fd uintptr) {
		mark, err := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVLOWAT)
		require.NoError(t, err)
		require.Greater(t, mark, 1)
	}))
	return c, peer
}

func writeLater(peer net.Conn) {
	time.AfterFunc(20*time.Millisecond, func() { _, _ = peer.Write([]byte("x")) })
}

func TestOneLateByteWakesEveryKindOfWaitOnAMutedSocket(t *testing.T) {
	for name, before := range map[string]func(*Conn){
		"a plain read":    func(*Conn) {},
		"a polling read":  func(c *Conn) { c.InputDue = true },
		"a read of files": func(c *Conn) { c.OnFile = func(*os.File) {} },
		"a watch": func(c *Conn) {
			stop := time.AfterFunc(time.Minute, func() { c.Interrupt(0) })
			require.False(t, c.Watch())
			require.True(t, stop.Stop())
		},
	} {
		c, peer := mutedPair(t)
		writeLater(peer)
		before(c)
		var b [8]byte
		n, err := c.Read(b[:])
		require.NoError(t, err, name)
		require.Equal(t, "x", string(b[:n]), name)
	}
}

func TestStateSeesInputAndTheEndOnAMutedSocket(t *testing.T) {
	c, peer := mutedPair(t)
	require.Equal(t, Quiet, c.State())
	require.Zero(t, testing.AllocsPerRun(10, func() { c.State() }))
	unusable := func() bool { return c.State() == Unusable }
	writeLater(peer)
	require.Eventually(t, unusable, time.Minute, time.Millisecond)
	_, err := io.ReadFull(c, make([]byte, 1))
	require.NoError(t, err, "State has consumed nothing")
	require.Equal(t, Quiet, c.State())
	peer.Close()
	require.Eventually(t, unusable, time.Minute, time.Millisecond)
}
