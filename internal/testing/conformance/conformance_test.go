package conformance_test

import (
	"context"
	"crypto/tls"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/compress"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

type starter = func(*testing.T, *rpc.Server) (string, []rpc.ClientOption)

func secure(t *testing.T, scheme string) (*tls.Config, []rpc.ClientOption) {
	if scheme != "tls" && scheme != "https" && scheme != "wss" {
		return nil, nil
	}
	cert := testcert.New(t, "server")
	return cert.Server(), []rpc.ClientOption{rpc.WithTLS(cert.Client())}
}

func socket(scheme string, opts ...rpc.ClientOption) starter {
	return func(t *testing.T, server *rpc.Server) (string, []rpc.ClientOption) {
		address := "127.0.0.1:0"
		if scheme == "unix" {
			dir, err := os.MkdirTemp("", "rpc") // t.TempDir is too long for a socket's name
			require.NoError(t, err)
			t.Cleanup(func() { _ = os.RemoveAll(dir) })
			address = filepath.Join(dir, "socket")
		}
		config, trust := secure(t, scheme)
		listener, err := rpc.Listen(scheme+"://"+address, config)
		require.NoError(t, err)
		go func() { _ = server.Serve(listener) }()
		return listener.URL(), append(trust, opts...)
	}
}

// web serves both HTTP and WebSocket, below a prefix. Each call but a duplex one
// must come with the given version of HTTP.
func web(scheme string, version int) starter {
	return func(t *testing.T, server *rpc.Server) (string, []rpc.ClientOption) {
		config, trust := secure(t, scheme)
		if config != nil && version == 1 {
			config.NextProtos = []string{"http/1.1"}
		}
		front := httprpc.NewServer(server, httprpc.WithUpgrade(wsrpc.NewHandler(server)))
		handler := http.StripPrefix("/api", front.Handler)
		front.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.ProtoMajor != version && !strings.HasSuffix(r.URL.Path, "/Duplex") {
				t.Errorf("%s came over %s", r.URL.Path, r.Proto)
			}
			handler.ServeHTTP(w, r)
		})
		return conformance.ServeHTTP(t, front, scheme, config) + "/api/", trust
	}
}

var transports = map[string]conformance.Transport{
	"tcp":         {Peer: "tcp", Start: socket("tcp", rpc.WithoutMultiplexing())},
	"multiplexed": {Peer: "tcp", Start: socket("tcp"), Multiplex: true},
	"tls":         {Peer: "tls", Start: socket("tls")},
	"unix":        {Peer: "unix", Start: socket("unix")},
	"http1":       {Peer: "http", Start: web("http", 1)},
	"https1":      {Peer: "https", Start: web("https", 1), NoDuplex: true},
	"http2":       {Peer: "https", Start: web("https", 2)},
	"h2c":         {Peer: "http", Start: web("h2c", 2)},
	"ws":          {Peer: "ws", Start: web("ws", 1)},
	"wss":         {Peer: "wss", Start: web("wss", 1)},
}

func TestTransports(t *testing.T) {
	for name, transport := range transports {
		t.Run(name, func(t *testing.T) { conformance.Run(t, transport) })
	}
}

func TestAThousandWebStreams(t *testing.T) {
	if testing.Short() {
		t.Skip("opens thousands of sockets")
	}
	inUse := func() uint64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return m.HeapAlloc + m.StackInuse
	}
	for _, name := range []string{"http1", "h2c", "ws"} {
		t.Run(name, func(t *testing.T) {
			url, _ := transports[name].Start(t, conformance.NewServer(func(ctx context.Context, s *conformance.Stream) error {
				err := conformance.Echo(ctx, s)
				<-ctx.Done()
				return err
			}))
			client, err := rpc.Dial(url)
			require.NoError(t, err)
			defer client.Close()
			const streams = 1000
			before := inUse()
			for range streams {
				stream, err := conformance.Download.Call(t.Context(), client, &rpc.Raw{1})
				require.NoError(t, err)
				_, err = stream.Receive()
				require.NoError(t, err)
			}
			each := int64(inUse()-before) / streams
			t.Logf("%d bytes a stream, on both sides together", each)
			require.Less(t, each, int64(160<<10))
		})
	}
}

// Every transport meets one codec. Their own tests treat the codecs alike.
func TestCompressedTransports(t *testing.T) {
	codecs := compress.All()
	for i, name := range slices.Sorted(maps.Keys(transports)) {
		if testing.Short() && !slices.Contains([]string{"multiplexed", "h2c", "ws"}, name) {
			continue // the codecs are slow under the race detector
		}
		transport := transports[name]
		transport.Codec = codecs[i%len(codecs)]
		t.Run(name+" "+transport.Codec.Name(), func(t *testing.T) { conformance.Run(t, transport) })
	}
}
