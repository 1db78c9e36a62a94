package remote_test

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
)

const token = "hf_s3cr3tt0ken"

var commitA, commitB = strings.Repeat("a", 40), strings.Repeat("b", 40)

// A mockHub has the repository org/name. It lists two files a page, and redirects each
// download to another server, whose keys are COMMIT/PATH and which sends no ETag.
type mockHub struct {
	*httptest.Server
	files               *mockstore.Server
	main                atomic.Pointer[string]
	requests, signature atomic.Int64
	gated, down         atomic.Bool
	cache               string
}

func startHub(t *testing.T) *mockHub {
	h := &mockHub{files: mockstore.Start(t)}
	h.main.Store(&commitA)
	h.files.SetFault(both(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		assert.NotContains(t, fmt.Sprint(r.Header), token)
		if r.URL.Query().Get("sig") != fmt.Sprint(h.signature.Load()) {
			mockstore.Refuse(w, 403, "AccessDenied", "Request has expired")
			return
		}
		next.ServeHTTP(w, r)
	}, without("ETag", "Last-Modified")))
	mux := http.NewServeMux()
	mux.HandleFunc("/api/models/org/name/revision/{revision}", func(w http.ResponseWriter, r *http.Request) {
		commit := map[string]string{"main": *h.main.Load(), "refs/pr/1": commitB, "dev/x": commitB}[r.PathValue("revision")]
		if commit == "" {
			w.Header().Set("X-Error-Code", "RevisionNotFound")
			w.WriteHeader(404)
		}
		_ = json.NewEncoder(w).Encode(map[string]string{"sha": commit})
	})
	mux.HandleFunc("/api/models/org/name/tree/{commit}", h.list)
	mux.HandleFunc("/api/models/org/name/tree/{commit}/{dir}", h.list)
	mux.HandleFunc("/org/name/resolve/{file...}", func(w http.ResponseWriter, r *http.Request) {
		if h.gated.Load() && r.Header.Get("Authorization") != "Bearer "+token {
			w.Header().Set("X-Error-Code", "GatedRepo")
			w.Header().Set("X-Error-Message", "Access is restricted for "+r.Header.Get("Authorization"))
			w.WriteHeader(403)
			return
		}
		http.Redirect(w, r, fmt.Sprint(h.files.WebURL(r.PathValue("file")), "?sig=", h.signature.Load()), http.StatusFound)
	})
	h.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if h.requests.Add(1); h.down.Load() {
			panic(http.ErrAbortHandler)
		}
		mux.ServeHTTP(w, r)
	}))
	t.Cleanup(h.Close)
	for _, name := range []string{
		"HF_TOKEN", "HUGGING_FACE_HUB_TOKEN", "HF_TOKEN_PATH", "HF_HUB_DISABLE_IMPLICIT_TOKEN",
		"HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE", "HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE",
	} {
		t.Setenv(name, "")
	}
	h.cache = filepath.Join(t.TempDir(), "hub")
	t.Setenv("HF_HOME", filepath.Dir(h.cache))
	t.Setenv("HF_ENDPOINT", h.URL+"/")
	return h
}

func (h *mockHub) list(w http.ResponseWriter, r *http.Request) {
	var entries []map[string]string
	for _, key := range h.files.Keys() {
		if path, ok := strings.CutPrefix(key, r.PathValue("commit")+"/"); ok && strings.HasPrefix(path, r.PathValue("dir")) {
			entries = append(entries, map[string]string{"type": "file", "path": path})
		}
	}
	at, _ := strconv.Atoi(r.URL.Query().Get("cursor"))
	if at+2 < len(entries) {
		w.Header().Set("Link", fmt.Sprintf(`<%s%s?cursor=%d>; rel="next"`, h.URL, r.URL.EscapedPath(), at+2))
	}
	_ = json.NewEncoder(w).Encode(entries[at:min(at+2, len(entries))])
}

