package embedrpc_test

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/embedrpc"
)

func request(h http.Handler, method, path, body string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	r := httptest.NewRequest(method, path, io.MultiReader(strings.NewReader(body))) // of unknown length
	r.Header.Set("Authorization", "Bearer the-callers")
	h.ServeHTTP(w, r)
	return w
}

func post(s *embedrpc.Service, body string) *httptest.ResponseRecorder {
	return request(s.Handler(nil), "POST", "/v1/embeddings", body)
}

func assertError(t *testing.T, res *httptest.ResponseRecorder, status int, message string) {
	t.Helper()
	var body struct{ Error map[string]any }
	require.NoError(t, json.Unmarshal(res.Body.Bytes(), &body))
	assert.Equal(t, status, res.Code, message)
	assert.Contains(t, body.Error["message"], message)
	assert.Len(t, body.Error, 4, "message, type, param and code")
}

func TestOpenAIRoutes(t *testing.T) {
	service, _ := serve(t, counting(3))
	for body, want := range map[string]string{
		`{"input":"1","model":"any","user":"u"}`:                 `[1,2,3]`,
		`{"input":["1"],"dimensions":null}`:                      `[1,2,3]`,
		`{"input":"3","dimensions":2,"encoding_format":"float"}`: `[0.6,0.8]`,
		`{"input":"1","encoding_format":"base64"}`:               `"AACAPwAAAEAAAEBA"`,
	} {
		assert.JSONEq(t, `{"object":"list","model":"count","usage":{"prompt_tokens":1,"total_tokens":1},
			"data":[{"object":"embedding","index":0,"embedding":`+want+`}]}`, post(service, body).Body.String())
	}
	assert.Equal(t, 200, post(service, `{"input":"\ud83d\ude00 \\ud83d"}`).Code)
	for body, want := range map[string]string{
		``: "not JSON", `[]`: "must be a JSON object", `{}`: "input is required", `{"input":7}`: "input is required",
		`{"input":[]}`: "the input is empty", `{"input":""}`: "input 0: the text is empty", `{"input":["1",null]}`: "input 1 is not a string",
		`{"input":[1,2]}`: "token ids", `{"input":[[1,2]]}`: "token ids", `{"input":["1","long"]}`: "input 1: too long",
		"{\"input\":\"\xff\"}": "not valid UTF-8", `{"input":"\ud83d!"}`: "not valid UTF-8",
		`{"input":"1","dimensions":0}`: "at least 1", `{"input":"1","dimensions":4}`: "at most 3", `{"input":"1","dimensions":"2"}`: "dimensions must be",
		`{"input":"1","encoding_format":"hex"}`:               "encoding_format must be",
		`{"input":[` + strings.Repeat(`"1",`, 2048) + `"1"]}`: "too many inputs",
	} {
		assertError(t, post(service, body), 400, want)
	}
	assertError(t, post(service, `{"input":"panic"}`), 500, "the model panicked")
	t.Run("Bytes of a request to /v1/embeddings", func(t *testing.T) {
		for range 5 { // which together would pass the limit on bodies in progress
			assertError(t, post(service, strings.Repeat(" ", 16<<20+1)), 413, "over the limit of 16777216 bytes")
		}
	})

	h := service.Handler(nil)
	const model = `{"id":"count","object":"model","created":0,"owned_by":"tensorbop"}`
	assert.JSONEq(t, `{"object":"list","data":[`+model+`]}`, request(h, "GET", "/v1/models", "").Body.String())
	assert.JSONEq(t, model, request(h, "GET", "/v1/models/count", "").Body.String())
	assertError(t, request(h, "GET", "/v1/models/other", ""), 404, `no model "other"`)
	assertError(t, request(h, "GET", "/v1/embeddings", ""), 405, "only POST")
	assertError(t, request(h, "GET", "/v1/chat", ""), 404, "only /v1/embeddings")
	assertError(t, request(service.Handler(func(*http.Request) error { return errors.New("who?") }), "GET", "/v1/models", ""), 401, "who?")

	service, _ = serve(t, embedrpc.Model{Dimensions: 1, Embed: func(_ context.Context, b *embedrpc.Batch) error {
		b.Vectors[0] = float32(math.NaN())
		return nil
	}})
	assertError(t, post(service, `{"input":"1"}`), 500, "NaN")
}

func gateway(t *testing.T, u embedrpc.Upstream, h http.Handler) (*embedrpc.Service, *embedrpc.Client) {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	u.URL = server.URL + "/v1/"
	model, err := u.NewModel()
	require.NoError(t, err)
	return serve(t, model)
}

func TestAGatewayInFrontOfAService(t *testing.T) {
	origin, _ := serve(t, counting(1536))
	service, client := gateway(t, embedrpc.Upstream{Key: "the-gateways\n"}, origin.Handler(func(r *http.Request) error {
		assert.Equal(t, []string{"Bearer the-gateways"}, r.Header.Values("Authorization"))
		return nil
	}))
	_, err := client.Embed(t.Context(), embedrpc.Request{Texts: []string{"1"}, Dimensions: 1537})
	assert.ErrorContains(t, err, "at most 1536")
	res, err := client.Embed(t.Context(), texts(numbers(5, 70)...))
	require.NoError(t, err)
	assert.Equal(t, counted(5, 70, 1536), floats(t, res))
	assert.Equal(t, 135, res.Tokens)
	res, err = client.Embed(t.Context(), embedrpc.Request{Texts: []string{"1", "long", "3"}, Dimensions: 1, SkipInvalid: true})
	require.NoError(t, err)
	assert.Equal(t, []float32{1, 0, 3}, floats(t, res))
	assertError(t, post(service, `{"input":["1","error"]}`), 502, "input 1: the upstream answered 500")
	description, err := client.Describe(t.Context())
	require.NoError(t, err)
	assert.Equal(t, embedrpc.Description{Model: "count", Dimensions: 1536, MaxInputs: 2048}, description)
}

