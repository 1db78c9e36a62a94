package e2e

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

// A browser repeats requests and adds cookies by itself. See testdata/rules.html.
func TestBrowserRepeatsNoCallAndLendsNoCookie(t *testing.T) {
	chromium := testenv.Program(t, "chromium")
	var slowRuns atomic.Int32
	server := conformance.NewServer(func(_ context.Context, s *conformance.Stream) error {
		if s.Metadata()["slow"] != "" {
			slowRuns.Add(1)
			return context.DeadlineExceeded // as from a deadline further down; a repeat would still be in time
		}
		return s.Send([]byte("cookie: "+s.Metadata()["cookie"]), 0)
	})
	allowing := func(origin string) string {
		upgrade := httprpc.WithUpgrade(wsrpc.NewHandler(server, wsrpc.WithOrigins(origin)))
		return conformance.ServeHTTP(t, httprpc.NewServer(server, httprpc.WithOrigins(origin), upgrade), "http", nil)
	}

	mux := http.NewServeMux()
	site := httptest.NewServer(mux)
	defer site.Close()
	task := map[string]any{"anyOrigin": allowing("*"), "named": allowing(site.URL), "id": conformance.Download.ID}
	reports := make(chan map[string]string, 1)
	mux.Handle("/", http.FileServer(http.Dir("testdata")))
	mux.Handle("/page/", http.FileServer(http.Dir(filepath.Join(testenv.Root(), "examples", "embedding"))))
	mux.HandleFunc("/task", func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(task) })
	mux.HandleFunc("/results", func(_ http.ResponseWriter, r *http.Request) {
		var results map[string]string
		assert.NoError(t, json.NewDecoder(r.Body).Decode(&results))
		reports <- results
	})
	log := browse(t, chromium, site.URL+"/rules.html")

	select {
	case results := <-reports:
		assert.EqualValues(t, 1, slowRuns.Load())
		assert.Equal(t, map[string]string{
			"late": "504 4", "anyOrigin fetch": "blocked",
			"anyOrigin websocket": "cookie: ", "named websocket": "cookie: session=secret",
		}, results)
	case <-time.After(2 * time.Minute):
		text, _ := os.ReadFile(log)
		t.Fatalf("the page reported nothing:\n%s", text)
	}
}
