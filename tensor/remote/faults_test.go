package remote_test

import (
	"compress/gzip"
	"context"
	"encoding/binary"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/remote"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func ignoreRange(w http.ResponseWriter, r *http.Request, next http.Handler) {
	r.Header.Del("Range")
	next.ServeHTTP(w, r)
}

var compress = mockstore.Rewrite(func(w http.ResponseWriter, _ *http.Request, status int, body []byte) {
	w.Header().Del("Content-Length")
	w.Header().Set("Content-Encoding", "gzip")
	w.WriteHeader(status)
	z := gzip.NewWriter(w)
	_, _ = z.Write(body)
	_ = z.Close()
})

// without makes a server that neither sends these headers nor heeds a condition.
func without(headers ...string) mockstore.Fault {
	strip := mockstore.Rewrite(func(w http.ResponseWriter, _ *http.Request, status int, body []byte) {
		for _, name := range headers {
			w.Header().Del(name)
		}
		w.WriteHeader(status)
		_, _ = w.Write(body)
	})
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.Header.Del("If-Match")
		r.Header.Del("If-Unmodified-Since")
		strip(w, r, next)
	}
}

func both(outer, inner mockstore.Fault) mockstore.Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		outer(w, r, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { inner(w, r, next) }))
	}
}

func TestAServerWithoutUsableRangesIsReadOnceFromTheStart(t *testing.T) {
	otherRange := func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Header.Get("Range") != "" {
			r.Header.Set("Range", "bytes=1-")
		}
		next.ServeHTTP(w, r)
	}
	for name, c := range map[string]struct {
		fault    mockstore.Fault
		requests int64
	}{
		"ignores Range":        {ignoreRange, 1},
		"announces no size":    {both(without("Content-Length"), ignoreRange), 1},
		"compresses the whole": {both(compress, ignoreRange), 1},
		"compresses the range": {compress, 2},
		"sends another range":  {otherRange, 2},
		"names no version":     {without("ETag", "Last-Modified"), 2},
	} {
		t.Run(name, func(t *testing.T) {
			overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
				s.SetFault(c.fault)
				f := open(t, url, patient)
				table, err := f.Table("w")
				require.NoError(t, err)
				var readers sync.WaitGroup
				for _, at := range []int64{900_000, 100, 500_000, 20_000} {
					readers.Go(func() {
						got, err := table.Bytes(at, 100_000)
						assert.NoError(t, err)
						assert.Equal(t, weights.Data[at:][:100_000], got)
					})
				}
				readers.Wait()
				holds(t, f, weights)
				assert.Equal(t, c.requests, s.Requests())
			})
		})
	}
	for name, fault := range map[string]mockstore.Fault{"ignores Range": ignoreRange, "compresses": compress, "sends another range": otherRange} {
		t.Run("later "+name, func(t *testing.T) {
			overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
				f := open(t, url)
				s.SetFault(fault)
				holds(t, f, weights)
			})
		})
	}
}

func TestAReadFromTheStartThatIsCutStartsAgain(t *testing.T) {
	overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
		plain := both(without("ETag", "Last-Modified"), ignoreRange)
		s.SetFault(both(mockstore.First(2, mockstore.Cut(300_000)), plain))
		holds(t, open(t, url), weights)

		s.SetFault(both(mockstore.First(1, mockstore.Cut(300_000)), plain))
		f := open(t, url)
		other := random("other", 1<<20)
		other.Name = "w"
		s.Put(key, encoded(t, ".safetensors", other))
		_, err := f.Tensor("w")
		assert.ErrorIs(t, err, mmap.ErrChanged)
	})
}

func TestACutBodyGoesOnFromTheByteReached(t *testing.T) {
	overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
		s.SetFault(mockstore.First(1, mockstore.Cut(100)))
		f := open(t, url, timeUnit(200*time.Millisecond))
		before := s.Sent()
		s.SetFault(mockstore.Cut(70_000)) // more often than a request may fail in a row
		holds(t, f, weights)
		assert.Less(t, s.Sent()-before, int64(len(weights.Data))*5/4)
	})
}

func TestAServerMayGiveLessThanTheRange(t *testing.T) {
	overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
		s.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			var first, last int
			_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last)
			r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first, min(last, first+9999)))
			next.ServeHTTP(w, r)
		})
		holds(t, open(t, url), weights)
	})
}

