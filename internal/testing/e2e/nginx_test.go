package e2e

import (
	"bytes"
	"context"
	"maps"
	"math/rand/v2"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

var proxySchemes = []string{"http", "https", "ws", "wss"}

// behindNginx starts nginx with docs/nginx.conf, of which only the ports are
// changed, and returns a client that calls the two replicas through it.
func behindNginx(t *testing.T, scheme string, replicas [2]string) *rpc.Client {
	t.Helper()
	nginx, dir := testenv.Program(t, "nginx"), t.TempDir()
	shipped, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "nginx.conf"))
	require.NoError(t, err)
	plain, secure := freeAddress(t), freeAddress(t)
	for secure == plain {
		secure = freeAddress(t)
	}
	changes := []string{"127.0.0.1:8080", plain, "127.0.0.1:8443", secure}
	for i, address := range []string{"127.0.0.1:7001", "127.0.0.1:7002"} {
		u, err := url.Parse(replicas[i])
		require.NoError(t, err)
		changes = append(changes, address, u.Host)
	}
	for i := 0; i < len(changes); i += 2 {
		require.Contains(t, string(shipped), changes[i])
	}
	require.NoError(t, os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(strings.NewReplacer(changes...).Replace(string(shipped))), 0o600))
	cert := testcert.New(t, "proxy")
	cert.Write(t, dir)
	cmd := exec.Command(nginx, "-p", dir, "-c", "nginx.conf", "-g", "daemon off; master_process off;")
	cmd.Stderr = t.Output()
	start(t, cmd)
	awaitListener(t, plain)
	awaitListener(t, secure)

	address, opts := plain, []rpc.ClientOption(nil)
	if scheme == "https" || scheme == "wss" {
		address, opts = secure, append(opts, rpc.WithTLS(cert.Client()))
	}
	client, err := rpc.Dial(scheme+"://"+address, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func TestNginxWithAReplicaKilledMidStream(t *testing.T) {
	data := make([]byte, 64<<20) // more than the sockets on the way hold
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	models := [2]string{writeWeights(t, data), writeWeights(t, data)}
	for _, scheme := range proxySchemes {
		t.Run(scheme, func(t *testing.T) {
			// A new nginx always chooses the same replica, so one of these kills hits the stream.
			require.True(t, pullAndKill(t, scheme, models, data, 0) || pullAndKill(t, scheme, models, data, 1), "no stream was cut")
		})
	}
}

// pullAndKill checks that every shard arrives once although a replica dies after
// the third, and reports whether the stream had to resume.
func pullAndKill(t *testing.T, scheme string, models [2]string, data []byte, victim int) (resumed bool) {
	const shardSize = 256 << 10
	var urls [2]string
	var replicas [2]*exec.Cmd
	for i, model := range models {
		urls[i], replicas[i] = serve(t, model, "--listen", "http://127.0.0.1:0")
	}
	stream, err := tensorrpc.NewClient(behindNginx(t, scheme, urls)).Stream(t.Context(),
		tensorrpc.WithShardSize(shardSize), tensorrpc.WithWarnings(func(text string) {
			t.Log(text)
			resumed = true
		}))
	require.NoError(t, err)
	next := 0
	for shard, err := range stream.All() {
		require.NoError(t, err)
		require.EqualValues(t, next, shard.Offset)
		require.True(t, bytes.Equal(data[next:next+shardSize], shard.Data), "the shard at %d", next)
		if next += shardSize; next == 3*shardSize {
			require.NoError(t, replicas[victim].Process.Kill())
		}
	}
	require.Equal(t, len(data), next)
	return resumed
}

func TestNginxPassesEachTypeOfCall(t *testing.T) {
	server := conformance.NewServer(func(ctx context.Context, s *conformance.Stream) error {
		for key, value := range s.Metadata() {
			s.SetTrailer(key, value)
		}
		return conformance.Echo(ctx, s)
	})
	replica := conformance.ServeHTTP(t, httprpc.NewServer(server, httprpc.WithUpgrade(wsrpc.NewHandler(server))), "http", nil)
	large := rpc.Raw(bytes.Repeat([]byte("past nginx's default limit of 1 MiB"), 100_000))
	for _, scheme := range proxySchemes {
		t.Run(scheme, func(t *testing.T) {
			client := behindNginx(t, scheme, [2]string{replica, replica})
			sent, trailer := rpc.Metadata{"long": strings.Repeat("é", 30_000)}, rpc.Metadata(nil) // escaping triples it
			maps.Copy(sent, conformance.Awkward)
			got, err := conformance.Unary.Call(t.Context(), client, &large, rpc.WithMetadata(sent), rpc.WithTrailer(&trailer))
			require.NoError(t, err)
			require.Subset(t, trailer, sent)
			require.True(t, bytes.Equal(large, *got))

			upload, err := conformance.Upload.Call(t.Context(), client)
			require.NoError(t, err)
			require.NoError(t, upload.Send(&large))
			require.NoError(t, upload.Send(&rpc.Raw{'!'}))
			got, err = upload.CloseAndReceive()
			require.NoError(t, err)
			require.True(t, string(large)+"!" == string(*got))

			duplex, err := conformance.Duplex.Call(t.Context(), client)
			if err == nil {
				defer duplex.Close()
				_ = duplex.Send(&rpc.Raw{'?'})
				got, err = duplex.Receive()
			}
			if strings.HasPrefix(scheme, "ws") {
				require.NoError(t, err)
				require.Equal(t, "?", string(*got))
			} else {
				require.ErrorContains(t, err, "needs HTTP/2 or WebSocket")
			}
		})
	}
}
