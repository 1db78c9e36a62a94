package ranged

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/tensorbop/tensorbop/internal/backoff"
	"github.com/tensorbop/tensorbop/internal/folder"
)

const (
	// A request is given up after maxFailures in a row, or silenceUnits without a byte.
	// A host that cannot be reached at all gets fewer attempts.
	maxFailures    = 10
	maxUnreachable = 6
	silenceUnits   = 60
	// maxWaitUnits is the longest Retry-After that is waited for.
	maxWaitUnits = 300
)

// unitOf returns the time by which all waits are measured.
func unitOf(s folder.Settings) time.Duration { return cmp.Or(s.TimeUnit, time.Second) }

// tries decides whether, and when, to repeat a request.
type tries struct {
	unit     time.Duration
	done     bool      // an attempt has succeeded
	failures int       // since the last progress
	since    time.Time // of the first of those
	crawls   int
}

func newTries(s folder.Settings) tries { return tries{unit: unitOf(s)} }

func (t *tries) progress() { t.failures = 0 }

// patience is how long the next attempt may crawl. It doubles each time, so that a link
// which is slow for everyone still delivers.
func (t *tries) patience() time.Duration { return t.unit << min(t.crawls, 6) }

// after takes the result of an attempt. For a failure it returns nil once it is time to
// try again, and otherwise the error to report.
func (t *tries) after(ctx context.Context, err error) error {
	switch {
	case err == nil:
		t.done = true
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case !isTransient(err):
		return err
	}
	if t.failures++; t.failures == 1 {
		t.since = time.Now()
	}
	if t.failures >= maxFailures || time.Since(t.since) > silenceUnits*t.unit || t.failures >= maxUnreachable && isUnreachable(err) {
		return fmt.Errorf("gave up after %d attempts: %w", t.failures, err)
	}
	wait := backoff.Delay(t.failures, t.unit/20, 5*t.unit)
	if errors.Is(err, errCrawling) {
		t.crawls++
		return nil
	}
	if status, ok := errors.AsType[*StatusError](err); ok {
		if status.RetryAfter > maxWaitUnits*time.Second {
			return fmt.Errorf("%w; the server asks to come back in %v", err, status.RetryAfter.Round(time.Second))
		}
		wait += status.RetryAfter
	}
	if !backoff.Sleep(ctx, nil, wait) {
		return ctx.Err()
	}
	return nil
}

// Retry repeats an attempt for as long as its error is transient. Each attempt may take
// the given number of seconds.
func Retry(ctx context.Context, s folder.Settings, seconds int, attempt func(context.Context) error) error {
	limit := time.Duration(seconds) * time.Second
	for tries := newTries(s); !tries.done; {
		bounded, cancel := context.WithTimeout(ctx, limit)
		started, err := time.Now(), attempt(bounded)
		if err != nil && bounded.Err() != nil {
			err = Transient(fmt.Errorf("no answer in %v", time.Since(started).Round(time.Second)))
		}
		cancel()
		if err := tries.after(ctx, err); err != nil {
			return err
		}
	}
	return nil
}

type transient struct{ error }

func (e transient) Unwrap() error { return e.error }

// Transient marks an error as one that another attempt may not meet.
func Transient(err error) error { return transient{err} }

func isTransient(err error) bool {
	if status, ok := errors.AsType[*StatusError](err); ok && status.transient() {
		return true
	}
	return errors.As(err, new(transient)) || errors.Is(err, io.ErrUnexpectedEOF)
}
