package e2e

import (
	"encoding/binary"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// writeWeights writes a file with one tensor, "weights", that holds data.
func writeWeights(t *testing.T, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "model.safetensors")
	require.NoError(t, store.Write(path, []tensor.Tensor{{Name: "weights", DType: tensor.U8, Shape: tensor.Shape{int64(len(data))}, Data: data}}))
	return path
}

func TestCurl(t *testing.T) {
	curl, dir := testenv.Program(t, "curl"), t.TempDir()
	const data = "the bytes of a tensor"
	model := writeWeights(t, []byte(data))
	cert, key := testcert.New(t, "server").Write(t, dir)
	tokens, empty := filepath.Join(dir, "tokens"), filepath.Join(dir, "empty")
	require.NoError(t, os.WriteFile(tokens, []byte("sesame\n"), 0o600))
	require.NoError(t, os.WriteFile(empty, []byte{1, 0, 0, 0, 0}, 0o600)) // a message with no fields
	plain, _ := serve(t, model, "--token-file", tokens, "--listen", "http://127.0.0.1:0")
	secure, _ := serve(t, model, "--token-file", tokens, "--listen", "https://127.0.0.1:0", "--tls-cert", cert, "--tls-key", key)

	for name, c := range map[string]struct{ url, flag, version string }{
		"HTTP1":     {plain, "--http1.1", "HTTP/1.1"},
		"h2c":       {plain, "--http2-prior-knowledge", "HTTP/2"},
		"TLS HTTP1": {secure, "--http1.1", "HTTP/1.1"},
		"TLS HTTP2": {secure, "--http2", "HTTP/2"},
	} {
		t.Run(name, func(t *testing.T) {
			call := func(method, kind, token string) (head, body string) {
				head, body, _ = strings.Cut(output(t, curl, "-sS", "--include", "--noproxy", "*", "--cacert", cert, c.flag,
					"-H", "content-type: "+kind, "-H", "authorization: Bearer "+token, "--data-binary", "@"+empty, c.url+method), "\r\n\r\n")
				return head, body
			}
			head, body := call("/TensorStore/List", "application/bebop", "sesame")
			require.Contains(t, head, c.version+" 200")
			decode := exec.CommandContext(t.Context(), tensorbop(t), "decode",
				filepath.Join(testenv.Root(), "rpc", "tensorrpc", "tensorstore.bop"), "Listing")
			decode.Stdin = strings.NewReader(body)
			listing, err := decode.CombinedOutput()
			require.NoError(t, err, "%s", listing)
			require.Contains(t, string(listing), `"weights"`)

			head, body = call("/TensorStore/List", "application/bebop", "wrong")
			require.Contains(t, head, c.version+" 401")
			require.Contains(t, strings.ToLower(head), "bebop-status: 16\r\n")
			require.Contains(t, body, "token")

			_, body = call("/TensorStore/Pull", "application/bebop+stream", "sesame")
			const header, cursor, hasCursor = 9, 8, 16
			for range 2 { // the listing, then the only shard
				require.EqualValues(t, hasCursor, body[4])
				size := header + int(binary.LittleEndian.Uint32([]byte(body)))
				head, body = body[:size], body[size+cursor:]
			}
			require.Contains(t, head, data)
			require.Equal(t, "\x00\x00\x00\x00\x01\x00\x00\x00\x00", body[:header])
		})
	}
}
