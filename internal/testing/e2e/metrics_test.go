package e2e

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// requirePromtoolAccepts has Prometheus's own linter read a page of metrics.
func requirePromtoolAccepts(t *testing.T, page string) {
	t.Helper()
	check := exec.CommandContext(t.Context(), testenv.Program(t, "promtool"), "check", "metrics")
	check.Stdin = strings.NewReader(page)
	complaints, err := check.CombinedOutput()
	require.NoError(t, err, "%s", complaints)
}

func getWithToken(t *testing.T, url, token string) (status int, page string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	require.NoError(t, err)
	request.Header.Set("Authorization", "Bearer "+token)
	response, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return response.StatusCode, string(body)
}

func TestServeReportsMetricsBehindItsToken(t *testing.T) {
	dir := t.TempDir()
	model, repository, tokens := filepath.Join(dir, "m.tbop"), filepath.Join(dir, "repo"), filepath.Join(dir, "tokens")
	weights, err := tensor.New("w", tensor.Shape{2}, []float32{1, 2})
	require.NoError(t, err)
	require.NoError(t, store.Write(model, []tensor.Tensor{weights}))
	require.NoError(t, os.WriteFile(tokens, []byte("secret\n"), 0o600))
	output(t, tensorbop(t), "publish", model, repository)
	url, _ := serve(t, repository, "--follow", "--listen", "http://127.0.0.1:0", "--token-file", tokens)
	output(t, tensorbop(t), "ls", url, "--token-file", tokens)

	for _, wrong := range []string{"", "secre"} {
		status, page := getWithToken(t, url+"/metrics", wrong)
		require.Equal(t, http.StatusUnauthorized, status)
		require.NotContains(t, page, "tensorbop_")
	}
	status, page := getWithToken(t, url+"/metrics", "secret")
	require.Equal(t, http.StatusOK, status)
	require.Contains(t, page, `tensorbop_calls_total{code="OK",method="/TensorStore/List"} `)
	require.Contains(t, page, "\ntensorbop_follower_version 1\n")
	require.Contains(t, page, "\ntensorbop_version_info{")
	for line := range strings.Lines(page) {
		require.Regexp(t, `^(# \w+ )?tensorbop_`, line)
	}
	requirePromtoolAccepts(t, page)
}

func TestPromtoolAcceptsTheMetricsOfAGateway(t *testing.T) {
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"data":[{"index":0,"embedding":[1,2]}]}`)
	}))
	defer upstream.Close()
	dir := t.TempDir()
	lines := filepath.Join(dir, "lines")
	require.NoError(t, os.WriteFile(lines, []byte("hello\n"), 0o600))
	url, _ := serve(t, "--embed-upstream", upstream.URL+"/v1", "--embed-model", "m", "--listen", "http://127.0.0.1:0")
	output(t, tensorbop(t), "embed", url, lines, "-o", filepath.Join(dir, "out.tbop"))
	_, page := getWithToken(t, url+"/metrics", "")
	require.Contains(t, page, "\ntensorbop_embed_batch_size_count 1\n")
	requirePromtoolAccepts(t, page)
}
