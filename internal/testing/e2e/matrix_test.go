package e2e

import (
	"crypto/tls"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/greeter"
	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/rpc"
)

// pythonPeer returns the command that serves obedientGreeter's twin in Python, or runs the scenarios against a server.
func pythonPeer(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	folder := filepath.Join(testenv.Root(), "python")
	cmd := exec.CommandContext(t.Context(), testenv.Python(t), append([]string{filepath.Join(folder, "tests", "scenarios.py")}, args...)...)
	cmd.Env = append(os.Environ(), "PYTHONPATH="+filepath.Join(folder, "src"))
	return cmd
}

// anyAddress returns a URL to listen at. A Unix socket's path must be shorter than those of t.TempDir.
func anyAddress(t *testing.T, scheme string) string {
	if scheme != "unix" {
		return scheme + "://127.0.0.1:0"
	}
	dir, err := os.MkdirTemp("", "matrix") //nolint:usetesting // see above
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return "unix://" + filepath.Join(dir, "socket")
}

// A cell is one transport of the matrix. All but its scheme is empty without TLS.
type cell struct {
	scheme                   string
	server, client           *tls.Config
	serverFiles, clientFiles []string
}

var matrixServers = map[string]func(*testing.T, cell) string{
	"Go": func(t *testing.T, c cell) string { return serveGreeter(t, c.scheme, c.server) },
	"Python": func(t *testing.T, c cell) string {
		return listening(t, pythonPeer(t, append([]string{"serve", anyAddress(t, c.scheme)}, c.serverFiles...)...))
	},
	"TypeScript": func(t *testing.T, c cell) string {
		return listening(t, typescriptPeer(t, append([]string{"serve", anyAddress(t, c.scheme)}, c.serverFiles...)...))
	},
}

var matrixClients = map[string]func(t *testing.T, c cell, url string){
	"Go":              callFromGo,
	"blocking Python": callFrom(pythonPeer, "blocking"),
	"asyncio Python":  callFrom(pythonPeer, "asyncio"),
	"TypeScript":      callFrom(typescriptPeer, "call"),
}

func callFrom(peer func(*testing.T, ...string) *exec.Cmd, role string) func(*testing.T, cell, string) {
	return func(t *testing.T, c cell, url string) {
		out, err := peer(t, append([]string{role, url}, c.clientFiles...)...).CombinedOutput()
		require.NoError(t, err, "%s", out)
		require.Equal(t, "passed\n", string(out))
	}
}

func callFromGo(t *testing.T, c cell, url string) {
	var opts []rpc.ClientOption
	if c.client != nil {
		opts = append(opts, rpc.WithTLS(c.client))
	}
	conn, err := rpc.Dial(url, opts...)
	require.NoError(t, err)
	defer conn.Close()
	client := greeter.NewGreeterClient(conn)
	checkGreeter(t, client)

	// Concurrent calls ask to share a connection, which only the Go server agrees to.
	var callers sync.WaitGroup
	for i := range 64 {
		callers.Go(func() {
			text, err := callEachWay["unary"](t.Context(), client, &greeter.Name{Name: strconv.Itoa(i)})
			assert.NoError(t, err)
			assert.Equal(t, strconv.Itoa(i), text)
		})
	}
	callers.Wait()
}

// Each language's clients make calls of all four types to each language's server, with metadata, errors, deadlines,
// cancellation and cursors.
func TestMatrixOfGoPythonAndTypeScript(t *testing.T) {
	cert := testcert.New(t, "server")
	certFile, keyFile := cert.Write(t, t.TempDir())
	secure := cell{"tls", cert.Server(), cert.Client(), []string{certFile, keyFile}, []string{certFile}}
	for _, c := range []cell{{scheme: "tcp"}, secure, {scheme: "unix"}} {
		for serverName, serve := range matrixServers {
			t.Run(serverName+" serves "+c.scheme, func(t *testing.T) {
				t.Parallel()
				url := serve(t, c)
				for clientName, call := range matrixClients { // in turn, as each counts the server's handlers
					t.Run("to "+clientName, func(t *testing.T) { call(t, c, url) })
				}
			})
		}
	}
}
