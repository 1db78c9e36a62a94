package s3_test

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/testing/foldertest"
	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/remote"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func start(t *testing.T) *mockstore.Server {
	s := mockstore.Start(t)
	s.Setenv(t)
	return s
}

// model returns tensors whose dtypes make safetensors change their order.
func model(fill byte, count int, size int64) (tensors []tensor.Tensor) {
	for i := range count {
		w := tensor.Tensor{Name: fmt.Sprint("w", i), DType: tensor.U8, Shape: tensor.Shape{size}, Data: bytes.Repeat([]byte{fill + byte(i)}, int(size))}
		if i%2 == 1 {
			w.DType, w.Shape = tensor.I32, tensor.Shape{size / 4}
		}
		tensors = append(tensors, w)
	}
	return tensors
}

func localFile(t *testing.T, tensors []tensor.Tensor) *store.File {
	path := filepath.Join(t.TempDir(), "m.tbop")
	require.NoError(t, store.Write(path, tensors))
	f, err := store.Open(path)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	return f
}

func holds(t *testing.T, url string, want []tensor.Tensor) {
	t.Helper()
	f, err := remote.Open(t.Context(), url)
	require.NoError(t, err)
	defer f.Close()
	require.Len(t, f.Tensors(), len(want))
	for _, w := range want {
		got, err := f.Tensor(w.Name)
		require.NoError(t, err)
		require.True(t, bytes.Equal(w.Data, got.Data), w.Name)
	}
	require.NoError(t, f.Verify())
}

// on applies a fault to the requests of a method whose URL has some text.
func on(method, text string, fault mockstore.Fault) mockstore.Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == method && strings.Contains(r.RequestURI, text) {
			fault(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	}
}

// loseAnswer lets a request take effect, and drops the connection.
func loseAnswer(_ http.ResponseWriter, r *http.Request, next http.Handler) {
	next.ServeHTTP(httptest.NewRecorder(), r)
	panic(http.ErrAbortHandler)
}

var deny = mockstore.Status(403, "AccessDenied", "Access Denied")

func TestABucketIsAFolder(t *testing.T) {
	start(t)
	foldertest.Run(t, "s3://bucket/some prefix")
}

func TestAnInstancesRoleIsAskedForOnlyAfterARefusal(t *testing.T) {
	s, tensors := start(t), model(1, 1, 64)
	require.NoError(t, store.Write("s3://bucket/m.tbop", tensors))
	var asked atomic.Int64
	metadata := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked.Add(1)
		w.Header().Set("X-Aws-Ec2-Metadata-Token-Ttl-Seconds", "600")
		if strings.HasSuffix(r.URL.Path, "/role") {
			fmt.Fprintf(w, `{"Code": "Success", "AccessKeyId": "ROLEKEY", "SecretAccessKey": "s", "Token": "r0let0ken", "Expiration": %q}`, time.Now().Add(time.Hour).Format(time.RFC3339))
		} else {
			fmt.Fprint(w, "role")
		}
	}))
	defer metadata.Close()
	t.Setenv("AWS_EC2_METADATA_SERVICE_ENDPOINT", metadata.URL)
	for _, name := range []string{"AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION", "AWS_EC2_METADATA_DISABLED"} {
		t.Setenv(name, "")
	}
	holds(t, "s3://bucket/", tensors)
	assert.Zero(t, asked.Load())

	s.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.Contains(r.Header.Get("Authorization"), "ROLEKEY") && !strings.Contains(r.URL.Path, "secret") {
			next.ServeHTTP(w, r)
		} else {
			mockstore.Refuse(w, 403, "AccessDenied", "not for "+r.Header.Get("X-Amz-Security-Token"))
		}
	})
	holds(t, "s3://bucket/", tensors)
	_, err := remote.Open(t.Context(), "s3://bucket/secret.tbop")
	assert.EqualError(t, err, "s3://bucket/secret.tbop: 403 Forbidden: AccessDenied: not for [hidden]")

	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	_, err = remote.Open(t.Context(), "s3://bucket/m.tbop")
	assert.ErrorIs(t, err, fs.ErrPermission)
	assert.ErrorContains(t, err, "no AWS credentials were found")
}

func TestTheBucketsRegionIsFollowed(t *testing.T) {
	s, tensors := start(t), model(1, 1, 1<<20)
	s.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.Contains(r.Header.Get("Authorization"), "/eu-north-1/") {
			next.ServeHTTP(w, r)
		} else {
			mockstore.Status(301, "PermanentRedirect", "", "X-Amz-Bucket-Region", "eu-north-1")(w, r, next)
		}
	})
	require.NoError(t, store.Write("s3://bucket/m.tbop", tensors))
	holds(t, "s3://bucket/", tensors)
}

