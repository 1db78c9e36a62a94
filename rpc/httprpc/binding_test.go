package httprpc_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/compress"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

func echoWithTrailer(ctx context.Context, s *conformance.Stream) error {
	s.SetTrailer("took", "3")
	return conformance.Echo(ctx, s)
}

var trailerFrame = frame(9, message("\x01"+u32(1)+text("took")+text("3")))

func TestUnaryBytes(t *testing.T) {
	p := dial(t, serve(t, echoWithTrailer))
	for sent, body := range map[string]string{ // all on one connection
		request("/Test/Unary", unaryType, "bare"):                                     "bare",
		request("/Test/Unary", "Application/Bebop; v=1", ""):                          "",
		head("/Test/Unary", unaryType, chunked) + chunk("a") + chunk("b") + chunk(""): "ab",
	} {
		a := p.send(sent).answer()
		a.Header.Del("Date")
		require.Equal(t, http.StatusOK, a.StatusCode)
		require.Equal(t, http.Header{
			"Content-Type": {unaryType}, "Content-Length": {strconv.Itoa(len(body))}, "Took": {"3"},
			"X-Content-Type-Options": {"nosniff"},
		}, a.Header)
		require.Equal(t, body, a.body)
	}
}

func TestErrorBytes(t *testing.T) {
	p := dial(t, serve(t, func(_ context.Context, s *conformance.Stream) error {
		code, _ := strconv.Atoi(s.Metadata()["code"])
		s.SetTrailer("k", "v")
		return rpc.Errorf(rpc.Code(code), "no")
	}))
	statuses := map[int]int{1: 499, 3: 400, 4: 408, 5: 404, 7: 403, 8: 429, 12: 501, 14: 503, 16: 401, 2: 500, 6: 500, 13: 500, 200: 500}
	for code, status := range statuses {
		record := message("\x01" + string([]byte{byte(code)}) + "\x02" + text("no") + "\x03" + u32(1) + text("k") + text("v"))
		a := p.send(request("/Test/Unary", unaryType, "", fmt.Sprint("Code: ", code))).answer()
		require.Equal(t, []any{status, strconv.Itoa(code), record}, []any{a.StatusCode, a.Header.Get("Bebop-Status"), a.body})
		a = p.send(request("/Test/Download", streamType, "", fmt.Sprint("Code: ", code))).answer()
		require.Equal(t, []any{200, frame(3, record)}, []any{a.StatusCode, a.body})
	}
}

func TestServerStreamBytes(t *testing.T) {
	deadline := time.Now().Add(time.Hour).UnixMilli()
	p := dial(t, serve(t, func(ctx context.Context, s *conformance.Stream) error {
		got, _ := ctx.Deadline()
		assert.Equal(t, time.UnixMilli(deadline), got)
		assert.Equal(t, rpc.Metadata{"x-list": "a, b", "odd key": "1\n"}, s.Metadata())
		assert.NoError(t, s.Send([]byte("next"), s.Cursor()+1))
		return echoWithTrailer(ctx, s)
	}))
	a := p.send(request("/Test/Download", streamType, "bare", fmt.Sprint("bebop-deadline: ", deadline), "bebop-cursor: 41",
		"X-List: a", "x-list: b", "Accept: */*", "bebop-metadata: odd+key=1%0A&x-list=forged")).answer()
	require.Equal(t, []any{200, streamType}, []any{a.StatusCode, a.Header.Get("Content-Type")})
	require.Equal(t, frame(16, "next")+u32(42)+u32(0)+frame(0, "bare")+trailerFrame, a.body)
}

func TestClientStreamBytes(t *testing.T) {
	url := serve(t, conformance.Echo)
	a := dial(t, url).send(request("/Test/Upload", streamType, frame(0, "a")+frame(0, "")+frame(1, "b"))).answer()
	require.Equal(t, frame(1, "ab"), a.body)

	// The answer does not wait for the body's end.
	a = dial(t, url).send(head("/Test/Upload", streamType, chunked) + chunk(frame(0, "a")+frame(1, ""))).answer()
	require.Equal(t, frame(1, "a"), a.body)
}

func TestDuplexBytes(t *testing.T) {
	body, requests := io.Pipe()
	defer requests.Close()
	resp, err := h2c(t, serve(t, echoWithTrailer)+"/Test/Duplex", streamType, body)
	require.NoError(t, err, "the headers come before any request")
	for _, payload := range []string{"one", ""} {
		_, err = io.WriteString(requests, frame(0, payload))
		require.NoError(t, err)
		got := make([]byte, 9+len(payload))
		_, err = io.ReadFull(resp.Body, got)
		require.NoError(t, err)
		require.Equal(t, frame(0, payload), string(got))
	}
	_, err = io.WriteString(requests, frame(1, ""))
	require.Equal(t, trailerFrame, readAnswer(t, resp, err).body)
	require.Equal(t, http.Header{"Took": {"3"}}, resp.Trailer)
}