func TestAnUpstreamThatMisbehaves(t *testing.T) {
	type reply struct {
		status int
		body   string
	}
	var next atomic.Pointer[reply]
	var calls atomic.Int32
	service, client := gateway(t, embedrpc.Upstream{Model: "m", Key: "sk-1"}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		calls.Add(1)
		body, _ := io.ReadAll(r.Body)
		assert.Contains(t, string(body), `"model":"m"`)
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(next.Load().status)
		_, _ = io.WriteString(w, next.Load().body)
	}))
	two := func(a, b string) string {
		return `{"data":[{"index":1,"embedding":` + b + `},{"index":0,"embedding":` + a + `}]}`
	}
	next.Store(&reply{200, two("[1,2]", "[3,4]")})
	res, err := client.Embed(t.Context(), texts("a", "b"))
	require.NoError(t, err)
	assert.Equal(t, []float32{1, 2, 3, 4}, floats(t, res), "placed by index")

	for _, c := range []struct {
		reply
		status int
		want   string
	}{
		{reply{200, `{"data":[{"index":0,"embedding":[1,2]}]}`}, 502, "wrong count: 1 vectors for 2 texts"},
		{reply{200, two("[1,2]", "[3]")}, 502, "wrong width"},
		{reply{200, two("[1,2,3]", "[1,2,3]")}, 502, "wrong width: a vector of 3 dimensions, where its others had 2"},
		{reply{200, two("[1,null]", "[1,2]")}, 502, "holds null"},
		{reply{200, two(`"AAAA"`, "[1,2]")}, 502, "not finite float32"},
		{reply{200, `{"data":[{"embedding":[1,2]},{"embedding":[1,2]}]}`}, 502, "index 0 twice"},
		{reply{200, `<html>`}, 502, "not a list of embeddings"},
		{reply{401, `{"error":{"message":"bad key sk-1"}}`}, 502, "check the key"},
		{reply{307, ``}, 502, "answered 307"},
		{reply{404, `{"error":"no m for sk-1"}`}, 502, "no m for [key]"},
		{reply{429, `{"message":"slow down"}`}, 429, "slow down"},
		{reply{503, `loading`}, 503, "loading"},
	} {
		next.Store(&c.reply)
		calls.Store(0)
		res := post(service, `{"input":["a","b"]}`)
		assertError(t, res, c.status, c.want)
		assert.NotContains(t, res.Body.String(), "sk-1")
		assert.EqualValues(t, 1, calls.Load(), "no single text is at fault")
	}
	t.Run("Bytes of an upstream's answer", func(t *testing.T) {
		next.Store(&reply{200, strings.Repeat(" ", 4<<20+1)})
		assertError(t, post(service, `{"input":"a"}`), 502, "over the limit of 4194304 bytes")
	})
}

func TestAnUpstreamThatIsSlowDownOrAmbiguous(t *testing.T) {
	service, _ := gateway(t, embedrpc.Upstream{Timeout: 30 * time.Millisecond}, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		<-r.Context().Done()
	}))
	assertError(t, post(service, `{"input":"a"}`), 504, "did not answer within 30ms")

	service, _ = gateway(t, embedrpc.Upstream{}, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"data":[{"id":"a"},{"id":"b"}]}`)
	}))
	assertError(t, post(service, `{"input":"a"}`), 502, "lists 2 models")

	_, client := gateway(t, embedrpc.Upstream{}, http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	_, err := client.Embed(t.Context(), texts("a"))
	assert.Equal(t, rpc.Unavailable, rpc.CodeOf(err))
	assert.ErrorContains(t, err, "the upstream is unavailable")

	_, err = embedrpc.Upstream{URL: "localhost:8080"}.NewModel()
	assert.ErrorContains(t, err, "needs a base URL")
}

func FuzzOpenAIRequest(f *testing.F) {
	for _, seed := range []string{`{"input":"1"}`, `{"input":["1","\ud83d\ude00"],"dimensions":2,"encoding_format":"base64"}`, `{"input":[[1]]}`, `"\ud83d\u`} {
		f.Add(seed)
	}
	service, _ := serve(f, counting(3))
	f.Fuzz(func(t *testing.T, body string) {
		res := post(service, body)
		require.True(t, json.Valid(res.Body.Bytes()))
		require.Equal(t, res.Code != 200, strings.HasPrefix(res.Body.String(), `{"error":`))
	})
}

// A canned is an upstream that always says the same.
type canned string

func (c canned) RoundTrip(*http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: 200, Body: io.NopCloser(strings.NewReader(string(c)))}, nil
}

func FuzzUpstreamAnswer(f *testing.F) {
	f.Add(`{"data":[{"index":1,"embedding":[1]},{"index":0,"embedding":"AACAPw=="}],"usage":{"prompt_tokens":3}}`)
	f.Fuzz(func(t *testing.T, body string) {
		model, err := embedrpc.Upstream{URL: "http://127.0.0.1/v1", Model: "m", Transport: canned(body)}.NewModel()
		require.NoError(t, err)
		service, err := embedrpc.NewService(model)
		require.NoError(t, err)
		res := post(service, `{"input":["a","b"]}`)
		require.True(t, json.Valid(res.Body.Bytes()))
		require.Contains(t, []int{200, 502}, res.Code)
		require.NotContains(t, res.Body.String(), "panicked")
	})
}
