package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testcert"
)

// socketURL returns the URL of a Unix socket, in a folder whose name is short enough for one.
func socketURL(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "tb")
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return "unix://" + filepath.Join(dir, "s")
}

func TestEveryCommandWorksOverEveryScheme(t *testing.T) {
	cert, key := testcert.New(t, "server").Write(t, t.TempDir())
	model := smallModel(t)
	want := listed(t, model)
	for _, scheme := range []string{"tcp", "tls", "unix", "http", "https", "h2c", "ws", "wss"} {
		t.Run(scheme, func(t *testing.T) {
			listen := scheme + "://127.0.0.1:0"
			if scheme == "unix" {
				listen = socketURL(t)
			}
			server, client := []string{"--push-dir", t.TempDir()}, []string{}
			if usesTLS(listen) {
				server, client = append(server, "--tls-cert", cert, "--tls-key", key), []string{"--tls-ca", cert}
			}
			url := serving(t, []string{listen}, server...)[0]
			do := func(args ...string) string { return succeed(t, append(args, client...)...) }

			require.Equal(t, "model.safetensors: stored and served\n", do("push", model, url))
			require.Equal(t, want, listed(t, append(client, url)...))
			require.Equal(t, "1: 7\n", do("get", url, "ids", "--rows", "1"))
			require.Contains(t, do("call", url, "TensorStore/List"), `"name":"embed"`)
			pulled := filepath.Join(t.TempDir(), "copy.safetensors")
			require.Contains(t, do("pull", url, "-o", pulled, "--compress", "zstd"), "6 tensors, 50 B")
			require.Equal(t, want, listed(t, pulled))
		})
	}
}

func TestPullTakesFromReplicasAndRefusesOnesThatDiffer(t *testing.T) {
	model, out := smallModel(t), filepath.Join(t.TempDir(), "copy.tbop")
	other := filepath.Join(t.TempDir(), "other.tbop")
	succeed(t, "convert", model, other, "--dtype", "bf16", "--match", "e*")
	first := servingTCP(t, model)
	require.Contains(t, fail(t, exitFailure, "pull", first, servingTCP(t, other), "-o", out), "version")
	require.NoFileExists(t, out)
	succeed(t, "pull", first, servingTCP(t, model), "-o", out, "--dtype", "bf16", "--match", "e*")
	require.Equal(t, listed(t, other), listed(t, out))
}

func TestPushIsOffByDefaultAndKeepsAnExistingFile(t *testing.T) {
	model := smallModel(t)
	require.Contains(t, fail(t, exitFailure, "push", model, servingTCP(t, model)), "--push-dir")
	require.Contains(t, fail(t, exitFailure, "push", model, servingTCP(t, "--push-dir", t.TempDir(), "--max-push-size", "9")), "--max-push-size")
	url := servingTCP(t, "--push-dir", t.TempDir())
	succeed(t, "push", model, url)
	require.Contains(t, fail(t, exitFailure, "push", model, url), "--replace")
	succeed(t, "push", model, url, "--replace")
}

func TestTokensComeFromAFileOrTheEnvironment(t *testing.T) {
	model := smallModel(t)
	url := servingTCP(t, model, "--token-file", textFile(t, "tokens", "\uFEFFfirst trainer\r\n\r\nsecond\r\n"))
	require.Contains(t, fail(t, exitFailure, "ls", url), "UNAUTHENTICATED")
	require.Contains(t, fail(t, exitFailure, "ls", url, "--token-file", textFile(t, "t", "third\n")), "UNAUTHENTICATED")
	succeed(t, "ls", url, "--token-file", textFile(t, "t", "first\n"))
	require.Contains(t, fail(t, exitFailure, "ls", url, "--token-file", textFile(t, "t", "\xff\xfef\x00")), "line 1")
	t.Setenv(tokenVariable, "second")
	succeed(t, "ls", url)

	t.Setenv(tokenVariable, "")
	require.Contains(t, fail(t, exitFailure, "serve", model, "--listen", "tcp://127.0.0.1:0"), "holds no token")
}

func TestMutualTLSDemandsACertificate(t *testing.T) {
	cert, key := testcert.New(t, "server").Write(t, t.TempDir())
	clientCert, clientKey := testcert.New(t, "client").Write(t, t.TempDir())
	listen := []string{"tls://127.0.0.1:0", "https://127.0.0.1:0"}
	for _, url := range serving(t, listen, smallModel(t), "--tls-cert", cert, "--tls-key", key, "--tls-client-ca", clientCert) {
		fail(t, exitFailure, "ls", url, "--tls-ca", cert, "--timeout", "300ms")
		succeed(t, "ls", url, "--tls-ca", cert, "--tls-cert", clientCert, "--tls-key", clientKey)
	}
}

func TestDemoChecksEveryByte(t *testing.T) {
	t.Setenv(redisVariable, "not for the demo")
	require.Contains(t, succeed(t, "demo", smallModel(t)), "all 50 bytes equal the file's")
	if !testing.Short() {
		require.Contains(t, succeed(t, "demo"), "all 134225920 bytes equal the file's")
	}
}
