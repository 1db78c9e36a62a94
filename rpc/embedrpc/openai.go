package embedrpc

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

const (
	maxBodySize = 16 << 20
	// stallTimeout is how long a caller may take over each piece of a body, in either direction.
	stallTimeout = 30 * time.Second
	pieceSize    = 64 << 10
)

// Handler returns OpenAI's routes for the model: POST /v1/embeddings, GET /v1/models and
// GET /v1/models/NAME. Their requests share the queue and the batches of the RPC methods.
// The model that a request names is ignored, since the service has only one.
//
// admit, unless it is nil, sees each request before the body is read. An error from it is
// answered with 401, or with 403 if its code is [rpc.PermissionDenied].
func (s *Service) Handler(admit func(*http.Request) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if admit != nil {
			if err := admit(r); rpc.CodeOf(err) == rpc.PermissionDenied {
				writeError(w, http.StatusForbidden, err)
				return
			} else if err != nil {
				w.Header().Set("WWW-Authenticate", "Bearer")
				writeError(w, http.StatusUnauthorized, err)
				return
			}
		}
		method, serve := http.MethodPost, s.serveEmbeddings
		if r.URL.Path == "/v1/models" || strings.HasPrefix(r.URL.Path, "/v1/models/") {
			method, serve = http.MethodGet, s.serveModels
		} else if r.URL.Path != "/v1/embeddings" {
			writeError(w, http.StatusNotFound, errors.New("this server has only /v1/embeddings and /v1/models"))
			return
		}
		if r.Method != method {
			w.Header().Set("Allow", method)
			writeError(w, http.StatusMethodNotAllowed, fmt.Errorf("this route takes only %s", method))
		} else if err := serve(w, r); err != nil {
			writeError(w, statusOf(err), err)
		}
	})
}

var errBodyTooLarge = fmt.Errorf("the request's body is over the limit of %d bytes: send fewer texts at once", maxBodySize)

func statusOf(err error) int {
	switch {
	case errors.Is(err, ErrOverloaded):
		return http.StatusTooManyRequests
	case errors.Is(err, errBodyTooLarge):
		return http.StatusRequestEntityTooLarge
	case errors.As(err, new(*fieldError)):
		return http.StatusBadRequest
	}
	return cmp.Or(statuses[rpc.CodeOf(err)], http.StatusInternalServerError)
}

var statuses = map[rpc.Code]int{
	rpc.InvalidArgument:    http.StatusBadRequest,
	rpc.NotFound:           http.StatusNotFound,
	rpc.ResourceExhausted:  http.StatusTooManyRequests,
	rpc.Unavailable:        http.StatusServiceUnavailable,
	rpc.DeadlineExceeded:   http.StatusGatewayTimeout,
	rpc.Unknown:            http.StatusBadGateway,
	rpc.DataLoss:           http.StatusBadGateway,
	rpc.FailedPrecondition: http.StatusBadGateway,
}

// writeError writes the error body of OpenAI's API.
func writeError(w http.ResponseWriter, status int, err error) {
	body := map[string]any{"message": detailOf(err), "type": "invalid_request_error", "param": nil, "code": nil}
	if field, ok := errors.AsType[*fieldError](err); ok {
		body["message"], body["param"] = detailOf(field.err), field.name
	}
	switch {
	case status == http.StatusUnauthorized:
		body["code"] = "invalid_api_key"
	case status == http.StatusTooManyRequests:
		body["type"], body["code"] = "rate_limit_error", "rate_limit_exceeded"
		w.Header().Set("Retry-After", "1")
	case status >= http.StatusInternalServerError:
		body["type"] = "server_error"
	}
	writeJSON(w, status, map[string]any{"error": body})
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the caller has left
}

func (s *Service) serveModels(w http.ResponseWriter, r *http.Request) error {
	name, err := s.name(r.Context())
	if err != nil {
		return err
	}
	model := map[string]any{"id": name, "object": "model", "created": 0, "owned_by": "tensorbop"}
	switch asked := strings.TrimPrefix(strings.TrimPrefix(r.URL.Path, "/v1/models"), "/"); asked {
	case "":
		writeJSON(w, http.StatusOK, map[string]any{"object": "list", "data": []any{model}})
	case name:
		writeJSON(w, http.StatusOK, model)
	default:
		return rpc.Errorf(rpc.NotFound, "there is no model %.100q: this server has %q", asked, name)
	}
	return nil
}

