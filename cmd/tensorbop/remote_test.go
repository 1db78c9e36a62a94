package main

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func mockBucket(t *testing.T) *mockstore.Server {
	s := mockstore.Start(t)
	s.Setenv(t)
	return s
}

func TestEveryCommandTakesEverySource(t *testing.T) {
	s, model, dir := mockBucket(t), smallModel(t), t.TempDir()+"/shards/"
	want := listed(t, model)
	succeed(t, "convert", model, dir, "--max-shard-size", "20")
	succeed(t, "convert", dir, "s3://bucket/shards/", "--max-shard-size", "20")
	succeed(t, "convert", "s3://bucket/shards/", "s3://bucket/one/m.tbop")
	succeed(t, "pull", servingTCP(t, model), "-o", "s3://bucket/pulled/", "--max-shard-size", "20")
	const query = "?sig=s3cr3t"
	for _, source := range []string{dir, "s3://bucket/shards", "s3://bucket/one/", "s3://bucket/pulled/", s.WebURL("one/m.tbop") + query, "file+" + s.WebURL("shards/") + query} {
		require.Equal(t, want, listed(t, source))
		require.Equal(t, "0: 0.5 -1\n", succeed(t, "get", source, "embed", "--rows", "0"))
		require.Contains(t, succeed(t, "verify", source), strings.TrimSuffix(source, query)+": ok, 6 tensors")
		out := filepath.Join(t.TempDir(), "m.safetensors")
		succeed(t, "convert", source, out)
		require.Equal(t, want, listed(t, out))
		require.NotContains(t, fail(t, exitFailure, "get", source, "none", "--rows", "0"), "s3cr3t")
		require.NotContains(t, fail(t, exitFailure, "convert", source, out, "--match", "none"), "s3cr3t")
	}
	require.Contains(t, fail(t, exitUsage, "verify", s.WebURL("shards/")+query), "write file+"+s.WebURL("shards/")+"\n")
	require.Contains(t, fail(t, exitUsage, "convert", model, "m.safetensors", "--max-shard-size", "1GB"), "end the output's name with /")
	require.Contains(t, fail(t, exitUsage, "convert", model, "hf://org/name/m.tbop"), "a path or an s3:// URL")
	require.Contains(t, fail(t, exitUsage, "ls", "s3://bucket/one/", "--tls-ca", "ca.pem"), "SSL_CERT_FILE")
	s.SetFault(mockstore.Status(405, "MethodNotAllowed", ""))
	require.Contains(t, fail(t, exitFailure, "ls", s.WebURL("shards/")), "write file+http://")
	s.SetFault(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() })
	require.Contains(t, fail(t, exitFailure, "ls", "s3://bucket/one/", "--timeout", "50ms"), "deadline")
}

// remoteTable puts a table of 12 MiB in the bucket, whose row n has the key "key n" and repeats n.
func remoteTable(t *testing.T, s *mockstore.Server) (url string) {
	const rows, width = 50_000, 64
	values, keys := make([]int32, rows*width), make([]string, rows)
	for i := range values {
		values[i], keys[i/width] = int32(i/width), fmt.Sprint("key ", i/width)
	}
	w, err := tensor.New("w", tensor.Shape{rows, width}, values)
	require.NoError(t, err)
	path := filepath.Join(t.TempDir(), "w.safetensors")
	require.NoError(t, store.Write(path, []tensor.Tensor{w}))
	succeed(t, "convert", path, "s3://bucket/t.tbop", "--keys", textFile(t, "keys", strings.Join(keys, "\n")))
	return "s3://bucket/t.tbop"
}

func TestGetReadsEachPageOfARemoteTableOnceAndChecksIt(t *testing.T) {
	s := mockBucket(t)
	url := remoteTable(t, s)
	var (
		mu           sync.Mutex
		asked        = map[string]int{}
		active, most int
	)
	s.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		mu.Lock()
		asked[r.Header.Get("Range")]++
		active++
		most = max(most, active)
		mu.Unlock()
		time.Sleep(10 * time.Millisecond)
		mu.Lock()
		active--
		mu.Unlock()
		next.ServeHTTP(w, r)
	})
	keys, want := []string{"none"}, "none: no such key\n"
	for i := range 200 {
		row := 1000 * (1 + i%20)
		keys, want = append(keys, fmt.Sprint("key ", row)), want+fmt.Sprintf("key %d:%s\n", row, strings.Repeat(fmt.Sprint(" ", row), 64))
	}
	before := s.Sent()
	require.Equal(t, want, succeed(t, "get", url, "w", "--keys", strings.Join(keys, ",")))
	require.Less(t, s.Sent()-before, int64(21*4*4096+64<<10), "for each key a page of slots, of keys and of rows, and their checksums")
	mu.Lock()
	require.Greater(t, most, 1)
	require.Less(t, int(s.Sent()-before), (len(asked)+20)*4096, "%v", asked)
	mu.Unlock()

	s.SetFault(nil)
	damaged := bytes.Clone(s.Get("t.tbop"))
	damaged[bytes.Index(damaged, bytes.Repeat([]byte{0xe8, 3, 0, 0}, 64))]++
	s.Put("t.tbop", damaged)
	require.Contains(t, fail(t, exitFailure, "get", url, "w", "--keys", "key 1000"), "checksum")
	succeed(t, "get", url, "w", "--keys", "key 2000")
	require.Contains(t, fail(t, exitFailure, "verify", url), "checksum")
	out := filepath.Join(t.TempDir(), "out")
	require.Contains(t, fail(t, exitFailure, "convert", url, out+"/"), "checksum")
	_, err := os.Stat(out)
	require.ErrorIs(t, err, os.ErrNotExist)
}

func TestWholeRemoteFilesAreReadOnceInFewRequests(t *testing.T) {
	s := mockBucket(t)
	table := remoteTable(t, s)
	tensors := make([]tensor.Tensor, 500)
	for i := range tensors {
		tensors[i] = tensor.Tensor{Name: fmt.Sprint(i), DType: tensor.U8, Shape: tensor.Shape{20_000}, Data: make([]byte, 20_000)}
	}
	require.NoError(t, store.Write("s3://bucket/m.safetensors", tensors))
	for _, url := range []string{table, "s3://bucket/m.safetensors"} {
		size := int64(len(s.Get(filepath.Base(url))))
		for _, args := range [][]string{{"ls"}, {"ls", "--sha256"}, {"verify"}, {"convert", filepath.Join(t.TempDir(), "m.tbop")}} {
			sent, requests := s.Sent(), s.Requests()
			succeed(t, append([]string{args[0], url}, args[1:]...)...)
			if len(args) == 1 && args[0] == "ls" {
				require.Less(t, s.Sent()-sent, int64(64<<10), url)
			}
			require.Less(t, s.Sent()-sent, size*3/2, "%s %s", args, url)
			require.Less(t, s.Requests()-requests, int64(150), "%s %s", args, url)
		}
	}
}
