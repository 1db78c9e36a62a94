package ranged

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

// A reply is a response whose body is read under a watch.
type reply struct {
	*http.Response
	ctx    context.Context
	cancel context.CancelCauseFunc
	unbind func() bool // from the context of whoever reads
	watch  watch
}

// ask makes one request. Pace is nil if only silence counts as crawling.
func (t *Target) ask(ctx context.Context, request Request, patience time.Duration, p *pace) (*reply, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if p != nil { // a server that is always slow to begin is not crawling
		patience = max(patience, 3*time.Duration(p.delay.Load()))
	}
	r, began := &reply{}, time.Now()
	r.ctx, r.cancel = context.WithCancelCause(context.WithoutCancel(ctx))
	r.bind(ctx)
	r.watch.start(patience, p, func() { r.cancel(errCrawling) })
	r.watch.enter()
	response, err := t.Get(r.ctx, request)
	r.watch.leave(0)
	if err != nil {
		err = r.explain(err)
		r.close()
		return nil, err
	}
	if r.Response = response; p != nil {
		p.delay.Store(int64(time.Since(began)))
	}
	return r, nil
}

// bind makes the reply end with ctx, until unbind is called.
func (r *reply) bind(ctx context.Context) {
	r.unbind = context.AfterFunc(ctx, func() { r.cancel(errInterrupted) })
}

// errInterrupted ends a reply whose reader gave up. Another reader may try again.
var errInterrupted = Transient(errors.New("the request was interrupted"))

func (r *reply) explain(err error) error {
	if cause := context.Cause(r.ctx); cause != nil {
		return cause
	}
	return err
}

func (r *reply) Read(p []byte) (int, error) {
	r.watch.enter()
	n, err := r.Body.Read(p)
	r.watch.leave(n)
	if err != nil && err != io.EOF { //nolint:errorlint // a reader's EOF is never wrapped
		err = r.explain(Transient(fmt.Errorf("the reply was cut short: %w", err)))
	}
	return n, err
}

func (r *reply) close() {
	r.unbind()
	r.watch.stop()
	if r.Response != nil {
		r.Body.Close()
	}
	r.cancel(nil)
}

// encoding returns the compression of the body, if it has any.
func (r *reply) encoding() string {
	if e := strings.ToLower(r.Header.Get("Content-Encoding")); e != "identity" && e != "aws-chunked" { // some stores keep that of the upload
		return e
	}
	return ""
}

// plainSize returns the size of the object that a whole reply carries, or -1.
func (r *reply) plainSize() int64 {
	if r.encoding() != "" {
		return -1
	}
	return r.ContentLength
}

// decoded returns the object that a whole reply carries.
func (r *reply) decoded() (io.Reader, error) {
	switch e := r.encoding(); e {
	case "":
		return r, nil
	case "gzip", "x-gzip":
		return gzip.NewReader(r)
	default:
		return nil, fmt.Errorf("the server compressed its reply as %.20q, although it was asked not to", e)
	}
}

var errNotTheRange = errors.New("not the range that was asked for")

// span returns where the range of a reply ends, and the object's size, if the reply
// holds the object's own bytes from the offset on.
func (r *reply) span(offset int64) (end, size int64, err error) {
	var first, last int64
	_, err = fmt.Sscanf(r.Header.Get("Content-Range"), "bytes %d-%d/%d", &first, &last, &size)
	if err != nil || r.StatusCode != http.StatusPartialContent || r.encoding() != "" ||
		first != offset || last < first || last >= size || r.ContentLength >= 0 && r.ContentLength != last+1-first {
		return 0, 0, errNotTheRange
	}
	return last + 1, size, nil
}