func TestRefusals(t *testing.T) {
	url := serve(t, func(context.Context, *conformance.Stream) error {
		t.Error("the handler ran")
		return nil
	})
	for _, c := range []struct {
		sent   string
		status int
		code   rpc.Code
		detail string
	}{
		{request("/Test/Absent", unaryType, ""), 404, rpc.NotFound, "no method"},
		{request("/Test/Absent", streamType, ""), 200, rpc.NotFound, "no method"},
		{request("/Test/Unary/", unaryType, ""), 404, rpc.NotFound, "no method"},
		{request("/", unaryType, ""), 404, rpc.NotFound, "no method"},
		{request("/Test/Absent", unaryType, "", "Bebop-Deadline: 1"), 408, rpc.DeadlineExceeded, "deadline"},
		{request("/Test/Unary", unaryType, "", "Bebop-Deadline: 0"), 408, rpc.DeadlineExceeded, "deadline"},
		{request("/Test/Unary", unaryType, "", "Bebop-Deadline: 5s"), 400, rpc.InvalidArgument, "bebop-deadline"},
		{request("/Test/Download", streamType, "", "Bebop-Cursor: -1"), 200, rpc.InvalidArgument, "bebop-cursor"},
		{request("/Test/Unary", unaryType, "", "Bebop-Metadata: %zz"), 400, rpc.InvalidArgument, "bebop-metadata"},
		{request("/Test/Unary", "text/plain", ""), 501, rpc.Unimplemented, "application/bebop"},
		{request("/Test/Unary", streamType, ""), 200, rpc.Unimplemented, "unary"},
		{request("/Test/Download", unaryType, ""), 501, rpc.Unimplemented, "application/bebop+stream"},
		{request("/Test/Duplex", streamType, ""), 200, rpc.Unimplemented, "HTTP/2"},
		{request("/Test/Unary", unaryType, "x", "Content-Encoding: br"), 501, rpc.Unimplemented, "codec"},
		{request("/Test/Upload", streamType, "x", "Content-Encoding: gzip"), 200, rpc.Unimplemented, "content-encoding"},
		{request("/Test/Typed", unaryType, "short"), 400, rpc.InvalidArgument, "cannot decode"},
		{request("/_bebop/batch", unaryType, ""), 501, rpc.Unimplemented, "batches"},
		{request("/_bebop/resolve", streamType, ""), 200, rpc.Unimplemented, "futures"},
	} {
		t.Run(c.detail, func(t *testing.T) { dial(t, url).send(c.sent).answer().requireFailure(t, c.status, c.code, c.detail) })
	}
	a := dial(t, url).send("GET /Test/Unary HTTP/1.1\r\nHost: test\r\n\r\n").answer()
	require.Equal(t, []any{405, "POST"}, []any{a.StatusCode, a.Header.Get("Allow")})
}

func TestReservedPaths(t *testing.T) {
	server := rpc.NewServer(rpc.WithoutDiscovery())
	url := conformance.ServeHTTP(t, httprpc.NewServer(server), "http", nil)
	for id, name := range []string{"discovery", "batch", "dispatch", "resolve", "cancel"} {
		method := rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("_bebop", name, uint32(id), "", "")
		method.Register(server, func(context.Context, *rpc.Raw) (*rpc.Raw, error) { return &rpc.Raw{byte(id)}, nil })
		require.Equal(t, string([]byte{byte(id)}), dial(t, url).send(request("/_bebop/"+name, unaryType, "")).answer().body)
		got, err := method.Call(t.Context(), newClient(t, url), nil)
		require.NoError(t, err)
		require.Equal(t, rpc.Raw{byte(id)}, *got)
	}
}

func TestAnotherPathWithTheSameHashIsNotFound(t *testing.T) {
	server := rpc.NewServer()
	rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Admin", "Erase", methodid.Of("/Public/Read"), "", "").Register(server,
		func(_ context.Context, m *rpc.Raw) (*rpc.Raw, error) { return m, nil })
	url := conformance.ServeHTTP(t, httprpc.NewServer(server), "http", nil)
	dial(t, url).send(request("/Public/Read", unaryType, "")).answer().requireFailure(t, 404, rpc.NotFound, "no method")
}

