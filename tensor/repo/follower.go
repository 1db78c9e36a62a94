package repo

import (
	"context"
	"errors"
	"iter"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/internal/backoff"
)

// The waits between attempts to reach one version.
const (
	firstRetry = 100 * time.Millisecond
	lastRetry  = 30 * time.Second
)

// A Follower keeps up with the current version of an [Origin]. It catches up by patches, or
// fetches the whole version when that is less or the patches are gone or damaged. It skips
// the versions that come and go while it is busy, and it outlasts outages and rollbacks.
//
// It runs one loop at a time, over [Follower.Versions] or [Follower.InPlace]. Its other
// methods may be called from any goroutine.
type Follower struct {
	fetcher
	running atomic.Bool
	history history

	mu       sync.Mutex
	status   Status
	behind   time.Time // since when status.Latest has not been held; zero if it is
	watchErr error
}

// A Status says how well a [Follower] keeps up.
type Status struct {
	// Version is what the follower holds, and Latest what the origin last reported. Each is
	// the zero Version until there is one. Their slices and maps must not be changed.
	Version, Latest Version
	// Lag is for how long the follower has been behind the origin, as far as it knows.
	Lag time.Duration
	// Err is why the origin cannot be reached, or why the last attempt to get Latest failed.
	Err error
	// Patched and Whole count the files that have been reached from a base, and without one.
	// PatchBytes is the size of the former's patches.
	Patched, Whole, PatchBytes int64
}

// NewFollower returns a follower of origin. It takes [WithBase], [WithMaxMemory],
// [WithPartitions], [WithTempDir] and [WithWarnings].
func NewFollower(origin Origin, opts ...Option) *Follower {
	return &Follower{fetcher: fetcher{origin, newConfig(opts)}}
}

// Status returns the follower's status.
func (f *Follower) Status() Status {
	f.mu.Lock()
	defer f.mu.Unlock()
	s := f.status
	if !f.behind.IsZero() {
		s.Lag = time.Since(f.behind)
	}
	if f.watchErr != nil {
		s.Err = f.watchErr
	}
	return s
}

func (f *Follower) setStatus(change func(*Status)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(&f.status)
	if s := &f.status; s.Version.same(s.Latest) {
		f.behind, s.Err = time.Time{}, nil
	} else if f.behind.IsZero() {
		f.behind = time.Now()
	}
}

// count notes the route by which a file was reached.
func (f *Follower) count(rt *route, patched bool) {
	f.setStatus(func(s *Status) {
		if !patched {
			s.Whole++
			return
		}
		s.Patched++
		for _, l := range rt.links {
			s.PatchBytes += l.size
		}
	})
}

// A report is what the origin's Watch has yielded.
type report struct {
	version Version
	err     error
}

// watch keeps the origin's last report in latest, whose capacity is 1, and then closes it.
func (f *Follower) watch(ctx context.Context, latest chan report) {
	defer close(latest)
	for v, err := range f.origin.Watch(ctx) {
		if err == nil {
			v, err = f.choose(v)
		}
		f.setStatus(func(s *Status) {
			if f.watchErr = err; err == nil {
				s.Latest = v
			}
		})
		select {
		case <-latest:
		default:
		}
		latest <- report{v, err}
	}
}

// errStop ends follow, for a caller who has left the loop.
var errStop = errors.New("stop")

// follow calls advance for each version that differs from the last one for which advance
// succeeded. It passes failures to fail, and goes on for as long as that returns true.
func (f *Follower) follow(ctx context.Context, advance func(Version) error, fail func(error) bool) {
	ctx, cancel := context.WithCancel(ctx)
	latest := make(chan report, 1)
	go f.watch(ctx, latest)
	defer func() {
		cancel()
		for range latest { // waits for watch to end
		}
	}()
	var (
		wanted, reached Version
		retry           <-chan time.Time
		failures        int
		reported        string // a failure that goes on is reported once
	)
	for {
		var err error
		select {
		case r, open := <-latest:
			if !open {
				if ctx.Err() == nil {
					fail(ended(ctx))
				}
				return
			}
			if err, retry, failures = r.err, nil, 0; err == nil {
				wanted = r.version
			}
		case <-retry:
		}
		if err == nil && !wanted.same(reached) {
			if err = advance(wanted); err == nil {
				reached = wanted
			} else if !errors.Is(err, errStop) {
				failures, reached = failures+1, Version{}
				retry = time.After(backoff.Delay(failures, firstRetry, lastRetry))
				f.setStatus(func(s *Status) { s.Err = err })
			}
		}
		switch {
		case ctx.Err() != nil || errors.Is(err, errStop):
			return
		case err == nil:
			reported = ""
		case errors.Is(err, ErrNoVersion) && failures == 1: // replaced a moment ago: its successor is on the way
		case err.Error() != reported:
			if reported = err.Error(); !fail(err) {
				return
			}
		}
	}
}

// exclusive returns loop as an iterator that fails while another of the follower's runs.
func exclusive[T any](f *Follower, loop func(yield func(*T, error) bool)) iter.Seq2[*T, error] {
	return func(yield func(*T, error) bool) {
		if f.running.Swap(true) {
			yield(nil, errors.New("repo: the follower is already running a loop"))
			return
		}
		defer f.running.Store(false)
		loop(yield)
	}
}
