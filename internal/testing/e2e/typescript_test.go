package e2e

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/json"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pion/ice/v4"
	"github.com/pion/webrtc/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/contrib/quicrpc"
	"github.com/tensorbop/tensorbop/contrib/rtcrpc"
	"github.com/tensorbop/tensorbop/internal/testing/greeter"
	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

// typescriptPeer returns the command that serves obedientGreeter's twin in Node, or runs the scenarios against a server.
func typescriptPeer(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	script := filepath.Join(testenv.TypeScript(t), "build", "test", "harness", "peer.js")
	return exec.CommandContext(t.Context(), testenv.Program(t, "node"), append([]string{script}, args...)...)
}

func newGreeterServer(t *testing.T) *rpc.Server {
	server := rpc.NewServer()
	greeter.RegisterGreeterServer(server, new(obedientGreeter))
	t.Cleanup(func() { _ = server.Close() })
	return server
}

// serveGreeter serves in Go on any of the built-in schemes, and returns the URL.
func serveGreeter(t *testing.T, scheme string, config *tls.Config, origins ...string) string {
	server := newGreeterServer(t)
	if scheme == "tcp" || scheme == "tls" || scheme == "unix" {
		listener, err := rpc.Listen(anyAddress(t, scheme), config)
		require.NoError(t, err)
		go func() { _ = server.Serve(listener) }()
		return listener.URL()
	}
	listener, err := httprpc.Listen(strings.Replace(scheme, "ws", "http", 1)+"://127.0.0.1:0", config)
	require.NoError(t, err)
	web := httprpc.NewServer(server, httprpc.WithOrigins(origins...), httprpc.WithUpgrade(wsrpc.NewHandler(server, wsrpc.WithOrigins(origins...))))
	t.Cleanup(func() { _ = web.Close() })
	go func() { _ = web.Serve(listener) }()
	return scheme + "://" + listener.Addr().String()
}

func isSecure(scheme string) bool { return scheme == "tls" || scheme == "https" || scheme == "wss" }

func TestTypeScriptCallsGo(t *testing.T) {
	cert := testcert.New(t, "server")
	certFile, _ := cert.Write(t, t.TempDir())
	for _, scheme := range []string{"tcp", "tls", "http", "ws", "wss"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			var config *tls.Config
			var files []string
			if isSecure(scheme) {
				config, files = cert.Server(), []string{certFile}
			}
			out, err := typescriptPeer(t, append([]string{"call", serveGreeter(t, scheme, config)}, files...)...).CombinedOutput()
			require.NoError(t, err, "%s", out)
			require.Equal(t, "passed\n", string(out))
		})
	}
}

// callEachWay makes a call of each type with one name, and returns the texts of the responses, joined.
var callEachWay = map[string]func(context.Context, *greeter.GreeterClient, *greeter.Name, ...rpc.CallOption) (string, error){
	"unary": func(ctx context.Context, c *greeter.GreeterClient, name *greeter.Name, opts ...rpc.CallOption) (string, error) {
		reply, err := c.SayHello(ctx, name, opts...)
		if err != nil {
			return "", err
		}
		return strings.TrimPrefix(reply.Text, "Hello, "), nil
	},
	"server stream": func(ctx context.Context, c *greeter.GreeterClient, name *greeter.Name, opts ...rpc.CallOption) (string, error) {
		stream, err := c.Spell(ctx, name, opts...)
		if err != nil {
			return "", err
		}
		return joinGreetings(stream.All())
	},
	"client stream": func(ctx context.Context, c *greeter.GreeterClient, name *greeter.Name, opts ...rpc.CallOption) (string, error) {
		stream, err := c.GreetAll(ctx, opts...)
		if err != nil {
			return "", err
		}
		_ = stream.Send(name) // its failure shows in the response
		reply, err := stream.CloseAndReceive()
		if err != nil {
			return "", err
		}
		return reply.Text, nil
	},
	"duplex": func(ctx context.Context, c *greeter.GreeterClient, name *greeter.Name, opts ...rpc.CallOption) (string, error) {
		stream, err := c.Chat(ctx, opts...)
		if err != nil {
			return "", err
		}
		_, _ = stream.Send(name), stream.CloseSend()
		return joinGreetings(stream.All())
	},
}

func joinGreetings(all func(func(*greeter.Greeting, error) bool)) (text string, err error) {
	var b strings.Builder
	for greeting, err := range all {
		if err != nil {
			return "", err
		}
		b.WriteString(greeting.Text)
	}
	return b.String(), nil
}

func TestTypeScriptServesGo(t *testing.T) {
	cert := testcert.New(t, "server")
	certFile, keyFile := cert.Write(t, t.TempDir())
	for _, scheme := range []string{"tcp", "tls", "http", "h2c", "https", "ws", "wss"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			args := []string{"serve", strings.Replace(scheme, "h2c", "http", 1) + "://127.0.0.1:0"}
			var opts []rpc.ClientOption
			if isSecure(scheme) {
				args, opts = append(args, certFile, keyFile), append(opts, rpc.WithTLS(cert.Client()))
			}
			_, address, _ := strings.Cut(listening(t, typescriptPeer(t, args...)), "://")
			conn, err := rpc.Dial(scheme+"://"+address, opts...)
			require.NoError(t, err)
			defer conn.Close()
			checkGreeter(t, greeter.NewGreeterClient(conn))
		})
	}
}

