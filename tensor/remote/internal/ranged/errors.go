package ranged

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/tensorbop/tensorbop/internal/source"
)

// A StatusError is a reply that reports a failure.
type StatusError struct {
	Status int
	// Code and Message are the server's own, and Advice is ours. Each may be empty.
	Code, Message, Advice string
	RetryAfter            time.Duration
}

// NewStatusError describes a reply. The secrets are removed from what the server says.
func NewStatusError(r *http.Response, code, message string, secrets ...string) *StatusError {
	e := &StatusError{Status: r.StatusCode, Code: Scrub(code, secrets...), Message: Scrub(message, secrets...)}
	if seconds, err := strconv.ParseUint(r.Header.Get("Retry-After"), 10, 32); err == nil {
		e.RetryAfter = time.Duration(seconds) * time.Second
	} else if when, err := http.ParseTime(r.Header.Get("Retry-After")); err == nil {
		e.RetryAfter = max(time.Until(when), 0)
	}
	if region := r.Header.Get("X-Amz-Bucket-Region"); region != "" && (e.Status/100 == 3 || e.Status == http.StatusBadRequest) {
		e.Advice = "the bucket is in the region " + Scrub(region)
	}
	return e
}

func (e *StatusError) Error() string {
	text := strings.TrimSpace(fmt.Sprint(e.Status, " ", http.StatusText(e.Status)))
	for _, said := range []string{e.Code, strings.TrimSuffix(e.Message, ".")} {
		if said != "" && !strings.EqualFold(strings.ReplaceAll(said, " ", ""), strings.ReplaceAll(http.StatusText(e.Status), " ", "")) {
			text += ": " + said
		}
	}
	if e.Advice != "" {
		text += "; " + e.Advice
	}
	return text
}

// Unwrap gives the kind of the failure, where the file system has a name for it.
func (e *StatusError) Unwrap() error {
	switch e.Status {
	case http.StatusNotFound, http.StatusGone:
		return fs.ErrNotExist
	case http.StatusUnauthorized, http.StatusForbidden:
		return fs.ErrPermission
	}
	return nil
}

func (e *StatusError) transient() bool {
	switch e.Status {
	case http.StatusRequestTimeout, http.StatusTooManyRequests:
		return true
	case http.StatusNotImplemented, http.StatusHTTPVersionNotSupported, http.StatusInsufficientStorage:
		return false
	}
	return e.Status >= 500 || e.Code == "RequestTimeout" || e.Code == "ConditionalRequestConflict" || e.Code == "InternalError" || e.Code == "SlowDown"
}

// StatusOf returns the HTTP status that err reports, or 0.
func StatusOf(err error) int {
	if e, ok := errors.AsType[*StatusError](err); ok {
		return e.Status
	}
	return 0
}

var queryText = regexp.MustCompile(`\?[^\s"']*=[^\s"']*`)

// Scrub makes text from a server fit to print: short, on one line, and without the
// query of any URL or any of the secrets.
func Scrub(text string, secrets ...string) string {
	for _, secret := range secrets {
		if len(secret) >= 6 { // anything shorter is no secret, and may be part of a word
			text = strings.ReplaceAll(text, secret, "[hidden]")
		}
	}
	text = strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return ' '
		}
		return r
	}, queryText.ReplaceAllString(text, ""))
	return fmt.Sprintf("%.300s", strings.TrimSpace(text))
}

// sendError is a request that got no reply. Its text leaves out the URL.
type sendError struct{ error }

func (e sendError) Error() string { return Scrub(e.error.Error()) }
func (e sendError) Unwrap() error { return e.error }

// SendError describes the failure of [http.Client.Do].
func SendError(err error) error {
	if e, ok := errors.AsType[*url.Error](err); ok {
		err = e.Err
	}
	dns, _ := errors.AsType[*net.DNSError](err)
	if dns != nil && dns.IsNotFound || errors.As(err, new(*tls.CertificateVerificationError)) ||
		errors.Is(err, http.ErrSchemeMismatch) || errors.Is(err, errRedirect) {
		return sendError{err}
	}
	return Transient(sendError{err})
}

func isUnreachable(err error) bool {
	e, ok := errors.AsType[*net.OpError](err)
	return ok && e.Op == "dial"
}

// Named puts the name of an object before an error, unless that is nil.
func Named(name string, err error) error {
	if err == nil {
		return nil
	}
	return &source.NamedError{Name: name, Err: err}
}
