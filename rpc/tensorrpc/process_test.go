package tensorrpc_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
)

const childVariable = "TENSORRPC_TEST_SERVER"

func TestMain(m *testing.M) {
	if os.Getenv(childVariable) == "" {
		goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.loop")) // which fuzzing starts
	} else if err := serveUntilEOF(os.Args[1], os.Args[2:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func serveUntilEOF(url string, paths []string) error {
	service, server := tensorrpc.NewService(), rpc.NewServer()
	if err := service.Load(paths...); err != nil {
		return err
	}
	service.Register(server)
	l, err := rpc.Listen(url, nil)
	if err != nil {
		return err
	}
	go server.Serve(l) //nolint:errcheck // it ends with the process
	fmt.Println(l.URL())
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

// spawn serves files from another process, and returns its URL and what kills it.
func spawn(t *testing.T, url string, paths ...string) (string, func()) {
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.Command(self, append([]string{url}, paths...)...)
	cmd.Env, cmd.Stderr = append(os.Environ(), childVariable+"=1"), os.Stderr
	_, err = cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	if err := cmd.Start(); err != nil {
		t.Skipf("cannot run the test binary again: %v", err) // under an emulator
	}
	kill := sync.OnceFunc(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	t.Cleanup(kill)
	line, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	return strings.TrimSpace(line), kill
}

// A proxy relays TCP to a server of the test's, and can meddle with the bytes.
type proxy struct {
	url  string
	down atomic.Int64 // the bytes that the server has sent, over all connections
}

// A meddler sees the bytes b at offset at of one direction of connection number
// conn. It may change them, and returns false to cut the connection before them.
type meddler func(conn int, at int64, b []byte) bool

func newProxy(t *testing.T, target string, up, down meddler) *proxy {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	p := &proxy{url: "tcp://" + l.Addr().String()}
	t.Cleanup(func() { l.Close() })
	go func() {
		for n := 0; ; n++ {
			client, err := l.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", strings.TrimPrefix(target, "tcp://"))
			if err != nil {
				client.Close()
				continue
			}
			go relay(server, client, n, up, new(atomic.Int64))
			go relay(client, server, n, down, &p.down)
		}
	}()
	return p
}

func relay(to, from net.Conn, conn int, meddle meddler, count *atomic.Int64) {
	defer to.Close()
	defer from.Close()
	b := make([]byte, 32<<10)
	for at := int64(0); ; {
		n, err := from.Read(b)
		if err != nil || meddle != nil && !meddle(conn, at, b[:n]) {
			return
		}
		count.Add(int64(n))
		if _, err := to.Write(b[:n]); err != nil {
			return
		}
		at += int64(n)
	}
}

// flip flips a bit of the byte at offset, in each of the first conns connections.
func flip(offset int64, conns int) meddler {
	return func(conn int, at int64, b []byte) bool {
		if conn < conns && offset >= at && offset < at+int64(len(b)) {
			b[offset-at] ^= 1
		}
		return true
	}
}

// cutAfter cuts each connection at about this many bytes.
func cutAfter(bytes int64) meddler {
	return func(_ int, at int64, _ []byte) bool { return at < bytes }
}

// midway returns an option that calls f once, when the first shard has come.
func midway(f func()) tensorrpc.Option {
	once := sync.OnceFunc(f)
	return tensorrpc.WithProgress(func(done, _ int64) {
		if done > 0 {
			once()
		}
	})
}
