package e2e

import (
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
)

func TestAGatewayServesOpenAIsClientFromLlamaCpp(t *testing.T) {
	python, address := testenv.PythonWith(t, "openai"), freeAddress(t)
	host, port, err := net.SplitHostPort(address)
	require.NoError(t, err)
	start(t, exec.Command(testenv.Program(t, "llama-server"), "--model", testenv.Shared(t, "tensors", "stories260K.gguf"), "--offline",
		"--embeddings", "--pooling", "mean", "--threads", "1", "--host", host, "--port", port, "--api-key", "upstream-key"))
	awaitListener(t, address)
	require.Eventually(t, func() bool {
		status, _ := getWithToken(t, "http://"+address+"/health", "upstream-key")
		return status == http.StatusOK
	}, time.Minute, 20*time.Millisecond)

	dir, upstream := t.TempDir(), "http://"+address+"/v1"
	tokens, lines, table := filepath.Join(dir, "tokens"), filepath.Join(dir, "lines"), filepath.Join(dir, "table.tbop")
	require.NoError(t, os.WriteFile(tokens, []byte("callers-token\n"), 0o600))
	t.Setenv("TENSORBOP_EMBED_KEY", "upstream-key")
	url, _ := serve(t, "--embed-upstream", upstream, "--listen", "http://127.0.0.1:0", "--token-file", tokens, "--embed-max-queue-delay", "0")
	report := output(t, python, filepath.Join("testdata", "openai_client.py"), url+"/v1", upstream)
	require.Equal(t, "ok\n", report)

	require.NoError(t, os.WriteFile(lines, []byte("a cat\na dog\n"), 0o600))
	require.Contains(t, output(t, tensorbop(t), "embed", url, lines, "-o", table, "--dtype", "BF16", "--token-file", tokens), "2 vectors of 64 BF16")
}
