// Package servers starts, on loopback, the programs that users run: "tensorbop
// serve", nginx and Redis. Each ends with its workload.
package servers

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"

	"github.com/tensorbop/tensorbop/bench/internal/congestion"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

// A Server is a process that accepts connections.
type Server struct {
	// Address is a URL, or for Redis a host and a port.
	Address string
	pid     int
}

// Installed reports whether a program is on the PATH, and says so if it is not.
func Installed(program string) bool {
	_, err := exec.LookPath(program)
	if err != nil {
		fmt.Fprintln(os.Stderr, "leaving out a contender:", err)
	}
	return err == nil
}

// start runs cmd until it prints a line that contains ready, and returns the rest
// of that line.
func start(env *harness.Env, cmd *exec.Cmd, ready string) (s *Server, rest string, err error) {
	congestion.Announce()
	output, err := cmd.StdoutPipe()
	if err != nil {
		return nil, "", err
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return nil, "", err
	}
	env.Cleanup(func() {
		_ = cmd.Process.Kill() // none has anything to save
		_ = cmd.Wait()
	})
	var last string
	for lines := bufio.NewScanner(output); lines.Scan(); {
		last = lines.Text()
		if _, rest, found := strings.Cut(last, ready); found {
			go func() { _, _ = io.Copy(io.Discard, output) }()
			return &Server{pid: cmd.Process.Pid}, rest, congestion.SetInChild(cmd.Process.Pid)
		}
	}
	return nil, "", fmt.Errorf("%s did not start: %s", cmd.Path, last)
}

// freeAddress returns an address for a program that cannot report its own port.
func freeAddress() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

// Redis starts an empty Redis that saves nothing.
func Redis(env *harness.Env) (*Server, error) {
	dir, err := env.TempDir()
	if err != nil {
		return nil, err
	}
	address, err := freeAddress()
	if err != nil {
		return nil, err
	}
	host, port, _ := net.SplitHostPort(address)
	s, _, err := start(env, exec.Command("redis-server", "--bind", host, "--port", port, "--save", "", "--dir", dir), "Ready to accept connections")
	if err != nil {
		return nil, err
	}
	s.Address = address
	return s, nil
}
