package remote_test

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestLimitOnAFileOfUnknownSize(t *testing.T) {
	limittest.Run(t, 256<<20, func(t *testing.T) {
		overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
			s.SetFault(compress)
			size := int64(len(s.Get(key)))
			holds(t, open(t, url, store.WithMaxDecodedSize(size)), weights)
			err := refusal(t, url, store.WithMaxDecodedSize(size-1))
			require.ErrorIs(t, err, store.ErrLimit)
			require.ErrorContains(t, err, "store.WithMaxDecodedSize")
		})
	}, "A remote file that the server compresses, or whose size it does not announce")
}

func TestLimitOnAttempts(t *testing.T) {
	limittest.Run(t, 256<<20, func(t *testing.T) {
		overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
			s.SetFault(mockstore.First(9, mockstore.Status(500, "", "")))
			open(t, url, timeUnit(50*time.Millisecond))
			s.SetFault(mockstore.First(10, mockstore.Status(500, "", "")))
			require.ErrorContains(t, refusal(t, url, timeUnit(50*time.Millisecond)), "gave up after 10 attempts")
		})
	}, "Attempts at a remote request that bring no byte")
}

func TestLimitOnTheHubsAnswers(t *testing.T) {
	limittest.Run(t, 768<<20, func(t *testing.T) {
		startHub(t)
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/api/models/org/name/revision/main" {
				_, _ = w.Write(bytes.Repeat([]byte{' '}, 64<<20+1))
				return
			}
			w.Header().Set("Link", fmt.Sprintf(`<?page=%d>; rel="next"`, time.Now().UnixNano()))
			fmt.Fprint(w, "[]")
		}))
		defer server.Close()
		t.Setenv("HF_ENDPOINT", server.URL)
		require.ErrorContains(t, refusal(t, "hf://org/name"), "more than the 67108864 bytes")
		require.ErrorContains(t, refusal(t, "hf://org/name@"+commitA), "over 10000 pages")
	}, "An answer of the Hub, and the pages of its listing")
}
