package web

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
)

var statuses = map[rpc.Code]int{
	rpc.Cancelled:         499,
	rpc.InvalidArgument:   http.StatusBadRequest,
	rpc.DeadlineExceeded:  http.StatusRequestTimeout,
	rpc.NotFound:          http.StatusNotFound,
	rpc.PermissionDenied:  http.StatusForbidden,
	rpc.ResourceExhausted: http.StatusTooManyRequests,
	rpc.Unimplemented:     http.StatusNotImplemented,
	rpc.Unavailable:       http.StatusServiceUnavailable,
	rpc.Unauthenticated:   http.StatusUnauthorized,
}

// Status returns the HTTP status of a unary call that failed with code.
func Status(code rpc.Code) int {
	return cmp.Or(statuses[code], http.StatusInternalServerError)
}

func codeOf(status int) rpc.Code {
	switch status {
	case http.StatusBadGateway, http.StatusGatewayTimeout:
		return rpc.Unavailable
	case http.StatusRequestEntityTooLarge, http.StatusRequestHeaderFieldsTooLarge:
		return rpc.ResourceExhausted
	case http.StatusMethodNotAllowed, http.StatusUnsupportedMediaType, http.StatusUpgradeRequired:
		return rpc.Unimplemented
	}
	for code, s := range statuses {
		if s == status {
			return code
		}
	}
	return rpc.Unknown
}

// HeadersTooLarge is the advice for a request whose headers were refused.
const HeadersTooLarge = "(send less metadata, or raise rpc.WithMaxMetadataSize on the server)"

// UnexpectedResponse returns the error for a response that is not of this protocol, such as
// a proxy's error page.
func (r *Remote) UnexpectedResponse(resp *http.Response) error {
	kind := resp.Header.Get("Content-Type")
	what := fmt.Sprintf(", with the content type %q", kind)
	plain := strings.HasPrefix(kind, "text/plain")
	if plain || resp.StatusCode == http.StatusBadRequest {
		page, _ := io.ReadAll(io.LimitReader(resp.Body, 256))
		if wantsTLS(page) && !usesTLS(r.URL) {
			return r.suggest("https")
		}
		if plain {
			what = fmt.Sprintf(": %q", strings.TrimSpace(string(page)))
		}
	}
	if resp.StatusCode == http.StatusRequestHeaderFieldsTooLarge {
		what = " " + HeadersTooLarge
	}
	return rpc.Errorf(codeOf(resp.StatusCode), "the server or a proxy answered with HTTP status %s%s", resp.Status, what)
}

// ErrorRecord returns err as an encoded RpcError, for a call that a transport
// refuses by itself. An UNAVAILABLE one tells the client that it may try again.
func ErrorRecord(err error) []byte {
	status := seam.Of(new(rpc.Error)).Record(err, rpc.CodeOf(err) == rpc.Unavailable)
	record, _ := wire.Append(nil, &status) // only a record of 4 GiB fails
	return record
}

// ErrorFrame returns [ErrorRecord] in the frame that ends a call.
func ErrorFrame(err error) []byte {
	record := ErrorRecord(err)
	return append(frame.Header{Length: uint32(len(record)), Flags: frame.End | frame.Error}.Append(nil), record...)
}
