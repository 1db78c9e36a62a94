//go:build unix

package main

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// A serveProcess is "serve" in a process of its own, which can take signals.
type serveProcess struct {
	*exec.Cmd
	t       *testing.T
	urls    []string
	logFile string
}

func startServe(t *testing.T, stdin io.Reader, schemes []string, args ...string) *serveProcess {
	t.Helper()
	for _, scheme := range schemes {
		url := scheme + "://127.0.0.1:0"
		if scheme == "unix" {
			url = socketURL(t)
		}
		args = append(args, "--listen", url)
	}
	p := &serveProcess{Cmd: exec.Command(os.Args[0], append([]string{"serve"}, args...)...), t: t, logFile: filepath.Join(t.TempDir(), "log")}
	log, err := os.Create(p.logFile)
	require.NoError(t, err)
	defer log.Close()
	p.Stdin, p.Stderr = stdin, log
	stdout, err := p.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, p.Start())
	t.Cleanup(func() { _, _ = p.Process.Kill(), p.Wait() })
	lines := bufio.NewScanner(stdout)
	for range schemes {
		require.True(t, lines.Scan(), p.log())
		p.urls = append(p.urls, strings.TrimPrefix(lines.Text(), "listening on "))
	}
	return p
}

var everyScheme = []string{"http", "tcp", "tls", "unix", "https", "h2c", "ws", "wss"}

func (p *serveProcess) log() string {
	content, _ := os.ReadFile(p.logFile)
	return string(content)
}

// hangUp sends SIGHUP, and returns the log from then until the reload has ended.
func (p *serveProcess) hangUp() string {
	p.t.Helper()
	before := len(p.log())
	require.NoError(p.t, p.Process.Signal(syscall.SIGHUP))
	require.Eventually(p.t, func() bool { return strings.Contains(p.log()[before:], "reload") }, time.Minute, 5*time.Millisecond)
	return p.log()[before:]
}

// connect returns a client that tries each call once. It uses config only if the URL has TLS.
func connect(t *testing.T, url string, config *tls.Config, opts ...rpc.ClientOption) *rpc.Client {
	if usesTLS(url) {
		opts = append(opts, rpc.WithTLS(config))
	}
	client, err := rpc.Dial(url, append(opts, rpc.WithBackoff(rpc.Backoff{Attempts: 1}))...)
	require.NoError(t, err)
	t.Cleanup(func() { client.Close() })
	return client
}

func callRaw(ctx context.Context, client *rpc.Client, service, method string, request rpc.Raw) error {
	id := methodid.Of("/" + service + "/" + method)
	_, err := rpc.NewUnaryMethod[rpc.Raw, rpc.Raw](service, method, id, "", "").Call(ctx, client, &request)
	return err
}

// A credentialSet is one generation of all that a server and its client need.
type credentialSet struct {
	server, client testcert.Cert
	token          string
}

func newCredentialSet(t *testing.T, token string) credentialSet {
	return credentialSet{testcert.New(t, "server"), testcert.New(t, "client"), token}
}

// install writes the set's files into dir, and returns the flags of serve that name them.
func (c credentialSet) install(t *testing.T, dir string) []string {
	cert, key := c.server.Write(t, dir)
	authority, _ := c.client.Write(t, t.TempDir())
	ca, tokens := filepath.Join(dir, "ca.pem"), filepath.Join(dir, "tokens")
	require.NoError(t, os.Rename(authority, ca))
	require.NoError(t, os.WriteFile(tokens, []byte(c.token), 0o600))
	return []string{"--tls-cert", cert, "--tls-key", key, "--tls-client-ca", ca, "--token-file", tokens}
}

func (c credentialSet) connect(t *testing.T, url string) *tensorrpc.Client {
	config := c.server.Client()
	config.Certificates = []tls.Certificate{c.client.Certificate}
	return tensorrpc.NewClient(connect(t, url, config, rpc.WithToken(c.token)))
}

func (c credentialSet) list(t *testing.T, url string) error {
	_, err := c.connect(t, url).List(t.Context())
	return err
}

func TestHangupRenewsCredentialsOnEveryTransport(t *testing.T) {
	t.Parallel()
	dir, old, renewed := t.TempDir(), newCredentialSet(t, "old"), newCredentialSet(t, "new")
	p := startServe(t, nil, everyScheme, append(old.install(t, dir), smallModel(t))...)
	var connected []*tensorrpc.Client
	for _, url := range p.urls {
		client := old.connect(t, url)
		_, err := client.List(t.Context())
		require.NoError(t, err, url)
		connected = append(connected, client)
	}

	renewed.install(t, dir)
	require.NotContains(t, p.hangUp(), "ERROR")
	for i, url := range p.urls {
		require.NoError(t, renewed.list(t, url), url)
		require.Equal(t, rpc.Unauthenticated, rpc.CodeOf(credentialSet{renewed.server, renewed.client, old.token}.list(t, url)), url)
		_, err := connected[i].List(t.Context())
		require.Error(t, err, "%s: the old token, on an open connection", url)
		if usesTLS(url) {
			require.Error(t, credentialSet{renewed.server, old.client, renewed.token}.list(t, url), url)
		}
		if schemeOf(url) == "https" {
			config := renewed.server.Client()
			config.Certificates, config.NextProtos = []tls.Certificate{renewed.client.Certificate}, []string{"h2"}
			conn, err := tls.Dial("tcp", strings.TrimPrefix(url, "https://"), config)
			require.NoError(t, err)
			require.Equal(t, "h2", conn.ConnectionState().NegotiatedProtocol)
			conn.Close()
		}
	}
}

