// Package mockstore is an in-process object store on loopback, into which a test puts
// faults. It speaks as much S3 as the project uses, and checks no signature. An object is
// also a file on a web server, at [Server.WebURL].
package mockstore

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/tests3"
)

// Bucket is the name of the one bucket.
const Bucket = tests3.Bucket

// A Fault answers a request in place of the store, which it can call as next.
type Fault func(w http.ResponseWriter, r *http.Request, next http.Handler)

// A Server is safe for concurrent use.
type Server struct {
	tests3.Endpoint

	server         *httptest.Server
	sent, requests atomic.Int64
	fault          atomic.Pointer[Fault]

	mu      sync.Mutex
	objects map[string]object
	uploads map[string]map[int]object // parts, by upload
	started int
}

type object struct {
	data     []byte
	etag     string
	modified time.Time
}

func newObject(data []byte) object {
	return object{data, fmt.Sprintf(`"%x"`, md5.Sum(data)), time.Now()}
}

// Start starts an empty store that ends with the test.
func Start(t testing.TB) *Server {
	s := New()
	t.Cleanup(s.Close)
	return s
}

// Close ends the server.
func (s *Server) Close() {
	s.server.CloseClientConnections()
	s.server.Close()
}

// New starts an empty store.
func New() *Server {
	s := &Server{objects: map[string]object{}, uploads: map[string]map[int]object{}}
	s.server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.requests.Add(1)
		if fault := s.fault.Load(); fault != nil && *fault != nil {
			(*fault)(counted{w, &s.sent}, r, http.HandlerFunc(s.serve))
		} else {
			s.serve(counted{w, &s.sent}, r)
		}
	}))
	s.URL = s.server.URL
	return s
}

type counted struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (c counted) Write(p []byte) (int, error) {
	c.sent.Add(int64(len(p)))
	return c.ResponseWriter.Write(p)
}

func (c counted) Unwrap() http.ResponseWriter { return c.ResponseWriter }

// SetFault makes every later request go through f. Nil ends that.
func (s *Server) SetFault(f Fault) { s.fault.Store(&f) }

// Sent returns the bytes of all bodies so far.
func (s *Server) Sent() int64 { return s.sent.Load() }

// Requests returns the number of requests so far.
func (s *Server) Requests() int64 { return s.requests.Load() }

// WebURL returns the address of an object as a file on a web server.
func (s *Server) WebURL(key string) string {
	return s.URL + (&url.URL{Path: "/" + Bucket + "/" + key}).EscapedPath()
}

// Put stores an object, and keeps data.
func (s *Server) Put(key string, data []byte) {
	o := newObject(data)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.objects[key] = o
}

// PutDir stores the files of a folder, each under the prefix and its path.
func (s *Server) PutDir(t testing.TB, prefix, dir string) {
	t.Helper()
	files := os.DirFS(dir)
	require.NoError(t, fs.WalkDir(files, ".", func(name string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		data, err := fs.ReadFile(files, name)
		s.Put(prefix+name, data)
		return err
	}))
}

// Get returns an object, or nil.
func (s *Server) Get(key string) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.objects[key].data
}

// Keys returns the keys of all objects, sorted.
func (s *Server) Keys() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.objects))
}

// Uploads returns how many multipart uploads are neither completed nor aborted.
func (s *Server) Uploads() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.uploads)
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	bucket, key, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	switch {
	case bucket != Bucket:
		Refuse(w, http.StatusNotFound, "NoSuchBucket", "The specified bucket does not exist")
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		s.write(w, r, key)
	case key == "" && r.URL.Query().Has("list-type"):
		s.list(w, r.URL.Query())
	default:
		s.mu.Lock()
		o, ok := s.objects[key]
		s.mu.Unlock()
		if !ok {
			Refuse(w, http.StatusNotFound, "NoSuchKey", "The specified key does not exist.")
			return
		}
		w.Header().Set("ETag", o.etag)
		w.Header().Set("Content-Type", "application/octet-stream")
		http.ServeContent(w, r, "", o.modified, bytes.NewReader(o.data))
	}
}
