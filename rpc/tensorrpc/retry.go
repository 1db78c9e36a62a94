package tensorrpc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
)

const (
	defaultRetry = 30 * time.Second
	maxDamaged   = 2 // how often in a row something that came damaged is asked for again
	minDelay     = 10 * time.Millisecond
	maxDelay     = time.Second
)

// A patience decides whether to try a server again. It is zeroed by progress.
type patience struct {
	since   time.Time // of the first failure
	delay   time.Duration
	damaged int
}

// allows reports whether err is worth another attempt within the window.
func (p *patience) allows(err error, window time.Duration) bool {
	if p.since.IsZero() {
		p.since = time.Now()
	}
	if errors.Is(err, ErrCorrupt) {
		p.damaged++
		return p.damaged <= maxDamaged && window > 0
	}
	return rpc.CodeOf(err) == rpc.Unavailable && time.Since(p.since) < window
}

// pause waits before another attempt, longer each time.
func (p *patience) pause(ctx context.Context) error {
	timer := time.NewTimer(p.delay)
	defer timer.Stop()
	p.delay = min(max(2*p.delay, minDelay), maxDelay)
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err()
}

// giveUp returns the error of a replica that is not tried again after err.
func (p *pull) giveUp(r *reader, err error) error {
	if rpc.CodeOf(err) == rpc.Unavailable && !errors.Is(err, errSilent) {
		err = fmt.Errorf("%w (gave up resuming after %v; try for longer with tensorrpc.WithRetryTimeout)", err, p.config.retry)
	}
	return r.blame(err)
}

// forgive reports whether r is to be tried again after err, and tells the caller
// of the pull. others is whether any other replica is left.
func (p *pull) forgive(r *reader, err error, others bool) bool {
	if p.ctx.Err() != nil {
		return false
	}
	first := r.since.IsZero()
	again := r.allows(err, p.config.retry)
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case again && first:
		p.config.warnf("resuming after: %v", r.blame(err))
	case !again && others:
		p.config.warnf("going on without %v", r.blame(err))
	}
	return again
}

// persist calls try until it succeeds. After each failure it turns to the next
// replica, and gives up those that are hopeless. Only one goroutine may use it.
func (p *pull) persist(try func(*reader) error) error {
	for {
		r := p.readers[0]
		err := try(r)
		if err == nil {
			return nil
		}
		if _, own := errors.AsType[ownError](err); own {
			return err
		}
		if !p.forgive(r, err, len(p.readers) > 1) {
			if len(p.readers) == 1 || p.ctx.Err() != nil {
				return p.giveUp(r, err)
			}
			p.readers = p.readers[1:]
			continue
		}
		p.readers = append(p.readers[1:], r)
		if err := p.readers[0].pause(p.ctx); err != nil {
			return err
		}
	}
}

// An ownError is no fault of a server's, so another would not do better.
type ownError struct{ error }

func (e ownError) Unwrap() error { return e.error }