func TestABusyServerIsAskedAgain(t *testing.T) {
	overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
		s.SetFault(mockstore.First(2, mockstore.Status(503, "SlowDown", "")))
		f := open(t, url)
		s.SetFault(mockstore.First(1, mockstore.Status(429, "", "", "Retry-After", "1")))
		began := time.Now()
		holds(t, f, weights)
		assert.GreaterOrEqual(t, time.Since(began), time.Second)

		s.SetFault(mockstore.Status(429, "", "", "Retry-After", "3600"))
		assert.ErrorContains(t, refusal(t, url), "429 Too Many Requests; the server asks to come back in 1h")
		s.SetFault(mockstore.Status(503, "SlowDown", "Please reduce your request rate."))
		assert.ErrorContains(t, refusal(t, url, timeUnit(50*time.Millisecond)), url+": gave up after")
	})
}

func TestARangeThatCrawlsIsAskedAgain(t *testing.T) {
	crawl := mockstore.Rewrite(func(w http.ResponseWriter, r *http.Request, status int, body []byte) {
		w.WriteHeader(status)
		for ; len(body) > 0 && r.Context().Err() == nil; body = body[1:] { // it would take an hour
			_, _ = w.Write(body[:1])
			_ = http.NewResponseController(w).Flush()
			time.Sleep(4 * time.Millisecond)
		}
	})
	silent := func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() }
	overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
		for _, fault := range []mockstore.Fault{crawl, mockstore.Stall(500_000), silent} {
			s.SetFault(nil)
			f := open(t, url, timeUnit(50*time.Millisecond))
			s.SetFault(mockstore.First(2, fault))
			holds(t, f, weights)
		}
	})
}

func TestASilentServerIsGivenUp(t *testing.T) {
	overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
		s.SetFault(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() })
		assert.ErrorContains(t, refusal(t, url, timeUnit(time.Millisecond)), "the server is silent")
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		_, err := remote.Open(ctx, url, patient)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
	})
}

func TestAReplacedObjectIsRefused(t *testing.T) {
	var generation atomic.Int64
	stamped := func(header string, value func(int64) string) mockstore.Fault {
		return both(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			w.Header().Set(header, value(generation.Load()))
			next.ServeHTTP(w, r)
		}, without("ETag", "Last-Modified"))
	}
	for name, fault := range map[string]mockstore.Fault{
		"If-Match":         nil,
		"If-Match ignored": without(),
		"version id":       stamped("X-Amz-Version-Id", func(n int64) string { return fmt.Sprint("v", n) }),
		"no version":       without("ETag", "Last-Modified"),
		"time": mockstore.Rewrite(func(w http.ResponseWriter, _ *http.Request, status int, body []byte) {
			w.Header().Del("ETag")
			w.Header().Set("Last-Modified", time.Unix(4e9+generation.Load(), 0).UTC().Format(http.TimeFormat))
			w.WriteHeader(status)
			_, _ = w.Write(body)
		}),
	} {
		t.Run(name, func(t *testing.T) {
			overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
				s.SetFault(fault)
				f := open(t, url)
				other := random("other", 1<<20)
				other.Name = "w"
				s.Put(key, encoded(t, ".safetensors", other))
				generation.Add(1)
				_, err := f.Tensor("w")
				assert.ErrorIs(t, err, mmap.ErrChanged)
				assert.ErrorContains(t, err, url+": replaced while it was being read")
				holds(t, open(t, url), other)
			})
		})
	}
}

func TestARefusalNamesTheObjectAndTheCause(t *testing.T) {
	overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
		missing := strings.Replace(url, key, "none.tbop", 1)
		err := refusal(t, missing)
		assert.ErrorIs(t, err, fs.ErrNotExist)
		assert.EqualError(t, err, missing+": 404 Not Found: NoSuchKey: The specified key does not exist")

		s.SetFault(mockstore.Status(403, "AccessDenied", "Access\nDenied"))
		err = refusal(t, url)
		assert.ErrorIs(t, err, fs.ErrPermission)
		assert.EqualError(t, err, url+": 403 Forbidden: AccessDenied: Access Denied")

		s.SetFault(mockstore.Status(301, "PermanentRedirect", "", "X-Amz-Bucket-Region", "eu-north-1"))
		assert.ErrorContains(t, refusal(t, url), url+": 301 Moved Permanently: PermanentRedirect")
		assert.ErrorContains(t, refusal(t, url), "the bucket is in the region eu-north-1")

		s.SetFault(nil)
		s.Put(key, nil)
		assert.EqualError(t, refusal(t, url), url+": the file is empty")
		s.Put(key, []byte("<!DOCTYPE html><html>Sign in</html>"))
		assert.ErrorContains(t, refusal(t, url), "an HTML or XML page")
	})
}

