package main

import (
	"encoding/binary"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const pulledURL = "s3://" + mockstore.Bucket + "/m/model.safetensors"

// bucketToPull returns a store that has a model of 4 MiB at pulledURL, and the path of a copy.
func bucketToPull(t *testing.T) (*mockstore.Server, string) {
	data, path := make([]byte, 4<<20), filepath.Join(t.TempDir(), "model.safetensors")
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	require.NoError(t, store.Write(path, []tensor.Tensor{
		{Name: "a", DType: tensor.U8, Shape: tensor.Shape{1024, 1024}, Data: data[:1<<20]},
		{Name: "b", DType: tensor.U8, Shape: tensor.Shape{3072, 1024}, Data: data[1<<20:]},
	}))
	bucket := mockstore.Start(t)
	bucket.Setenv(t)
	bucket.PutDir(t, "m/", filepath.Dir(path))
	return bucket, path
}

func TestPullTakesAnySourceAndOutput(t *testing.T) {
	bucket, path := bucketToPull(t)
	want, server := listed(t, path), servingTCP(t, path)
	for _, from := range [][]string{{path}, {filepath.Dir(path)}, {pulledURL}, {bucket.WebURL("m/model.safetensors")}, {server}, {server, pulledURL}} {
		for _, to := range [][]string{{t.TempDir() + "/out.tbop"}, {t.TempDir() + "/out/", "--max-shard-size", "2MB"}, {"s3://bucket/out/", "--max-shard-size", "2MB"}} {
			assert.Contains(t, succeed(t, append(append([]string{"pull", "-o"}, to...), from...)...), "2 tensors")
			assert.Equal(t, want, listed(t, to[0]), "%s to %s", from, to)
		}
	}
	dir := t.TempDir()
	assert.Contains(t, fail(t, 2, "pull", path, bucket.WebURL("m/model.safetensors")+"?token=sesame", "-o", dir+"/out.tbop"), "model.safetensors are both origins")
	assert.Contains(t, fail(t, 2, "pull", path, "--resume", "-o", "s3://bucket/out.tbop"), "must be local")
	assert.Contains(t, fail(t, 1, "pull", server, "s3://bucket/absent.tbop", "-o", dir+"/out.tbop"), "s3://bucket/absent.tbop")
	assert.Contains(t, fail(t, 1, "pull", pulledURL, "--concurrency", "0", "-o", dir+"/out.tbop"), "--concurrency")

	bucket.SetFault(mockstore.Status(http.StatusServiceUnavailable, "SlowDown", "down", "Retry-After", "3600"))
	assert.Contains(t, fail(t, 1, "pull", pulledURL, "-o", dir+"/out.tbop"), pulledURL)
	left, _ := os.ReadDir(dir)
	assert.Empty(t, left)
	got := invoke(t, "", "pull", server, pulledURL, "-o", dir+"/out.tbop")
	assert.Zero(t, got.code)
	assert.Contains(t, got.stderr, "without the origin")
}

func TestAKilledPullKeepsRangesThatHadNotFinished(t *testing.T) {
	const each = 600_000 // of four ranges of 1 MiB
	bucket, path := bucketToPull(t)
	out := filepath.Join(t.TempDir(), "out.safetensors")
	args := []string{"pull", pulledURL, "-o", out, "--resume", "--concurrency", "4"}
	var requests atomic.Int64
	bucket.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if requests.Add(1) > 5 { // after opening and the four ranges, nothing more comes
			<-r.Context().Done()
			return
		}
		mockstore.Stall(each)(w, r, next)
	})
	cmd := exec.Command(os.Args[0], args...)
	require.NoError(t, cmd.Start())
	kill := func() { _ = cmd.Process.Kill(); _ = cmd.Wait() }
	defer kill()
	require.Eventually(t, func() bool { return journalled(out) >= 4*each }, time.Minute, 10*time.Millisecond)
	kill()
	require.NoFileExists(t, out)

	bucket.SetFault(nil)
	before := bucket.Sent()
	succeed(t, args...)
	assert.InDelta(t, 4<<20-4*each, bucket.Sent()-before, 32<<10)
	assert.Equal(t, listed(t, path), listed(t, out))
	assert.NoDirExists(t, out+".partial")
}

// journalled returns the bytes that the journal of a partial download lists.
func journalled(out string) (bytes int) {
	journal, _ := os.ReadFile(out + ".partial/journal")
	for at := 32; at+24 <= len(journal); at += 24 {
		bytes += int(binary.LittleEndian.Uint32(journal[at+4:]))
	}
	return bytes
}

func TestServeCachesARemoteSource(t *testing.T) {
	bucket, path := bucketToPull(t)
	want, dir := listed(t, path), t.TempDir()
	for _, fetched := range []int{4 << 20, 0} {
		before := bucket.Sent()
		t.Run("server", func(t *testing.T) {
			url := servingTCP(t, "s3://bucket/m/", "--cache-dir", dir, "--cache-size", "8MiB")
			assert.Equal(t, want, listed(t, url))
			assert.Equal(t, want, listed(t, url))
			assert.Contains(t, fail(t, 1, "serve", pulledURL, "--cache-dir", dir), "another process")
		})
		assert.InDelta(t, fetched, bucket.Sent()-before, 32<<10)
	}
	assert.Contains(t, fail(t, 2, "serve", pulledURL, "--cache-size", "1GB"), "without --cache-dir")
	assert.Contains(t, fail(t, 1, "serve", pulledURL, "--cache-dir", dir, "--cache-size", "1MB"), "too small")
}
