// Package testredis gives a test Redis servers of its own: one on a Unix socket, or
// a Cluster or a Sentinel set on loopback.
package testredis

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
)

// A Server is a redis-server process, which ends with its test.
type Server struct {
	// Socket is the path at which it listens.
	Socket string

	t   testing.TB
	cmd *exec.Cmd
}

// Start starts a server that keeps an append-only file.
func Start(t testing.TB) *Server {
	t.Helper()
	dir, err := os.MkdirTemp("", "redis") // t.TempDir can be too long for a socket
	require.NoError(t, err)
	s := &Server{Socket: filepath.Join(dir, "socket"), t: t}
	t.Cleanup(func() {
		s.Kill()
		_ = os.RemoveAll(dir)
	})
	s.Restart()
	return s
}

// Kill ends the process as a crash would.
func (s *Server) Kill() {
	if s.cmd != nil {
		_ = s.cmd.Process.Kill()
		_ = s.cmd.Wait()
		s.cmd = nil
	}
}

// Restart kills the server if it runs, and returns once a new one has loaded its data.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	cmd := exec.Command(testenv.Program(s.t, "redis-server"), "--port", "0", "--unixsocket", s.Socket,
		"--dir", filepath.Dir(s.Socket), "--save", "", "--appendonly", "yes", "--appendfsync", "no")
	require.NoError(s.t, cmd.Start())
	s.cmd = cmd
	require.Eventually(s.t, s.ready, 30*time.Second, 5*time.Millisecond, "redis-server did not start")
}

func (s *Server) ready() bool {
	conn, err := net.Dial("unix", s.Socket)
	if err != nil {
		return false
	}
	defer conn.Close()
	reply := make([]byte, 1)
	_, _ = conn.Write([]byte("DBSIZE\r\n")) // an error while it is loading
	_, _ = conn.Read(reply)
	return reply[0] == ':'
}