func TestHangupEndsTheResumptionOfTLSSessions(t *testing.T) {
	t.Parallel()
	dir, old, renewed := t.TempDir(), testcert.New(t, "old"), testcert.New(t, "new")
	cert, key := old.Write(t, dir)
	p := startServe(t, nil, []string{"https"}, smallModel(t), "--tls-cert", cert, "--tls-key", key)
	config := old.Client()
	config.RootCAs.AddCert(renewed.Leaf)
	config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	handshake := func() *tls.ConnectionState {
		response, err := (&http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}).Get(p.urls[0])
		require.NoError(t, err)
		response.Body.Close()
		return response.TLS
	}
	handshake()
	require.True(t, handshake().DidResume)
	renewed.Write(t, dir)
	p.hangUp()
	require.Equal(t, "new", handshake().PeerCertificates[0].Subject.CommonName)
}

func TestHangupWithABadFileKeepsAllOfTheOldState(t *testing.T) {
	t.Parallel()
	dir, old, renewed := t.TempDir(), newCredentialSet(t, "old"), newCredentialSet(t, "new")
	model := filepath.Join(dir, "model.txt")
	publish := func(path, content string) { require.NoError(t, os.Rename(textFile(t, "new", content), path)) }
	publish(model, "cat 1 2\n")
	p := startServe(t, nil, []string{"tls", "wss"}, append(old.install(t, dir), model)...)
	requireRows := func(c credentialSet, rows int64) {
		for _, url := range p.urls {
			listing, err := c.connect(t, url).List(t.Context())
			require.NoError(t, err)
			require.Equal(t, rows, listing.Tensors[0].Shape[0])
		}
	}
	for _, bad := range []string{"cert.pem", "key.pem", "ca.pem", "tokens", "model.txt", ""} {
		renewed.install(t, dir)
		publish(model, "cat 1 2\ndog 3 4\n")
		if bad == "" {
			p.hangUp()
			requireRows(renewed, 2)
			continue
		}
		publish(filepath.Join(dir, bad), "\x00")
		require.Regexp(t, "level=ERROR.*"+bad, p.hangUp())
		requireRows(old, 1)
	}
}

func TestHangupKeepsATokenFromAPipeAndFindsNewFilesInThePushFolder(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	p := startServe(t, strings.NewReader("piped\n"), []string{"tcp"}, "--push-dir", dir, "--token-file", "/dev/stdin")
	require.NoError(t, os.Rename(smallModel(t), filepath.Join(dir, "model.safetensors")))
	require.NotContains(t, p.hangUp(), "ERROR")
	require.Contains(t, succeed(t, "ls", p.urls[0], "--token-file", textFile(t, "t", "piped")), "embed")
	require.Contains(t, fail(t, exitFailure, "ls", p.urls[0]), "UNAUTHENTICATED")
}

// probe returns the status and the body of a GET at a web listener.
func probe(t *testing.T, url, path string, config *tls.Config) string {
	t.Helper()
	_, address, _ := strings.Cut(url, "://")
	scheme := map[bool]string{false: "http://", true: "https://"}[usesTLS(url)]
	response, err := (&http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}).Get(scheme + address + path)
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return strconv.Itoa(response.StatusCode) + " " + string(body)
}

