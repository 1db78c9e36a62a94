package servers

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

// commandVariable names a built command to measure in place of this checkout's.
const commandVariable = "TENSORBOP_BENCH_COMMAND"

// Tensorbop starts "tensorbop serve" on a file, with default options, and over TLS
// if given a certificate.
func Tensorbop(env *harness.Env, path string, cert *Certificate) (*Server, error) {
	command, err := Command(env)
	if err != nil {
		return nil, err
	}
	if cert == nil {
		return Serve(env, command, path)
	}
	return serve(env, exec.Command(command, "serve", path, "--listen", "tls://127.0.0.1:0", "--tls-cert", cert.File, "--tls-key", cert.KeyFile))
}

// Serve starts "serve" of a built command over TCP.
func Serve(env *harness.Env, command string, args ...string) (*Server, error) {
	return serve(env, exec.Command(command, append([]string{"serve", "--listen", "tcp://127.0.0.1:0"}, args...)...))
}

func serve(env *harness.Env, cmd *exec.Cmd) (*Server, error) {
	s, url, err := start(env, cmd, "listening on ")
	if err != nil {
		return nil, err
	}
	s.Address = url
	return s, nil
}

// Command returns the path of the tensorbop command, which it builds if need be.
func Command(env *harness.Env) (string, error) {
	if command := os.Getenv(commandVariable); command != "" {
		return command, nil
	}
	dir, err := env.TempDir()
	if err != nil {
		return "", err
	}
	if output, err := exec.Command("go", "build", "-C", "..", "-o", dir, "./cmd/tensorbop").CombinedOutput(); err != nil {
		return "", fmt.Errorf("building the command (run the benchmark in its own folder, or set %s): %w: %s", commandVariable, err, output)
	}
	return filepath.Join(dir, "tensorbop"), nil
}
