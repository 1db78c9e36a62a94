package ranged

import (
	"context"
	"errors"
	"io"
	"net/http"
)

// A stream reads a range. When a reply fails, it asks for the rest.
type stream struct {
	o       *object
	ctx     context.Context
	at, end int64
	tries   tries

	reply    *reply
	replyEnd int64 // a server may give less than was asked for
}

func (o *object) stream(ctx context.Context, offset, size int64) *stream {
	return &stream{o: o, ctx: ctx, at: offset, end: offset + size, tries: newTries(o.Settings)}
}

func (s *stream) Read(p []byte) (int, error) {
	if s.at == s.end {
		return 0, io.EOF
	}
	for p = p[:min(int64(len(p)), s.end-s.at)]; len(p) > 0; {
		if s.reply == nil && s.o.spooled.Load() {
			if err := s.o.spool.readAt(s.ctx, p, s.at); err != nil {
				return 0, s.o.fail(err)
			}
			s.at += int64(len(p))
			return len(p), nil
		}
		n, err := s.readOnce(p)
		if err != nil {
			s.Close()
			err = s.o.fail(s.tries.after(s.ctx, asChange(err)))
		}
		if n > 0 || err != nil {
			return n, err
		}
	}
	return 0, nil
}

func (s *stream) readOnce(p []byte) (int, error) {
	if s.reply == nil {
		return 0, s.request()
	}
	n, err := s.reply.Read(p[:min(int64(len(p)), s.replyEnd-s.at)])
	if n > 0 {
		s.at += int64(n)
		s.tries.progress()
	}
	if s.at == s.replyEnd {
		if err == nil && s.reply.ContentLength < 0 { // only a body that has ended leaves its connection for reuse
			_, _ = s.reply.Read(make([]byte, 1))
		}
		return n, s.Close()
	}
	if err == io.EOF { //nolint:errorlint // a reader's EOF is never wrapped
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

// request sets the reply, or else makes the object a spooled one.
func (s *stream) request() error {
	r, err := s.o.ask(s.ctx, Request{rangeOf(s.at, s.end), s.o.pin()}, s.tries.patience(), &s.o.pace)
	if err != nil {
		return err
	}
	end, size, err := r.span(s.at)
	if errors.Is(err, errNotTheRange) {
		if r.StatusCode == http.StatusOK {
			return s.o.spool.adopt(r)
		}
		s.o.spooled.Store(true)
		r.close()
		return nil
	}
	if err := s.o.checkReply(r, size); err != nil {
		r.close()
		return err
	}
	s.reply, s.replyEnd = r, min(end, s.end)
	return nil
}

func (s *stream) Close() error {
	if s.reply != nil {
		s.reply.close()
		s.reply = nil
	}
	return nil
}
