package tensorrpc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tensorbop/tensorbop/internal/backoff"
	"github.com/tensorbop/tensorbop/rpc"
)

const (
	defaultRetry = 30 * time.Second
	maxDamaged   = 2 // how often in a row a corrupt frame is requested again
	minDelay     = 10 * time.Millisecond
	maxDelay     = time.Second
)

// A retryState counts a replica's failures since it last delivered something.
type retryState struct {
	firstFailure time.Time // zero if there has been none
	waits        int       // between attempts
	damaged      int       // failures with ErrCorrupt
}

// recordFailure counts err, and reports whether it is worth another attempt.
// timeout is that of WithRetryTimeout.
func (s *retryState) recordFailure(err error, timeout time.Duration) bool {
	if s.firstFailure.IsZero() {
		s.firstFailure = time.Now()
	}
	if errors.Is(err, ErrCorrupt) {
		s.damaged++
		return s.damaged <= maxDamaged && timeout > 0
	}
	return rpc.CodeOf(err) == rpc.Unavailable && time.Since(s.firstFailure) < timeout
}

// backOff waits before another attempt: not at all the first time, and then ever longer.
func (s *retryState) backOff(ctx context.Context) error {
	backoff.Sleep(ctx, nil, backoff.Delay(s.waits, minDelay, maxDelay))
	s.waits++
	return ctx.Err()
}

// finalError returns the error of a replica that is not tried again after err.
func (p *pull) finalError(r *reader, err error) error {
	if rpc.CodeOf(err) == rpc.Unavailable && !errors.Is(err, errSilent) {
		err = fmt.Errorf("%w (gave up resuming after %v; try for longer with tensorrpc.WithRetryTimeout)", err, p.config.retry)
	}
	return r.nameInError(err)
}

// shouldRetry reports whether r is to be tried again after err, and passes a warning
// to the pull's caller. others is whether any other replica is left.
func (p *pull) shouldRetry(r *reader, err error, others bool) bool {
	if p.ctx.Err() != nil {
		return false
	}
	first := r.firstFailure.IsZero()
	again := r.recordFailure(err, p.config.retry)
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case again && first:
		p.config.warnf("resuming after: %v", r.nameInError(err))
	case !again && others:
		p.config.warnf("going on without %v", r.nameInError(err))
	}
	return again
}

// withRetries calls try until it succeeds. After each failure it turns to the next
// replica, and drops a replica that is not worth another attempt. Only one
// goroutine may use it.
func (p *pull) withRetries(try func(*reader) error) error {
	for {
		r := p.readers[0]
		err := try(r)
		if err == nil {
			return nil
		}
		if _, local := errors.AsType[localError](err); local {
			return err
		}
		if !p.shouldRetry(r, err, len(p.readers) > 1) {
			if len(p.readers) == 1 || p.ctx.Err() != nil {
				return p.finalError(r, err)
			}
			p.readers = p.readers[1:]
			continue
		}
		p.readers = append(p.readers[1:], r)
		if err := p.readers[0].backOff(p.ctx); err != nil {
			return err
		}
	}
}

// A localError is a failure of the client, such as a full disk, so no replica would do better.
type localError struct{ error }

func (e localError) Unwrap() error { return e.error }