func (s *Service) serveEmbeddings(w http.ResponseWriter, r *http.Request) (err error) {
	defer func() { s.record(err) }()
	s.queue.mu.Lock()
	err = s.queue.refusal(1, 1) // an overloaded server spends nothing on the body
	s.queue.mu.Unlock()
	if err != nil {
		return err
	}
	body, err := s.readBody(w, r)
	defer s.bodies.Add(-int64(len(body)))
	if err != nil {
		return err
	}
	req, asBase64, err := s.parseOpenAIRequest(body)
	if err != nil {
		return err
	}
	res, err := s.embed(r.Context(), req)
	if err != nil {
		return err
	}
	defer res.Written(seam.Private{})
	name, err := s.name(r.Context())
	if err != nil {
		return err
	}
	if at := firstNotFinite(res.Data); at >= 0 && !asBase64 {
		return rpc.Errorf(rpc.Internal, "input %d: the model's vector holds NaN or infinity, which JSON cannot carry", at/int(res.Dimensions))
	}
	writeEmbeddings(w, res, name, asBase64)
	return nil
}

// readBody adds the bytes that it returns to s.bodies, also with an error. It counts them as
// they arrive, so a length that is merely announced claims nothing.
func (s *Service) readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	tooLarge := rpc.Errorf(rpc.ResourceExhausted, "%w", errBodyTooLarge)
	if r.ContentLength > maxBodySize {
		return nil, tooLarge
	}
	control := http.NewResponseController(w)
	var body bytes.Buffer
	for {
		_ = control.SetReadDeadline(time.Now().Add(stallTimeout)) // not every server has deadlines
		n, err := io.CopyN(&body, r.Body, pieceSize)
		switch all := s.bodies.Add(n); {
		case body.Len() > maxBodySize:
			return body.Bytes(), tooLarge
		case all > int64(max(s.queue.maxQueueSize, body.Len())):
			return body.Bytes(), overloaded("the requests in progress have over %d bytes (raise the limit with embedrpc.WithMaxQueueSize)", s.queue.maxQueueSize)
		case errors.Is(err, io.EOF):
			_ = control.SetReadDeadline(time.Time{}) // or it would cancel a request that waits for the model
			return body.Bytes(), nil
		case err != nil:
			return body.Bytes(), rpc.Errorf(rpc.InvalidArgument, "cannot read the request's body: %w", err)
		}
	}
}

// firstNotFinite returns the position of the first NaN or infinity among little-endian float32s, or -1.
func firstNotFinite(data []byte) int {
	const exponent = 0x7f800000
	for i := 0; i+4 <= len(data); i += 4 {
		if binary.LittleEndian.Uint32(data[i:])&exponent == exponent {
			return i / 4
		}
	}
	return -1
}

// writeEmbeddings writes the JSON in pieces, since as text a matrix has thrice its size.
func writeEmbeddings(w http.ResponseWriter, res *response, model string, asBase64 bool) {
	w.Header().Set("Content-Type", "application/json")
	control := http.NewResponseController(w)
	defer func() { _ = control.SetWriteDeadline(time.Time{}) }()
	rowSize := 4 * int(res.Dimensions)
	buffer := newMatrix(pieceSize + 5*rowSize + 256)
	defer buffer.release()
	out := append(buffer.data[:0], `{"object":"list","data":[`...)
	for i := range int(res.Rows) {
		out = strconv.AppendInt(append(out, `{"object":"embedding","index":`...), int64(i), 10)
		out = appendVector(append(out, `,"embedding":`...), res.Data[i*rowSize:(i+1)*rowSize], asBase64)
		last := i == int(res.Rows)-1
		if last {
			name, _ := json.Marshal(model)
			out = fmt.Appendf(out, `}],"model":%s,"usage":{"prompt_tokens":%d,"total_tokens":%[2]d}}`+"\n", name, res.Tokens)
		} else {
			out = append(out, "},"...)
		}
		if last || len(out) >= pieceSize {
			_ = control.SetWriteDeadline(time.Now().Add(stallTimeout))
			if _, err := w.Write(out); err != nil {
				return
			}
			out = out[:0]
		}
	}
}

func appendVector(out, row []byte, asBase64 bool) []byte {
	if asBase64 {
		return append(base64.StdEncoding.AppendEncode(append(out, '"'), row), '"')
	}
	separator := byte('[')
	for ; len(row) > 0; row, separator = row[4:], ',' {
		x := float64(math.Float32frombits(binary.LittleEndian.Uint32(row)))
		out = strconv.AppendFloat(append(out, separator), x, 'g', -1, 32)
		if x == math.Trunc(x) && math.Abs(x) < 1e6 { // or Python would read an int
			out = append(out, ".0"...)
		}
	}
	return append(out, ']')
}