func TestMetadataCannotInjectAHeader(t *testing.T) {
	address := serve(t, func(ctx context.Context, s *conformance.Stream) error {
		for key, value := range conformance.Awkward {
			s.SetTrailer(key, value)
		}
		return conformance.Echo(ctx, s)
	})
	a := dial(t, address).send(request("/Test/Unary", unaryType, "body")).answer()
	require.Equal(t, []any{200, unaryType, "body", false}, []any{a.StatusCode, a.Header.Get("Content-Type"), a.body, a.Close})
	require.Equal(t, []string{"Bebop-Metadata", "Content-Length", "Content-Type", "Date", "X-Content-Type-Options", "X-Plain"},
		slices.Sorted(maps.Keys(a.Header)))
	packed, err := url.ParseQuery(a.Header.Get("Bebop-Metadata"))
	require.NoError(t, err)
	require.Len(t, packed, len(conformance.Awkward)-1)
	require.Equal(t, conformance.Awkward["lines"], packed.Get("lines"))

	resp, err := h2c(t, address+"/Test/Download", streamType, nil)
	require.Equal(t, []string{"Bebop-Metadata", "X-Plain"}, slices.Sorted(maps.Keys(readAnswer(t, resp, err).Trailer)))
}

func gzipped(plain string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = io.WriteString(w, plain)
	_ = w.Close()
	return packed.String()
}

func TestCompressedBareBodies(t *testing.T) {
	plain := strings.Repeat("tensor", 1000)
	url := serve(t, conformance.Echo, rpc.WithCompression(compress.Gzip()), rpc.WithMaxMessageSize(len(plain)))
	a := dial(t, url).send(request("/Test/Unary", unaryType, gzipped(plain), "Content-Encoding: gzip")).answer()
	require.Equal(t, []string{"", plain}, []string{a.Header.Get("Content-Encoding"), a.body})

	a = dial(t, url).send(request("/Test/Unary", unaryType, plain, "Bebop-Encoding: gzip")).answer()
	require.Equal(t, "gzip", a.Header.Get("Content-Encoding"))
	unpacked, err := gzip.NewReader(strings.NewReader(a.body))
	require.NoError(t, err)
	got, err := io.ReadAll(unpacked)
	require.NoError(t, err)
	require.Equal(t, plain, string(got))

	dial(t, url).send(request("/Test/Unary", unaryType, gzipped(plain+"!"), "Content-Encoding: gzip")).answer().
		requireFailure(t, 429, rpc.ResourceExhausted, "decompresses")
}

func TestCORS(t *testing.T) {
	const page = "https://app.example"
	ask := func(method, origin string, opts ...httprpc.Option) *httptest.ResponseRecorder {
		r, w := httptest.NewRequest(method, "/Test/Unary", nil), httptest.NewRecorder()
		r.Header = http.Header{"Origin": {origin}, "Content-Type": {unaryType}, "Access-Control-Request-Headers": {"authorization,content-type"}}
		httprpc.NewHandler(conformance.NewServer(conformance.Echo), opts...).ServeHTTP(w, r)
		return w
	}
	for _, allowed := range []string{page, page + "/", "*"} {
		w := ask(http.MethodOptions, page, httprpc.WithOrigins("https://other.example", allowed))
		require.Equal(t, http.StatusNoContent, w.Code)
		require.Subset(t, w.Header(), http.Header{
			"Access-Control-Allow-Origin": {page}, "Access-Control-Allow-Methods": {"POST"},
			"Access-Control-Allow-Headers": {"authorization,content-type"}, "Vary": {"Origin"},
		})
		require.NotContains(t, w.Header(), "Access-Control-Allow-Credentials")
	}
	require.Subset(t, ask(http.MethodPost, page, httprpc.WithOrigins(page)).Header(),
		http.Header{"Access-Control-Allow-Origin": {page}, "Access-Control-Expose-Headers": {"*"}})
	for _, other := range []string{"http://app.example", page + ".other.example", page + ":8443", "null"} {
		require.NotContains(t, ask(http.MethodOptions, other, httprpc.WithOrigins(page)).Header(), "Access-Control-Allow-Origin")
	}
	require.NotContains(t, ask(http.MethodOptions, page).Header(), "Access-Control-Allow-Origin")
}

func TestHandlerSeesTheRequestsValues(t *testing.T) {
	type key struct{}
	server := conformance.NewServer(func(ctx context.Context, s *conformance.Stream) error {
		return s.Send(fmt.Append(nil, ctx.Value(key{})), 0)
	})
	r := httptest.NewRequestWithContext(context.WithValue(t.Context(), key{}, "from middleware"), http.MethodPost, "/Test/Unary", nil)
	r.Header.Set("Content-Type", unaryType)
	w := httptest.NewRecorder()
	httprpc.NewHandler(server).ServeHTTP(w, r)
	require.Equal(t, "from middleware", w.Body.String())
}
