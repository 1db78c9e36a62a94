package e2e

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/wire"
)

// A pageResult is what testdata/streams.html reports of one call.
type pageResult struct {
	Vectors [][]float32
	Error   string
	Code    rpc.Code
}

// The page has another origin than the embedding example's server, and calls it
// with the scripts that the example ships.
func TestBrowserReadsAnEmbeddingStream(t *testing.T) {
	chromium, example := testenv.Program(t, "chromium"), filepath.Join(testenv.Root(), "examples", "embedding")
	embedding := filepath.Join(t.TempDir(), "embedding")
	output(t, "go", "build", "-C", example, "-o", embedding)
	texts := make([]string, 300)
	for i := range texts {
		texts[i] = fmt.Sprint("naïve text ", i)
	}

	mux := http.NewServeMux()
	site := httptest.NewServer(mux)
	defer site.Close()
	server := listening(t, exec.Command(embedding, "serve", "-listen", "http://127.0.0.1:0", "-allow-origin", site.URL))
	unfriendly := listening(t, exec.Command(embedding, "serve", "-listen", "http://127.0.0.1:0"))
	reports := make(chan map[string]pageResult, 1)
	mux.Handle("/", http.FileServer(http.Dir("testdata")))
	mux.Handle("/page/", http.FileServer(http.Dir(example)))
	mux.HandleFunc("/task", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(map[string]any{"server": server, "unfriendly": unfriendly, "texts": texts})
	})
	mux.HandleFunc("/results", func(_ http.ResponseWriter, r *http.Request) {
		var results map[string]pageResult
		assert.NoError(t, json.NewDecoder(r.Body).Decode(&results))
		reports <- results
	})
	log := browse(t, chromium, site.URL+"/streams.html")

	var results map[string]pageResult
	select {
	case results = <-reports:
	case <-time.After(2 * time.Minute):
		text, _ := os.ReadFile(log)
		t.Fatalf("the page reported nothing:\n%s", text)
	}
	want := embedInGo(t, server, texts)
	for _, by := range []string{"fetch", "websocket"} {
		require.Empty(t, results[by].Error, by)
		require.True(t, assert.ObjectsAreEqual(want, results[by].Vectors), by)
		require.Equal(t, rpc.NotFound, results[by+" absent"].Code, by)
		require.Contains(t, results[by+" absent"].Error, "no method", by)
		require.NotEmpty(t, results[by+" unfriendly"].Error, "%s from an origin that is not allowed", by)
	}
}

// browse opens url in a headless browser that can reach only loopback, and
// returns the path of its log.
func browse(t *testing.T, chromium, url string, flags ...string) string {
	profile, err := os.MkdirTemp("", "chromium") // t.TempDir fails if a helper process still writes
	require.NoError(t, err)
	log, err := os.Create(filepath.Join(profile, "log"))
	require.NoError(t, err)
	defer log.Close()
	args := strings.Fields(`--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
		--disable-component-update --disable-sync --no-proxy-server --enable-logging=stderr --remote-debugging-pipe`)
	args = append(args, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir="+profile, url)
	args = append(args, flags...)
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	// The browser ends, with all its processes, when its debugging pipe closes.
	commands, keepAlive, err := os.Pipe()
	require.NoError(t, err)
	defer commands.Close()
	cmd := exec.Command(chromium, args...)
	cmd.Stderr, cmd.ExtraFiles = log, []*os.File{commands, log}
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_ = keepAlive.Close()
		defer time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		_ = cmd.Wait()
		_ = os.RemoveAll(profile)
	})
	return log.Name()
}

// embedInGo returns the vectors that a Go client gets.
func embedInGo(t *testing.T, server string, texts []string) (vectors [][]float32) {
	request := rpc.Raw(binary.LittleEndian.AppendUint32(nil, uint32(len(texts))))
	for _, text := range texts {
		request = append(binary.LittleEndian.AppendUint32(request, uint32(len(text))), text+"\x00"...)
	}
	client, err := rpc.Dial(server)
	require.NoError(t, err)
	defer client.Close()
	stream, err := rpc.NewServerStreamMethod[rpc.Raw, rpc.Raw]("Embedder", "Stream", methodid.Of("/Embedder/Stream"), "", "").
		Call(t.Context(), client, &request)
	require.NoError(t, err)
	for record, err := range stream.All() {
		require.NoError(t, err)
		var vector []float32
		for b := (*record)[8:]; len(b) > 0; b = b[2:] {
			vector = append(vector, wire.BFloat16(binary.LittleEndian.Uint16(b)).Float32())
		}
		require.Len(t, vector, 256)
		vectors = append(vectors, vector)
	}
	require.Len(t, vectors, len(texts))
	return vectors
}
