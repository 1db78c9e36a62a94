package web

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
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
	if status, ok := statuses[code]; ok {
		return status
	}
	return http.StatusInternalServerError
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

// Foreign returns the error for a response that is not of this protocol, such as
// a proxy's error page.
func Foreign(resp *http.Response) error {
	kind := resp.Header.Get("Content-Type")
	what := fmt.Sprintf(", with the content type %q", kind)
	if strings.HasPrefix(kind, "text/plain") {
		text, _ := io.ReadAll(io.LimitReader(resp.Body, 256))
		what = fmt.Sprintf(": %q", strings.TrimSpace(string(text)))
	}
	if resp.StatusCode == http.StatusRequestHeaderFieldsTooLarge {
		what = " " + HeadersTooLarge
	}
	return rpc.Errorf(codeOf(resp.StatusCode), "the server or a proxy answered with HTTP status %s%s", resp.Status, what)
}

// NotRun returns the error for a failure to connect. The client tries again,
// unless the two ends disagree about TLS, which waiting does not mend.
func NotRun(host string, err error) error {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	if !untrusted && !notTLS {
		err = notRun{err}
	}
	return rpc.Errorf(rpc.Unavailable, "cannot connect to %s: %w", host, err)
}

type notRun struct{ error }

// Is hides a timeout of connecting, which would pass for the call's deadline.
func (e notRun) Is(target error) bool {
	return target == seam.ErrNotRun || target != context.DeadlineExceeded && errors.Is(e.error, target)
}
