package httprpc_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/compress"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

// FuzzRequest checks that any request gets a response of the binding's shape.
func FuzzRequest(f *testing.F) {
	for _, seed := range []string{
		request("/Test/Unary", unaryType, "bare", "Bebop-Deadline: 99999999999999", "Bebop-Metadata: a%0D=b", "Set-Cookie: a"),
		request("/Test/Unary", unaryType, gzipped(strings.Repeat("x", 2000)), "Content-Encoding: gzip", "Bebop-Encoding: gzip"),
		request("/Test/Typed", unaryType, "0123456789abcdef"),
		request("/Test/Download", streamType, "bare", "Bebop-Cursor: 7"),
		request("/Test/Duplex", streamType, frame(16, "a")+u32(1)+u32(0)+trailerFrame),
		head("/Test/Upload", streamType, chunked, "Bebop-Encoding: gzip") + chunk(frame(4, gzipped("a"))+frame(1, "b")) + chunk(""),
		request("/_bebop/discovery", unaryType, ""),
		"OPTIONS /Test/Unary HTTP/1.1\r\nHost: test\r\nOrigin: https://app.example\r\n\r\n",
	} {
		f.Add([]byte(seed), false)
		f.Add([]byte(seed), true)
	}
	handler := httprpc.NewHandler(conformance.NewServer(func(ctx context.Context, s *conformance.Stream) error {
		for key, value := range s.Metadata() {
			s.SetTrailer(key, value)
		}
		return conformance.Echo(ctx, s)
	}, rpc.WithMaxMessageSize(64<<10), rpc.WithCompression(compress.Gzip())), httprpc.WithOrigins("*"))

	f.Fuzz(func(t *testing.T, sent []byte, asHTTP2 bool) {
		r, err := http.ReadRequest(bufio.NewReader(bytes.NewReader(sent)))
		if err != nil {
			return
		}
		if asHTTP2 {
			r.ProtoMajor = 2
		}
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, r)
		for name, values := range w.Header() {
			require.False(t, strings.ContainsAny(name+strings.Join(values, ""), "\r\n\x00"), "%q: %q", name, values)
		}
		require.NotContains(t, w.Header(), "Set-Cookie")
		switch w.Header().Get("Content-Type") {
		case streamType:
			require.Equal(t, 200, w.Code)
			requireWholeFrames(t, w.Body.Bytes())
		case unaryType:
			require.EqualValues(t, w.Body.Len(), w.Result().ContentLength)
			require.Equal(t, w.Code != 200, w.Header().Get("Bebop-Status") != "")
			require.NotEqual(t, "13", w.Header().Get("Bebop-Status"), "%q", w.Body)
		default:
			require.NotEqual(t, http.MethodPost, r.Method)
		}
	})
}

// requireWholeFrames checks that b is frames, of which the last alone ends the stream.
func requireWholeFrames(t *testing.T, b []byte) {
	for ended := false; !ended; {
		require.GreaterOrEqual(t, len(b), 9)
		size := 9 + int(b[0]) + int(b[1])<<8 + int(b[2])<<16
		require.LessOrEqual(t, size, len(b))
		ended, b = b[4]&1 != 0, b[size:]
	}
	require.Empty(t, b)
}

// A canned transport answers every request with the same bytes.
type canned []byte

func (c canned) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Body != nil {
		go func() { _, _ = io.Copy(io.Discard, r.Body) }()
	}
	return http.ReadResponse(bufio.NewReader(bytes.NewReader(c)), r)
}

func response(status int, kind, body string, headers ...string) string {
	lines := append([]string{fmt.Sprint("HTTP/1.1 ", status), "Content-Type: " + kind}, headers...)
	return strings.Join(lines, "\r\n") + "\r\n\r\n" + body
}

// FuzzResponse checks that whatever a server answers, a call ends with success or a status.
func FuzzResponse(f *testing.F) {
	for _, seed := range []string{
		response(200, unaryType, "bare", "Content-Length: 4", "Bebop-Metadata: a%0D=b", "Took: 3"),
		response(200, unaryType, chunk(gzipped("bare"))+chunk(""), chunked, "Content-Encoding: gzip"),
		response(404, unaryType, message("\x01\x05\x02"+text("no")), "Bebop-Status: 5"),
		response(200, streamType, frame(16, "a")+u32(1)+u32(0)+frame(4, gzipped("b"))+trailerFrame),
		response(200, streamType, chunk(frame(1, "a"))+"0\r\nTook: 3\r\n\r\n", chunked, "Trailer: Took"),
		response(502, "text/plain", "bad gateway"),
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, answer []byte) {
		client := newClient(t, "http://127.0.0.1:1", httprpc.WithRoundTripper(canned(answer)),
			rpc.WithMaxMessageSize(64<<10), rpc.WithCompression(compress.Gzip()), rpc.WithBackoff(rpc.Backoff{Attempts: 2}))
		_, unaryErr := conformance.Unary.Call(t.Context(), client, nil)
		_, downloadErr := download(t.Context(), client)
		upload, uploadErr := conformance.Upload.Call(t.Context(), client)
		if uploadErr == nil {
			_, uploadErr = upload.CloseAndReceive()
		}
		for _, err := range []error{unaryErr, downloadErr, uploadErr} {
			if err != nil {
				require.IsType(t, &rpc.Error{}, err)
				require.NotErrorIs(t, err, io.EOF)
			}
		}
	})
}
