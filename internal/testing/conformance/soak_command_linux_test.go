package conformance_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
)

// lastingToken is in every version of the token file. The workers call with it.
const lastingToken = "lasting"

// A command is a process of "tensorbop serve" that listens on every scheme, and whose
// certificate and tokens are replaced under its callers.
type command struct {
	process *os.Process
	dir     string
	urls    map[string]string // by scheme
	certs   []testcert.Cert   // used in turn
	version int               // of the credentials in use
}

func startCommand(t *testing.T, table string) *command {
	dir, err := os.MkdirTemp("", "soak") // t.TempDir is too long for a socket's name
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	c := &command{dir: dir, urls: map[string]string{}}
	for i := range 3 {
		c.certs = append(c.certs, testcert.New(t, fmt.Sprint("server ", i)))
	}
	c.writeCredentials(t, 0)
	build := exec.Command(testenv.Program(t, "go"), "build", "-buildvcs=false", "-o", c.path("tensorbop"), "./cmd/tensorbop")
	build.Dir = testenv.Root()
	out, err := build.CombinedOutput()
	require.NoError(t, err, "%s", out)

	schemes := []string{"unix", "tcp", "tls", "http", "https", "h2c", "ws", "wss"}
	args := []string{"serve", table, "--token-file", c.path("tokens"), "--tls-cert", c.path("cert.pem"), "--tls-key", c.path("key.pem")}
	args = append(args, "--listen", "unix://"+c.path("socket"))
	for _, scheme := range schemes[1:] {
		args = append(args, "--listen", scheme+"://127.0.0.1:0")
	}
	cmd := exec.Command(c.path("tensorbop"), args...)
	log, err := os.Create(c.path("log"))
	require.NoError(t, err)
	defer log.Close()
	cmd.Stderr, cmd.SysProcAttr = log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	c.process = cmd.Process
	t.Cleanup(func() {
		_ = c.process.Signal(syscall.SIGTERM)
		err := cmd.Wait()
		logged, _ := os.ReadFile(c.path("log"))
		assert.NoError(t, err, "%s", logged[max(len(logged)-4096, 0):])
		assert.False(t, strings.Contains(string(logged), "panic"), "the command logged a panic")
	})
	lines := bufio.NewScanner(stdout)
	for _, scheme := range schemes {
		require.True(t, lines.Scan(), "the command did not start")
		c.urls[scheme] = strings.TrimPrefix(lines.Text(), "listening on ")
	}
	return c
}

func (c *command) path(name string) string { return filepath.Join(c.dir, name) }

func (c *command) writeCredentials(t *testing.T, version int) {
	c.certs[version%len(c.certs)].Write(t, c.dir)
	require.NoError(t, os.WriteFile(c.path("tokens"), fmt.Appendf(nil, "%s\ntoken-%d\n", lastingToken, version), 0o600))
}

// options returns those of a client that has this token and trusts these certificates.
func (c *command) options(scheme, token string, certs ...testcert.Cert) []rpc.ClientOption {
	opts := []rpc.ClientOption{rpc.WithToken(token)}
	if scheme == "tls" || scheme == "https" || scheme == "wss" {
		roots := x509.NewCertPool()
		for _, cert := range certs {
			roots.AddCert(cert.Leaf)
		}
		opts = append(opts, rpc.WithTLS(&tls.Config{RootCAs: roots}))
	}
	return opts
}

// reload replaces the certificate and a token, and checks that every listener has the new
// ones and refuses the old token. With spoil it replaces them by a bad key, which must
// change nothing.
func (c *command) reload(t *testing.T, spoil bool) {
	c.writeCredentials(t, c.version+1)
	refused := c.version
	if spoil {
		require.NoError(t, os.WriteFile(c.path("key.pem"), []byte("no key"), 0o600))
		refused++
	} else {
		c.version++
	}
	failures := c.failedReloads()
	require.NoError(t, c.process.Signal(syscall.SIGHUP))
	require.Eventually(t, func() bool {
		return spoil && c.failedReloads() > failures || !spoil && c.list("unix", c.version) == nil
	}, soakWaitLimit, 10*time.Millisecond, "SIGHUP had no effect")
	for scheme := range c.urls {
		assert.NoError(t, c.list(scheme, c.version), "the credentials in use, over %s", scheme)
		assert.Equal(t, rpc.Unauthenticated, rpc.CodeOf(c.list(scheme, refused)), "another token, over %s", scheme)
	}
}

func (c *command) failedReloads() int {
	logged, _ := os.ReadFile(c.path("log"))
	return strings.Count(string(logged), "key.pem")
}

// list makes a call with one version's token, on a new client that trusts only the certificate in use.
func (c *command) list(scheme string, token int) error {
	client, err := rpc.Dial(c.urls[scheme], c.options(scheme, fmt.Sprint("token-", token), c.certs[c.version%len(c.certs)])...)
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, stop := context.WithTimeout(context.Background(), soakWaitLimit)
	defer stop()
	_, err = tensorrpc.NewClient(client).List(ctx)
	return err
}