const signature = "s3cr3t%2Fs1gnature"

func TestASignedURL(t *testing.T) {
	s := start(t)
	s.Put("a b/模型+.safetensors", encoded(t, ".safetensors", weights))
	const path = "/bucket/a%20b/%e6%a8%a1%e5%9e%8b%2B.safetensors"
	query := "?z=1&X-Amz-Date=20200101T000000Z&X-Amz-Expires=60&X-Amz-Signature=" + signature
	s.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodGet && r.RequestURI == path+query {
			next.ServeHTTP(w, r)
		} else {
			mockstore.Refuse(w, 403, "SignatureDoesNotMatch", "")
		}
	})
	f := open(t, s.URL+path+query, timeUnit(20*time.Millisecond))
	holds(t, f, weights)
	assert.Equal(t, s.URL+path, f.Name())

	for cause, fault := range map[string]mockstore.Fault{
		"the signed URL expired at 2020-01-01T00:01:00Z": mockstore.Status(403, "AccessDenied", "s3cr3t/s1gnature of "+path+query),
		"gave up": func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) },
		"there have been 10": func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			http.Redirect(w, r, r.RequestURI, http.StatusFound)
		},
	} {
		s.SetFault(fault)
		_, err := f.Tensor("w")
		assert.ErrorContains(t, err, s.URL+path+": ")
		assert.ErrorContains(t, err, cause)
		assert.NotContains(t, err.Error(), "s3cr3t")
	}
	for _, url := range []string{"http://me:s3cr3t@" + s.URL[len("http://"):] + "/%zz.tbop" + query, "s3://me:s3cr3t@bucket/m.tbop"} {
		assert.NotContains(t, refusal(t, url).Error(), "s3cr3t")
	}
}

func TestARedirectCarriesNoSignature(t *testing.T) {
	s := start(t)
	s.Put(key, encoded(t, ".safetensors", weights))
	s.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		assert.NotContains(t, fmt.Sprint(r.Header), "s3cr3t")
		next.ServeHTTP(w, r)
	})
	front := httptest.NewServer(http.RedirectHandler(s.WebURL(key), http.StatusFound))
	defer front.Close()
	holds(t, open(t, front.URL+"/m.safetensors?sig="+signature), weights)
}

func TestAnAbsurdHeaderIsRefusedUnread(t *testing.T) {
	le := binary.LittleEndian
	gguf := func(tensors, entries uint64) []byte {
		return le.AppendUint64(le.AppendUint64([]byte("GGUF\x03\x00\x00\x00"), tensors), entries)
	}
	for name, head := range map[string][]byte{
		"safetensors": append(le.AppendUint64(nil, 1<<39), '{'),
		"index":       []byte(`{"weight_map": {`),
		"GGUF count":  gguf(1<<36, 0),
		"GGUF string": le.AppendUint64(gguf(0, 1), 1<<38),
		"npy":         []byte("\x93NUMPY\x02\x00\xff\xff\xff\x7f{"),
		"text":        []byte(strings.Repeat("word 0.5 0.25\n", 200_000)),
	} {
		t.Run(name, func(t *testing.T) {
			var asked atomic.Int64
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				var first, last int64
				_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last)
				if asked.Add(last+1-first) > 2<<20 {
					http.Error(w, "", http.StatusBadRequest)
					return
				}
				w.Header().Set("ETag", `"1"`)
				w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, last, int64(1)<<40))
				w.WriteHeader(http.StatusPartialContent)
				body := make([]byte, last+1-first)
				copy(body, head[min(first, int64(len(head))):])
				_, _ = w.Write(body)
			}))
			defer server.Close()
			assert.ErrorIs(t, refusal(t, server.URL+"/m.bin", patient), store.ErrLimit)
		})
	}
}

func TestAServerThatIsAlwaysSlowToBeginIsNotAskedTwice(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits for seconds")
	}
	s := start(t)
	s.Put(key, encoded(t, ".safetensors", weights))
	s.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		time.Sleep(1200 * time.Millisecond)
		next.ServeHTTP(w, r)
	})
	f := open(t, s.WebURL(key))
	before := s.Requests()
	holds(t, f, weights)
	assert.EqualValues(t, 1, s.Requests()-before)
}