func checkGreeter(t *testing.T, client *greeter.GreeterClient) {
	running := func(want string) bool {
		return assert.Eventually(t, func() bool {
			reply, err := client.SayHello(t.Context(), &greeter.Name{Name: "running"})
			return err == nil && reply.Text == want
		}, 30*time.Second, 10*time.Millisecond)
	}
	for kind, call := range callEachWay {
		var trailer rpc.Metadata
		md, name := rpc.Metadata{"echo": "plain", "echo Ü": " a&b=\r\n+"}, strings.Repeat("Ada", 1<<19)
		if kind == "server stream" {
			name = "Ada"
		}
		text, err := call(t.Context(), client, &greeter.Name{Name: name}, rpc.WithMetadata(md), rpc.WithTrailer(&trailer))
		require.NoError(t, err, kind)
		require.True(t, assert.ObjectsAreEqual(name, text), kind)
		require.Subset(t, trailer, md, kind)

		_, err = call(t.Context(), client, &greeter.Name{Name: "!"})
		require.ErrorIs(t, err, errLoud, kind)
		require.Equal(t, rpc.Aborted, rpc.CodeOf(err), kind)

		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		_, err = call(ctx, client, &greeter.Name{Name: "~"})
		cancel()
		require.Equal(t, rpc.DeadlineExceeded, rpc.CodeOf(err), kind)
		running("0")

		ctx, cancel = context.WithCancel(t.Context())
		go func() {
			defer cancel()
			running("1")
		}()
		_, err = call(ctx, client, &greeter.Name{Name: "~"})
		require.Equal(t, rpc.Cancelled, rpc.CodeOf(err), kind)
		running("0")
	}
	text, err := callEachWay["server stream"](t.Context(), client, &greeter.Name{Name: "abcd"}, rpc.WithCursor(2))
	require.NoError(t, err)
	require.Equal(t, "cd", text)
}

// The page also passes the limit "Responses that wait unread in a browser without `WebSocketStream`".
func TestTypeScriptInChromium(t *testing.T) {
	chromium, folder := testenv.Program(t, "chromium"), testenv.TypeScript(t)
	mux := http.NewServeMux()
	site := httptest.NewServer(mux)
	defer site.Close()

	cert := testcert.New(t, "server") // serverCertificateHashes takes only one of ECDSA that lasts under two weeks
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	defer socket.Close()
	quic := quicrpc.NewServer(newGreeterServer(t), cert.Server(), quicrpc.WithOrigins(site.URL))
	defer quic.Close()
	go func() { _ = quic.Serve(socket) }()

	var settings webrtc.SettingEngine
	settings.SetIncludeLoopbackCandidate(true)
	settings.SetIPFilter(net.IP.IsLoopback)
	settings.SetNetworkTypes([]webrtc.NetworkType{webrtc.NetworkTypeUDP4})
	settings.SetICEMulticastDNSMode(ice.MulticastDNSModeDisabled)
	rtc := rtcrpc.NewHandler(newGreeterServer(t), rtcrpc.Config{API: webrtc.NewAPI(webrtc.WithSettingEngine(settings)), Origins: []string{site.URL}})
	defer rtc.Close()
	signalling := httptest.NewServer(rtc)
	defer signalling.Close()

	node := typescriptPeer(t, "serve", "http://127.0.0.1:0")
	node.Env = append(os.Environ(), "ORIGIN="+site.URL)
	task := map[string]any{
		"http": serveGreeter(t, "http", nil, site.URL), "rtc": signalling.URL, "node": listening(t, node),
		"quic": "https://" + socket.LocalAddr().String(), "hash": sha256.Sum256(cert.Leaf.Raw),
	}
	reports := make(chan map[string]string, 1)
	mux.Handle("/", http.FileServer(http.Dir(folder)))
	mux.HandleFunc("/task", func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(task) })
	mux.HandleFunc("/results", func(_ http.ResponseWriter, r *http.Request) {
		var results map[string]string
		assert.NoError(t, json.NewDecoder(r.Body).Decode(&results))
		reports <- results
	})
	log := browse(t, chromium, site.URL+"/test/harness/page.html",
		"--allow-loopback-in-peer-connection", "--disable-features=WebRtcHideLocalIpsWithMdns")
	select {
	case results := <-reports:
		require.Equal(t, map[string]string{
			"fetch": "passed", "websocket": "passed", "plain websocket": "passed", "webtransport": "passed", "webrtc": "passed", "node": "passed",
		}, results)
	case <-time.After(3 * time.Minute):
		text, _ := os.ReadFile(log)
		t.Fatalf("the page reported nothing:\n%s", text)
	}
}

func TestTypeScriptTarballRunsItsExample(t *testing.T) {
	npm, project := testenv.Program(t, "npm"), t.TempDir()
	// The package has been built, and other tests are reading it.
	tarball := output(t, npm, "pack", "--silent", "--ignore-scripts", "--pack-destination", project, testenv.TypeScript(t))
	output(t, npm, "install", "--offline", "--no-audit", "--no-fund", "--prefix", project, filepath.Join(project, strings.TrimSpace(tarball)))
	example := filepath.Join(project, "node_modules", "tensorbop", "dist", "examples", "main.js")
	require.Equal(t, "0 3 0.5\n1 5 0.5\n", output(t, testenv.Program(t, "node"), example))
}