func TestProbesNeedNoTokenAndLogNothing(t *testing.T) {
	t.Parallel()
	certificate, model := testcert.New(t, "server"), smallModel(t)
	cert, key := certificate.Write(t, t.TempDir())
	p := startServe(t, nil, everyScheme, model, "-v", "--tls-cert", cert, "--tls-key", key, "--token-file", textFile(t, "t", "secret"))
	requireReady := func(code rpc.Code, readyz string) {
		t.Helper()
		for _, url := range p.urls {
			err := callRaw(t.Context(), connect(t, url, certificate.Client()), "Health", "Check", nil)
			require.Equal(t, code, rpc.CodeOf(err), "%s: %v", url, err)
			if scheme := schemeOf(url); scheme != "tcp" && scheme != "tls" && scheme != "unix" {
				require.Equal(t, "200 ok\n", probe(t, url, "/healthz", certificate.Client()))
				require.Regexp(t, readyz, probe(t, url, "/readyz", certificate.Client()))
			}
		}
	}
	for _, url := range p.urls {
		for _, reset := range []bool{false, true} { // HAProxy and the kubelet end their connections with a reset
			network, address, _ := strings.Cut(url, "://")
			conn, err := net.Dial(map[bool]string{false: "tcp", true: "unix"}[network == "unix"], address)
			require.NoError(t, err)
			if tcp, ok := conn.(*net.TCPConn); ok && reset {
				require.NoError(t, tcp.SetLinger(0))
			}
			conn.Close()
		}
	}
	requireReady(rpc.OK, "^200 ok")
	require.Equal(t, "{}\n", succeed(t, "call", p.urls[1], "Health/Check"))

	require.NoError(t, os.Chtimes(model, time.Time{}, time.Unix(1e9, 0))) // as a write in place does
	requireReady(rpc.Unavailable, "^503 not ready: .*overwritten in place")
	require.NotContains(t, probe(t, p.urls[0], "/readyz", nil), "model")
	require.Contains(t, fail(t, exitFailure, "call", p.urls[1], "Health/Check"), "not ready")
	p.hangUp()
	requireReady(rpc.OK, "^200 ok")

	require.NoError(t, p.Process.Signal(syscall.SIGTERM))
	require.NoError(t, p.Wait())
	require.Regexp(t, `^[^\n]*msg=reloaded\n$`, p.log())
}

func TestADrainingServerIsAliveButNotReady(t *testing.T) {
	t.Parallel()
	p := startServe(t, nil, []string{"http", "tcp"}, smallModel(t), "--grace", "5m")
	stream, err := tensorrpc.NewClient(connect(t, p.urls[1], nil)).GatherStream(t.Context())
	require.NoError(t, err)
	require.NoError(t, stream.Send(tensorrpc.Query{Tensor: "embed", Rows: []int64{0}}))
	_, err = stream.Receive()
	require.NoError(t, err)

	require.NoError(t, p.Process.Signal(syscall.SIGTERM))
	for deadline := time.Now().Add(time.Minute); probe(t, p.urls[0], "/readyz", nil) == "200 ok\n"; {
		require.True(t, time.Now().Before(deadline))
	}
	require.Regexp(t, "^503 .*shutting down", probe(t, p.urls[0], "/readyz", nil))
	require.Equal(t, "200 ok\n", probe(t, p.urls[0], "/healthz", nil))
	for _, url := range p.urls {
		require.Equal(t, rpc.Unavailable, rpc.CodeOf(callRaw(t.Context(), connect(t, url, nil), "Health", "Check", nil)))
	}
	require.NoError(t, stream.CloseSend())
	require.NoError(t, p.Wait())
	require.Empty(t, p.log())
}

func TestLargeRequestsWithoutATokenAreNotHeld(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it reads the server's peak memory from /proc")
	}
	t.Parallel()
	certificate := testcert.New(t, "server")
	cert, key := certificate.Write(t, t.TempDir())
	p := startServe(t, nil, everyScheme, smallModel(t), "--tls-cert", cert, "--tls-key", key, "--token-file", textFile(t, "t", "secret"))
	peak := func() int {
		status, err := os.ReadFile("/proc/" + strconv.Itoa(p.Process.Pid) + "/status")
		require.NoError(t, err)
		_, rest, _ := bytes.Cut(status, []byte("VmHWM:"))
		kib, err := strconv.Atoi(string(bytes.Fields(rest)[0]))
		require.NoError(t, err)
		return kib << 10
	}
	request := make(rpc.Raw, 60<<20)
	for _, url := range p.urls {
		before, client := peak(), connect(t, url, certificate.Client())
		var calls sync.WaitGroup
		calls.Go(func() {
			err := callRaw(t.Context(), client, "TensorStore", "Gather", request)
			assert.Equal(t, rpc.Unauthenticated, rpc.CodeOf(err), "%s: %v", url, err)
		})
		calls.Go(func() { // the one method that needs no token
			err := callRaw(t.Context(), client, "Health", "Check", request)
			assert.Equal(t, rpc.ResourceExhausted, rpc.CodeOf(err), "%s: %v", url, err)
		})
		calls.Wait()
		assert.Less(t, peak()-before, len(request)/2, url)
	}
}

func TestServingAFileOfRecordsWarns(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "records.tbop")
	w, err := store.CreateRecords(path, new(rpcmsg.RpcError), store.NoKeys)
	require.NoError(t, err)
	require.NoError(t, w.Commit())
	p := startServe(t, nil, []string{"tcp"}, path, "--push-dir", t.TempDir())
	require.Contains(t, p.log(), "warning: "+path+" holds records of bebop.RpcError, and only tensors are served")
	require.Contains(t, invoke(t, "", "push", path, p.urls[0]).stderr, "not served: records.tbop holds records")
}
