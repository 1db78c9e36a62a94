package embedrpc

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
)

// Upstream describes a server that speaks OpenAI's API, such as vLLM, TEI, llama.cpp or Ollama.
type Upstream struct {
	// URL is the API's base, such as "http://127.0.0.1:8080/v1".
	URL string
	// Model is the name to ask for. If it is empty, the name is that of the one model which
	// the server lists. A server that lists none is asked without a name.
	Model string
	// Key, unless it is empty, is sent as a bearer token. Nothing of a caller's is sent but its texts.
	Key string
	// Timeout limits each request. Zero means one minute.
	Timeout time.Duration
	// Transport sends the requests. Nil means one like [http.DefaultTransport].
	Transport http.RoundTripper
}

// NewModel returns a model that sends each batch to the server. It does not connect, so the
// server need not be up yet. The model's Dimensions is 0: the first good answer sets the
// width, and an answer of another width is an error from then on.
func (u Upstream) NewModel() (Model, error) {
	base, err := url.Parse(u.URL)
	if err != nil || base.Scheme != "http" && base.Scheme != "https" || base.Host == "" {
		return Model{}, errors.New("embedrpc: the upstream needs a base URL such as http://127.0.0.1:8080/v1")
	}
	base.Path, base.RawPath = strings.TrimSuffix(strings.TrimRight(base.Path, "/"), "/embeddings"), ""
	if u.Key = strings.TrimSpace(u.Key); strings.ContainsFunc(u.Key, func(r rune) bool { return r < ' ' || r == 0x7f }) {
		return Model{}, errors.New("embedrpc: the upstream's key holds a control character")
	}
	if standard, ok := http.DefaultTransport.(*http.Transport); ok && u.Transport == nil {
		transport := standard.Clone()
		transport.MaxIdleConnsPerHost = transport.MaxIdleConns
		u.Transport = transport
	}
	u.Timeout = cmp.Or(u.Timeout, time.Minute)
	up := &upstream{Upstream: u, base: base, client: &http.Client{
		Transport:     u.Transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }, // the key and the texts go nowhere else
	}}
	if u.Model != "" {
		up.name.Store(&u.Model)
	}
	return Model{Name: u.Model, Embed: up.embed, upstream: up}, nil
}

type upstream struct {
	Upstream
	base       *url.URL
	client     *http.Client
	name       atomic.Pointer[string] // nil until it is known
	dimensions atomic.Int32           // 0 until it is known
}

// modelName returns the name to ask for, which is empty for a server that lists no models.
func (u *upstream) modelName(ctx context.Context) (string, error) {
	if name := u.name.Load(); name != nil {
		return *name, nil
	}
	status, body, err := u.call(ctx, http.MethodGet, "models", nil, 4<<20)
	if err != nil {
		return "", err
	}
	var list struct{ Data []struct{ ID string } }
	switch status {
	case http.StatusOK:
		_ = json.Unmarshal(body, &list) // what is no list names no model
	case http.StatusUnauthorized, http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return "", u.refusal(status, body)
	}
	var name string
	if len(list.Data) > 1 {
		return "", rpc.Errorf(rpc.FailedPrecondition, "the upstream lists %d models, such as %.100q and %.100q: the gateway must name one (embedrpc.Upstream.Model, or --embed-model)",
			len(list.Data), list.Data[0].ID, list.Data[1].ID)
	} else if len(list.Data) == 1 {
		name = list.Data[0].ID
	}
	u.name.CompareAndSwap(nil, &name)
	return *u.name.Load(), nil
}

func (u *upstream) embed(ctx context.Context, batch *Batch) error {
	name, err := u.modelName(ctx)
	if err != nil {
		return err
	}
	request, err := json.Marshal(struct {
		Model  string   `json:"model,omitempty"`
		Input  []string `json:"input"`
		Format string   `json:"encoding_format"`
	}{name, batch.Texts, "base64"})
	if err != nil {
		return err
	}
	status, body, err := u.call(ctx, http.MethodPost, "embeddings", request, int64(len(batch.Texts)+1)*maxAnswerSize)
	if err != nil {
		return err
	}
	if status != http.StatusOK {
		return u.refusal(status, body)
	}
	return u.readAnswer(body, batch)
}

