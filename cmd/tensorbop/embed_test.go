package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/embedrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// An embedFixture is a gateway in front of a model whose vector is a text's number and its length.
type embedFixture struct {
	tcp, http, out string
	texts          atomic.Int64 // that the model has embedded
	stallAt        atomic.Int64 // a text's number from which the model hangs, or 0
	outages        atomic.Int64 // how many more batches fail
}

func newEmbedFixture(t *testing.T, args ...string) *embedFixture {
	f := &embedFixture{out: filepath.Join(t.TempDir(), "out.tbop")}
	service, err := embedrpc.NewService(embedrpc.Model{Name: "toy", Dimensions: 2, Embed: func(ctx context.Context, b *embedrpc.Batch) error {
		if f.outages.Add(-1) >= 0 {
			return rpc.Errorf(rpc.Unavailable, "loading")
		}
		for i, text := range b.Texts {
			n, _ := strconv.ParseInt(text, 10, 64)
			for at := f.stallAt.Load(); at > 0 && n >= at && ctx.Err() == nil; at = f.stallAt.Load() {
				time.Sleep(time.Millisecond)
			}
			if text == "refused" {
				b.Reject(i, io.ErrShortBuffer)
			}
			copy(b.Row(i), []float32{float32(n), float32(len(text))})
		}
		f.texts.Add(int64(len(b.Texts)))
		return nil
	}}, embedrpc.WithConcurrency(8))
	require.NoError(t, err)
	upstream := httptest.NewServer(service.Handler(func(r *http.Request) error {
		assert.Equal(t, []string{"Bearer upstream-key"}, r.Header.Values("Authorization"))
		return nil
	}))
	t.Cleanup(upstream.Close)
	t.Setenv("TENSORBOP_EMBED_KEY", "upstream-key")
	urls := serving(t, []string{"tcp://127.0.0.1:0", "http://127.0.0.1:0"}, append(args, "--embed-upstream", upstream.URL+"/v1")...)
	f.tcp, f.http = urls[0], urls[1]
	return f
}

// requireRows checks that the output has just these keys, with these vectors.
func (f *embedFixture) requireRows(t *testing.T, want map[string][]float32) {
	t.Helper()
	file, err := store.Open(f.out)
	require.NoError(t, err)
	defer file.Close()
	table, err := file.Table("embedding")
	require.NoError(t, err)
	require.EqualValues(t, len(want), table.Rows())
	matrix, err := file.Tensor("embedding")
	require.NoError(t, err)
	values, err := tensor.View[float32](matrix)
	require.NoError(t, err)
	for key, vector := range want {
		row, found, err := store.Find(table.Keys(), key)
		require.NoError(t, err)
		require.True(t, found, key)
		require.Equal(t, vector, values[2*row:2*row+2], key)
	}
	require.NoFileExists(t, f.out+".partial")
}

func TestServeIsAGatewayBehindItsToken(t *testing.T) {
	f := newEmbedFixture(t, "--token-file", textFile(t, "tokens", "callers-token\n"), "--embed-max-inputs", "2")
	ask := func(method, path, token, origin, body string) string {
		request, err := http.NewRequestWithContext(t.Context(), method, f.http+path, strings.NewReader(body))
		require.NoError(t, err)
		request.Header.Set("Authorization", "Bearer "+token)
		request.Header.Set("Origin", origin)
		response, err := http.DefaultClient.Do(request)
		require.NoError(t, err)
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		require.NoError(t, err)
		return fmt.Sprint(response.StatusCode, " ", string(text))
	}
	assert.Regexp(t, `^401 {"error":.*invalid_api_key`, ask("POST", "/v1/embeddings", "wrong", "", `{"input":"7"}`))
	assert.Regexp(t, `^403 {"error":`, ask("POST", "/v1/embeddings", "callers-token", "http://localhost:1", `{"input":"7"}`))
	assert.Zero(t, f.texts.Load())
	assert.Regexp(t, `^200 .*"embedding":\[7.0,1.0\].*"model":"toy"`, ask("POST", "/v1/embeddings", "callers-token", "", `{"input":"7"}`))
	assert.Regexp(t, `^400 .*too many inputs`, ask("POST", "/v1/embeddings", "callers-token", "", `{"input":["1","2","3"]}`))
	assert.Regexp(t, `^200 .*"id":"toy"`, ask("GET", "/v1/models/toy", "callers-token", "", ""))
	assert.Regexp(t, `^200 `, ask("GET", "/readyz", "", "", ""))
	page := ask("GET", "/metrics", "callers-token", "", "")
	for _, line := range []string{"queue_depth 0", `batch_size_bucket{le="1"} 1`, `requests_total{code="OK"} 1`} {
		assert.Contains(t, page, "\ntensorbop_embed_"+line+"\n")
	}
	assert.Contains(t, fail(t, exitFailure, "embed", f.tcp, "-", "-o", f.out), "UNAUTHENTICATED")
	assert.Contains(t, fail(t, exitUsage, "serve", "--embed-upstream", "localhost:1"), "base URL")
}

