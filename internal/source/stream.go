package source

import (
	"context"
	"io"
)

// Identity is that of the reader's source, or empty strings unless it is [Remote].
func (r *Reader) Identity() (object, version string) {
	if s, ok := r.source.(Remote); ok {
		return s.Identity()
	}
	return "", ""
}

// OpenRange streams a range of any source, as [Remote] does. Its failures are each an [Error].
func (r *Reader) OpenRange(ctx context.Context, offset, size int64) (io.ReadCloser, error) {
	failure := func(err error) error { return Error{err} }
	s, ok := r.source.(Remote)
	if !ok {
		return WrapErrors(Section(ctx, r.source.ReadAt, offset, size), failure), nil
	}
	body, err := s.OpenRange(ctx, offset, size)
	if err != nil {
		return nil, failure(err)
	}
	return WrapErrors(body, failure), nil
}

// WrapErrors passes each error of body but [io.EOF] through wrap.
func WrapErrors(body io.ReadCloser, wrap func(error) error) io.ReadCloser {
	return wrappedErrors{body, wrap}
}

type wrappedErrors struct {
	io.ReadCloser
	wrap func(error) error
}

func (w wrappedErrors) Read(p []byte) (int, error) {
	n, err := w.ReadCloser.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // only the plain value is a clean end
		err = w.wrap(err)
	}
	return n, err
}

// Section returns a range as a stream, each Read of which is a call of readAt.
func Section(ctx context.Context, readAt func(context.Context, []byte, int64) error, offset, size int64) io.ReadCloser {
	return io.NopCloser(&section{ctx, readAt, offset, offset + size})
}

type section struct {
	ctx     context.Context
	readAt  func(context.Context, []byte, int64) error
	at, end int64
}

func (s *section) Read(p []byte) (int, error) {
	if s.at == s.end {
		return 0, io.EOF
	}
	p = p[:min(int64(len(p)), s.end-s.at)]
	if err := s.readAt(s.ctx, p, s.at); err != nil {
		return 0, err
	}
	s.at += int64(len(p))
	return len(p), nil
}