func TestTheHubIsReadAtOneCommit(t *testing.T) {
	h := startHub(t)
	dir, tensors := sharded(t, 5, 128<<10) // the index is on the listing's last page
	h.files.PutDir(t, commitA+"/", dir)
	h.files.Put(commitB+"/text encoder/模型.tbop", encoded(t, ".tbop", weights))
	h.files.Put(commitB+"/model.safetensors", encoded(t, ".safetensors", tensors[0]))

	f := open(t, "hf://org/name", patient)
	h.main.Store(&commitB)
	before := h.requests.Load()
	holds(t, f, tensors...)
	assert.Equal(t, before, h.requests.Load(), "the ranges go straight to where the Hub led")
	h.signature.Add(1)
	holds(t, f, tensors...)

	holds(t, open(t, "hf://org/name@"+commitA), tensors...)
	holds(t, open(t, "hf://org/name/"), tensors[0])
	for _, rest := range []string{"/text encoder", "/text encoder/", "@refs/pr/1/text encoder/模型.tbop", "@dev%2Fx/text encoder"} {
		holds(t, open(t, "hf://org/name"+rest), weights)
	}
	assert.EqualError(t, refusal(t, "hf://org/name@v9"), "hf://org/name@v9: 404 Not Found: RevisionNotFound")
	assert.ErrorIs(t, refusal(t, "hf://org/name/none.gguf"), fs.ErrNotExist)
	assert.ErrorContains(t, refusal(t, "hf://gpt2"), "want hf://org/name")
	assert.NoDirExists(t, h.cache)
}

func TestAGatedModelNeedsTheTokenWhichStaysBehind(t *testing.T) {
	h := startHub(t)
	h.files.Put(commitA+"/model.safetensors", encoded(t, ".safetensors", weights))
	h.gated.Store(true)
	err := refusal(t, "hf://org/name")
	assert.ErrorIs(t, err, fs.ErrPermission)
	assert.ErrorContains(t, err, "hf://org/name@"+commitA+"/model.safetensors: 403")
	assert.ErrorContains(t, err, "it is gated: ask for access at "+h.URL+"/org/name, and set HF_TOKEN")

	require.NoError(t, os.WriteFile(filepath.Join(os.Getenv("HF_HOME"), "token"), []byte(token+"\n"), 0o600))
	holds(t, open(t, "hf://org/name"), weights)
	t.Setenv("HF_TOKEN", "hf_wr0ngt0ken")
	err = refusal(t, "hf://org/name")
	assert.ErrorContains(t, err, "the token's account has no access")
	assert.NotContains(t, err.Error(), "wr0ng")
	t.Setenv("HF_TOKEN", token)
	holds(t, open(t, "hf://org/name"), weights)
}

func TestFilesInTheHubsCacheAreUsed(t *testing.T) {
	h := startHub(t)
	dir, tensors := sharded(t, 2, 128<<10)
	h.files.PutDir(t, commitA+"/", dir)
	t.Setenv("HF_HUB_OFFLINE", "yes")
	assert.ErrorContains(t, refusal(t, "hf://org/name"), "HF_HUB_OFFLINE")

	cache := t.TempDir()
	t.Setenv("HF_HUB_CACHE", cache)
	repo := filepath.Join(cache, "models--org--name")
	snapshot := filepath.Join(repo, "snapshots", commitA)
	require.NoError(t, os.CopyFS(snapshot, os.DirFS(dir)))
	require.NoError(t, os.MkdirAll(filepath.Join(repo, "refs"), 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(repo, "refs", "main"), []byte(commitA), 0o600))
	holds(t, open(t, "hf://org/name"), tensors...)
	second := filepath.Join(snapshot, "model-00002-of-00002.safetensors")
	require.NoError(t, os.Rename(second, filepath.Join(cache, "aside")))
	assert.ErrorContains(t, refusal(t, "hf://org/name"), "HF_HUB_OFFLINE")
	assert.Zero(t, h.requests.Load())

	t.Setenv("HF_HUB_OFFLINE", "0")
	holds(t, open(t, "hf://org/name", patient), tensors...)
	assert.Less(t, h.files.Sent(), int64(200<<10), "only the missing shard is fetched")
	assert.NoFileExists(t, second)

	require.NoError(t, os.Rename(filepath.Join(cache, "aside"), second))
	h.down.Store(true)
	holds(t, open(t, "hf://org/name", timeUnit(time.Millisecond)), tensors...)
}
