package ranged

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	spoolStep         = 256 << 10
	defaultMaxUnsized = 16 << 30
)

// A spool holds an object that cannot be read in ranges. It reads the object once, from
// the start and only as far as is needed, into a temporary file.
type spool struct {
	o    *object
	have atomic.Int64 // bytes in file

	turn    chan struct{} // a lock on what follows, which a context can stop waiting for
	file    *os.File
	tries   tries
	reply   *reply
	body    io.Reader
	at      int64 // in body, which after a failure starts again from 0
	buf     []byte
	ended   bool
	failure error // that no attempt can mend
}

func (s *spool) init(o *object) {
	s.o, s.turn, s.tries = o, make(chan struct{}, 1), newTries(o.Settings)
}

// adopt takes over a reply that holds the whole object.
func (s *spool) adopt(r *reply) error {
	defer s.o.spooled.Store(true)
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
		if s.reply == nil && s.have.Load() == 0 && s.failure == nil {
			return s.take(r)
		}
	default:
	}
	r.close()
	return nil
}

func (s *spool) take(r *reply) error {
	err := s.o.checkReply(r, r.plainSize())
	if r.StatusCode != http.StatusOK {
		err = fmt.Errorf("the server answered %d to a request for the whole file", r.StatusCode)
	}
	if err != nil {
		r.close()
		return err
	}
	r.unbind()
	r.watch.relax(silenceUnits * unitOf(s.o.Settings)) // to ask again is to start again
	s.reply, s.body, s.at = r, nil, 0
	return nil
}

// measure reads to the end, and sets the object's size.
func (s *spool) measure(ctx context.Context) error {
	limit := min(cmp.Or(s.o.MaxUnsized, defaultMaxUnsized), 1<<62)
	for !s.ended {
		if err := s.advance(ctx, limit+1); err != nil {
			return err
		}
		if s.have.Load() > limit {
			return fmt.Errorf("%w: the server announces no size, and the file has over %d bytes (raise it with store.WithMaxDecodedSize)", store.ErrLimit, limit)
		}
	}
	s.o.size = s.have.Load()
	return nil
}

func (s *spool) readAt(ctx context.Context, p []byte, offset int64) error {
	for end := offset + int64(len(p)); s.have.Load() < end; {
		if err := s.advance(ctx, end); err != nil {
			return err
		}
	}
	_, err := s.file.ReadAt(p, offset)
	return err
}

// advance takes one step, or waits after a failed one, unless the spool has reached end.
func (s *spool) advance(ctx context.Context, end int64) error {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if s.failure != nil || s.have.Load() >= end {
		return s.failure
	}
	err := s.step(ctx, end)
	if err == nil {
		return nil
	}
	s.hangUp()
	if errors.As(err, new(changed)) {
		s.failure = err
	}
	if err = s.tries.after(ctx, asChange(err)); err != nil {
		s.tries = newTries(s.o.Settings) // for the next reader
	}
	return err
}

func (s *spool) step(ctx context.Context, end int64) (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "tensorbop-*"); err != nil {
			return err
		}
		_ = os.Remove(s.file.Name()) // where the system allows it; close tries again
		s.buf = make([]byte, 2*spoolStep)
	}
	if s.reply == nil {
		r, err := s.o.ask(ctx, Request{Pin: s.o.pin()}, s.tries.patience(), nil)
		if err != nil {
			return err
		}
		return s.take(r)
	}
	s.reply.bind(ctx)
	defer s.reply.unbind()
	if s.body == nil {
		if s.body, err = s.reply.decoded(); err != nil {
			return err
		}
	}
	n, err := s.body.Read(s.buf[:min(spoolStep, end-s.at)])
	if err := s.keep(s.buf[:n]); err != nil {
		return err
	}
	switch {
	case s.at == s.o.size:
	case err != io.EOF: //nolint:errorlint // a reader's EOF is never wrapped
		return err
	case s.o.size >= 0 || s.at < s.have.Load():
		return io.ErrUnexpectedEOF
	}
	s.ended = true
	s.hangUp()
	return nil
}

// keep stores the next bytes of the body. Those that have been seen before must be the
// same, which shows that the object has not changed even if it has no version.
func (s *spool) keep(data []byte) error {
	known := s.buf[spoolStep:][:min(int64(len(data)), s.have.Load()-s.at)]
	if _, err := s.file.ReadAt(known, s.at); err != nil {
		return err
	}
	if !bytes.HasPrefix(data, known) || s.o.pages.contradicts(data, s.at) {
		return changed("its bytes differ from those read before")
	}
	if _, err := s.file.WriteAt(data[len(known):], s.have.Load()); err != nil {
		return fmt.Errorf("the server gives no ranges, and the temporary copy failed: %w", err)
	}
	if s.at += int64(len(data)); s.at > s.have.Load() {
		s.have.Store(s.at)
		s.tries.progress()
	}
	return nil
}

func (s *spool) hangUp() {
	if s.reply != nil {
		s.reply.close()
		s.reply = nil
	}
}

func (s *spool) close() error {
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	s.hangUp()
	if errors.Is(s.failure, fs.ErrClosed) {
		return nil
	}
	if s.failure = fs.ErrClosed; s.file == nil {
		return nil
	}
	defer os.Remove(s.file.Name())
	return s.file.Close()
}