func TestAnUploadEqualsTheLocalFile(t *testing.T) {
	s, tensors := start(t), model(1, 3, 6<<20)
	src, dir := localFile(t, tensors), t.TempDir()
	for _, name := range []string{"m.safetensors", "m.tbop"} {
		require.NoError(t, store.Convert(t.Context(), filepath.Join(dir, name), src))
		want, err := os.ReadFile(filepath.Join(dir, name))
		require.NoError(t, err)
		s.SetFault(on("PUT", "partNumber=2", mockstore.First(2, mockstore.Status(503, "SlowDown", ""))))
		require.NoError(t, store.Convert(t.Context(), "s3://bucket/converted/"+name, src))
		assert.True(t, bytes.Equal(want, s.Get("converted/"+name)))
		s.SetFault(on("POST", "uploadId", mockstore.First(1, loseAnswer)))
		require.NoError(t, store.Write("s3://bucket/written/"+name, tensors))
		assert.True(t, bytes.Equal(want, s.Get("written/"+name)))
	}
	t.Setenv("TMPDIR", filepath.Join(dir, "missing"))
	require.NoError(t, store.Convert(t.Context(), "s3://bucket/streamed/", src, store.WithMaxShardSize(12<<20)), "it needs no temporary file")
	holds(t, "s3://bucket/streamed/", tensors)
	assert.Zero(t, s.Uploads())
}

func TestAFailedUploadLeavesTheBucketAsItWas(t *testing.T) {
	s, old := start(t), model(100, 2, 64)
	src := localFile(t, model(1, 2, 9<<20))
	for url, opts := range map[string][]store.Option{"s3://bucket/m.safetensors": nil, "s3://bucket/m/": {store.WithMaxShardSize(1)}} {
		s.SetFault(nil)
		require.NoError(t, store.Write(url, old, opts...))
		before := s.Keys()
		ctx, cancel := context.WithCancel(t.Context())
		interrupt := func(w http.ResponseWriter, r *http.Request, next http.Handler) { cancel(); next.ServeHTTP(w, r) }
		for i, fault := range []mockstore.Fault{on("POST", "uploads", deny), on("PUT", "partNumber=2", deny), on("PUT", "partNumber=2", interrupt)} {
			s.SetFault(fault)
			err := store.Convert(ctx, url, src, opts...)
			assert.ErrorIs(t, err, []error{fs.ErrPermission, fs.ErrPermission, context.Canceled}[i])
			assert.Equal(t, before, s.Keys())
			assert.Zero(t, s.Uploads())
			holds(t, url, old)
		}
		s.SetFault(on("POST", "uploads", deny))
		_, err := store.Create(url, src.Tensors(), opts...)
		assert.ErrorIs(t, err, fs.ErrPermission, "before anything is written")
	}
}

func TestAFolderInABucketNeverMixesTwoModels(t *testing.T) {
	s := start(t)
	s.Put("m/config.json", []byte("{}"))
	s.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		next.ServeHTTP(w, r)
		index, fills := string(s.Get("m/"+folder.UsualIndex)), map[byte]bool{}
		for _, part := range strings.Split(index, `"`) {
			if strings.HasSuffix(part, ".safetensors") {
				if shard := s.Get("m/" + part); assert.NotNil(t, shard, "the index names %s", part) {
					fills[shard[len(shard)-1]/10] = true
				}
			}
		}
		assert.LessOrEqual(t, len(fills), 1)
	})
	for i, count := range []int{3, 3, 4, 1, 1, 2} {
		tensors := model(byte(10*i), count, 128<<10)
		require.NoError(t, store.Convert(t.Context(), "s3://bucket/m/", localFile(t, tensors), store.WithMaxShardSize(1)))
		holds(t, "s3://bucket/m/", tensors)
		assert.Len(t, s.Keys(), 1+count+min(count-1, 1))
	}
	before := s.Keys()
	s.SetFault(on("POST", "00002-of-00003.safetensors?uploadId", deny))
	assert.ErrorIs(t, store.Write("s3://bucket/m/", model(0, 3, 128<<10), store.WithMaxShardSize(1)), fs.ErrPermission)
	assert.Equal(t, before, s.Keys())
	assert.Zero(t, s.Uploads())
}

func TestAFailedReplacementKeepsTheOldModel(t *testing.T) {
	s, url := start(t), "s3://bucket/m/"
	for round := range byte(3) { // the shards have each of their two names in turn
		old := model(10*round, 3, 64)
		s.SetFault(nil)
		require.NoError(t, store.Write(url, old, store.WithMaxShardSize(1)))
		before := s.Keys()
		require.Len(t, before, 4)
		for method, step := range map[string]string{"POST": "00002-of-00003.safetensors?uploadId", "PUT": "index.json"} {
			s.SetFault(on(method, step, deny))
			require.ErrorIs(t, store.Write(url, model(100, 3, 128<<10), store.WithMaxShardSize(1)), fs.ErrPermission)
			holds(t, url, old)
			assert.Equal(t, before, s.Keys())
		}
	}
}

func TestASwapWhoseAnswerIsLostIsNoConflict(t *testing.T) {
	s := start(t)
	f, err := folder.At(t.Context(), "s3://bucket")
	require.NoError(t, err)
	s.SetFault(mockstore.First(1, loseAnswer))
	stamp, err := f.Swap(t.Context(), "pointer", []byte("1"), "")
	require.NoError(t, err)
	_, err = f.Swap(t.Context(), "pointer", []byte("2"), stamp)
	require.NoError(t, err)
}

func TestAFolderThatMayNotBeListedOpensByItsUsualNames(t *testing.T) {
	s, tensors := start(t), model(1, 2, 64)
	require.NoError(t, store.Write("s3://bucket/m/", tensors, store.WithMaxShardSize(1)))
	s.SetFault(on("GET", "list-type", deny))
	holds(t, "s3://bucket/m/", tensors)
	_, err := remote.Open(t.Context(), "s3://bucket/other/")
	assert.EqualError(t, err, "s3://bucket/other/: 403 Forbidden: AccessDenied: Access Denied")
}