// call returns the status and the body of a request to the upstream.
func (u *upstream) call(ctx context.Context, method, path string, request []byte, limit int64) (int, []byte, error) {
	timed, cancel := context.WithTimeout(ctx, u.Timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(timed, method, u.base.JoinPath(path).String(), bytes.NewReader(request))
	if err != nil {
		return 0, nil, rpc.Errorf(rpc.FailedPrecondition, "cannot make a request of the upstream's URL")
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header["Idempotency-Key"] = nil // not sent; it lets net/http repeat a request that met a closed idle connection
	if u.Key != "" {
		req.Header.Set("Authorization", "Bearer "+u.Key)
	}
	var body []byte
	res, err := u.client.Do(req)
	if err == nil {
		defer res.Body.Close()
		body, err = io.ReadAll(io.LimitReader(res.Body, limit+1))
	}
	if withURL, ok := errors.AsType[*url.Error](err); ok { // the URL may hold a secret
		err = withURL.Err
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return 0, nil, ctx.Err()
	case err != nil && timed.Err() != nil:
		return 0, nil, rpc.Errorf(rpc.DeadlineExceeded, "the upstream did not answer within %v", u.Timeout)
	case err != nil:
		return 0, nil, rpc.Errorf(rpc.Unavailable, "the upstream is unavailable: %s", err.Error())
	case int64(len(body)) > limit:
		return 0, nil, badAnswer("is over the limit of %d bytes", limit)
	}
	return res.StatusCode, body, nil
}

// refusal returns the error for a status other than 200. Its code tells the service whether
// a single text may be at fault.
func (u *upstream) refusal(status int, body []byte) error {
	said := fmt.Sprintf("the upstream answered %d %s", status, http.StatusText(status))
	if status == http.StatusUnauthorized || status == http.StatusForbidden { // the body may quote a part of the key
		return rpc.Errorf(rpc.FailedPrecondition, "%s: check the key that the gateway has for it", said)
	}
	if message := errorMessage(body); message != "" {
		if u.Key != "" {
			message = strings.ReplaceAll(message, u.Key, "[key]")
		}
		said += fmt.Sprintf(": %.500s", strings.ToValidUTF8(message, "\uFFFD"))
	}
	switch status {
	case http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity:
		return rpc.Errorf(rpc.InvalidArgument, "%s", said)
	case http.StatusInternalServerError:
		if strings.Contains(said, "is too large to process") { // llama.cpp's answer to a text that is too long
			return rpc.Errorf(rpc.InvalidArgument, "%s", said)
		}
		return rpc.Errorf(rpc.Unknown, "%s", said)
	case http.StatusTooManyRequests:
		return overloaded("%s", said)
	case http.StatusNotFound:
		return rpc.Errorf(rpc.FailedPrecondition, "%s (check the model's name, and that the gateway's base URL ends with /v1)", said)
	}
	if status > http.StatusInternalServerError && status != http.StatusNotImplemented {
		return rpc.Errorf(rpc.Unavailable, "%s", said)
	}
	return rpc.Errorf(rpc.FailedPrecondition, "%s", said)
}

// errorMessage finds the message in the error bodies that servers send.
func errorMessage(body []byte) string {
	var fields struct {
		Error   any
		Message string
	}
	_ = json.Unmarshal(body, &fields) // what is not JSON is the message itself
	if nested, ok := fields.Error.(map[string]any); ok {
		fields.Error = nested["message"]
	}
	text, _ := fields.Error.(string)
	return strings.TrimSpace(cmp.Or(text, fields.Message, string(body)))
}