func TestEmbedReadsLinesAsPeopleSaveThem(t *testing.T) {
	f := newEmbedFixture(t)
	for _, content := range []string{"1\n\n22\n1\n", "\uFEFF1\r\n \r\n22", "1\r22\r", "\xff\xfe1\x00\r\x00\n\x002\x002\x00"} {
		succeed(t, "embed", f.tcp, textFile(t, "lines", content), "-o", f.out)
		f.requireRows(t, map[string][]float32{"1": {1, 1}, "22": {22, 2}})
	}
	require.Zero(t, invoke(t, "5\n\n5\n", "embed", f.http, "-", "-o", f.out, "--key", "line").code)
	f.requireRows(t, map[string][]float32{"1": {5, 1}, "3": {5, 1}})
	f.outages.Store(2)
	require.Zero(t, invoke(t, "a\t5\nb\t\nc\trefused\nd\t\xff\n", "embed", f.tcp, "-", "-o", f.out, "--key", "tab", "--skip-invalid").code)
	f.requireRows(t, map[string][]float32{"a": {5, 1}})

	for content, want := range map[string]string{
		"\n": "has no line to embed", "1\n\xe9\n": "lines:2: the text is not valid UTF-8", "1\x00": "lines:1: the line holds a NUL",
		strings.Repeat("a", 1<<16): "use --key line",
	} {
		assert.Contains(t, fail(t, exitFailure, "embed", f.tcp, textFile(t, "lines", content), "-o", f.out), want)
	}
	t.Run("Bytes in a line of `embed`", func(t *testing.T) {
		assert.Contains(t, invoke(t, strings.Repeat("a", 16<<20+1), "embed", f.tcp, "-", "-o", f.out, "--key", "line").stderr, "-:1: the line is over the limit")
	})
	assert.Contains(t, invoke(t, "a\t1\na\t2\n", "embed", f.tcp, "-", "-o", f.out, "--key", "tab").stderr, `-:2: line 1 has the key "a" too`)
	f.requireRows(t, map[string][]float32{"a": {5, 1}})
	assert.Contains(t, fail(t, exitUsage, "embed", f.tcp, "-", "-o", "out.npy"), ".tbop")
	assert.Contains(t, fail(t, exitFailure, "embed", servingTCP(t, smallModel(t)), "-", "-o", f.out), "has no Embeddings service")
}

func numberedLines(n int) (content string, rows map[string][]float32) {
	rows = map[string][]float32{}
	for i := 1; i <= n; i++ {
		text := strconv.Itoa(i)
		content, rows[text] = content+text+"\n", []float32{float32(i), float32(len(text))}
	}
	return content, rows
}

func TestEmbedContinuesAfterAKill(t *testing.T) {
	f := newEmbedFixture(t)
	content, rows := numberedLines(640)
	args := []string{"embed", f.tcp, textFile(t, "lines", content), "-o", f.out, "--concurrency", "1"}
	f.stallAt.Store(321)
	cmd := exec.CommandContext(t.Context(), os.Args[0], args...)
	require.NoError(t, cmd.Start())
	require.Eventually(t, func() bool { return strings.Contains(contentOrNothing(f.out+".partial"), "319\n320") }, time.Minute, 5*time.Millisecond)
	assert.Contains(t, fail(t, exitFailure, args...), "another process is using it")
	require.NoError(t, cmd.Process.Kill())
	require.Error(t, cmd.Wait())
	require.NoFileExists(t, f.out)
	f.stallAt.Store(0)

	assert.Contains(t, fail(t, exitFailure, append(args, "--normalize")...), "was begun with")
	require.NoError(t, os.Truncate(f.out+".partial", int64(len(contentOrNothing(f.out+".partial"))-1))) // as if the last write was torn
	assert.Contains(t, succeed(t, args...), "640 vectors of 2 F32 (288 from an earlier run")
	assert.LessOrEqual(t, f.texts.Load(), int64(640+2*32))
	f.requireRows(t, rows)
}

func contentOrNothing(path string) string {
	content, _ := os.ReadFile(path)
	return string(content)
}

func TestEmbedKeepsOnlyWhatStillMatchesTheInput(t *testing.T) {
	f := newEmbedFixture(t)
	content, rows := numberedLines(200)
	assert.Contains(t, invoke(t, content+"refused\n", "embed", f.tcp, "-", "-o", f.out).stderr, "-:201: ")
	delete(rows, "100")
	rows["-100"] = []float32{-100, 4}
	assert.Contains(t, invoke(t, strings.Replace(content, "100", "-100", 1), "embed", f.tcp, "-", "-o", f.out).stdout, "(96 from an earlier run")
	f.requireRows(t, rows)

	require.NoError(t, os.WriteFile(f.out+".partial", []byte("my notes"), 0o600))
	assert.Contains(t, invoke(t, content, "embed", f.tcp, "-", "-o", f.out).stderr, "is in the way")
	assert.Equal(t, "my notes", contentOrNothing(f.out+".partial"))
}

const frozenEmbedJournal = "testdata/embed-1.partial"

func TestEmbedContinuesTheFrozenJournal(t *testing.T) {
	f := newEmbedFixture(t)
	require.NoError(t, os.WriteFile(f.out+".partial", []byte(contentOrNothing(frozenEmbedJournal)), 0o600))
	require.Zero(t, invoke(t, "1\n22\n", "embed", f.tcp, "-", "-o", f.out, "--batch", "2").code)
	assert.Zero(t, f.texts.Load())
	f.requireRows(t, map[string][]float32{"1": {1, 1}, "22": {22, 2}})
}

func FuzzEmbedInput(f *testing.F) {
	f.Add(contentOrNothing(frozenEmbedJournal))
	f.Add("\xff\xfea\x00\t\x00b\x00\r\x00")
	f.Fuzz(func(t *testing.T, content string) {
		chunks, _ := newLineReader(strings.NewReader(content), "-", "tab").chunks(t.Context(), 2)
		for chunk := range chunks {
			require.Len(t, chunk.texts, len(chunk.keys))
			require.NotContains(t, strings.Join(chunk.keys, ""), "\n")
		}
		j, err := openJournal(textFile(t, "journal", content), `model="toy" key=text dtype=F32 dimensions=0 normalize=false batch=2`)
		if err == nil {
			defer j.close()
			for at := j.first; err == nil; _, at, err = j.read(at) {
				require.LessOrEqual(t, at, j.size)
			}
		}
	})
}
