// Package route sends the parts of a lookup to the servers that hold their partitions.
//
// A [Router] probes its servers for what they hold, and keeps the answers as a view.
// Each lookup picks one build of the table from the view, and asks every server for
// that build by name, so no answer mixes two builds. Only lookups start probes: a
// router that is not used has no goroutine, and needs no closing.
package route

import (
	"context"
	"reflect"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// probeInterval is how often a router in use probes its servers.
	probeInterval = time.Second
	// A view older than staleAfter is renewed before it is used, for at most renewTime.
	staleAfter = 3 * time.Second
	renewTime  = 50 * time.Millisecond
	// A server whose probe takes longer than lateAfter counts as down until it answers.
	lateAfter    = time.Second
	probeTimeout = 10 * time.Second
)

// A Table is one build of a partitioned table, as a server describes it.
type Table struct {
	// Build is empty for tensors that are not partitioned, which have a Count of 1.
	Build   string
	Count   int
	Keys    string // the kind of key
	Columns []string
	// Held lists the server's partitions, each below Count.
	Held []int
	// Age is 0 for the build that the server has last loaded, and higher for earlier ones.
	Age int
}

// A Probe asks a server what it holds.
type Probe func(ctx context.Context, server int) ([]Table, error)

// A Router is safe for concurrent use.
type Router struct {
	servers []server
	view    atomic.Pointer[view]
	probed  atomic.Pointer[time.Time] // when the last round of probes began
	latency latency

	mu    sync.Mutex
	event chan struct{} // closed and replaced when a probe ends or becomes late
}

type server struct {
	// avoid is set when the server fails or is outrun, and cleared when it answers a probe.
	avoid atomic.Bool

	// Router.mu guards the rest.
	tables  []Table
	err     error     // of the last probe, or errLate
	started time.Time // when the last probe began
	probing bool
	known   bool // a probe has ended
}

// New returns a router for servers numbered from 0.
func New(servers int) *Router {
	r := &Router{servers: make([]server, servers), event: make(chan struct{})}
	r.view.Store(newView(r.servers, nil))
	r.probed.Store(new(time.Time))
	return r
}

// current returns the view, and renews it in the background when that is due.
func (r *Router) current(ctx context.Context, job Job) *view {
	last := r.probed.Load()
	switch age := time.Since(*last); {
	case age > staleAfter:
		limited, cancel := context.WithTimeout(ctx, renewTime)
		defer cancel()
		r.renew(limited, job, time.Now().Add(-probeInterval), nil)
		r.probed.Store(new(time.Now()))
	case age > probeInterval && r.probed.CompareAndSwap(last, new(time.Now())):
		r.startProbes(ctx, job, time.Now())
	}
	return r.view.Load()
}

// renew probes the servers that have not been probed since a given time. It returns once
// the view is no longer old (which may be nil), no answer is worth waiting for, or ctx ends.
func (r *Router) renew(ctx context.Context, job Job, since time.Time, old *view) {
	for {
		event := r.startProbes(ctx, job, since)
		if event == nil || old != nil && r.view.Load() != old {
			return
		}
		select {
		case <-event:
		case <-ctx.Done():
			return
		}
	}
}

// startProbes returns a channel that signals progress, or nil if no probe is worth waiting for.
func (r *Router) startProbes(ctx context.Context, job Job, since time.Time) (event <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := range r.servers {
		s := &r.servers[i]
		if !s.probing && s.started.Before(since) {
			s.probing, s.started = true, time.Now()
			go r.probe(context.WithoutCancel(ctx), job.Probe(), i)
		}
		if s.probing && (!s.known || s.err != errLate) { //nolint:errorlint // never wrapped
			event = r.event
		}
	}
	return event
}

func (r *Router) probe(ctx context.Context, probe Probe, i int) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	s, ended := &r.servers[i], false
	late := time.AfterFunc(lateAfter, func() {
		r.update(s, func() {
			if !ended {
				s.err = errLate
			}
		})
	})
	defer late.Stop()
	tables, err := probe(ctx, i)
	r.update(s, func() {
		ended, s.probing, s.known, s.err = true, false, true, err
		if err == nil {
			s.tables = tables
		}
	})
}

// update changes what is known of a server. The view is replaced only if it differs.
func (r *Router) update(s *server, change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	tables, up, known := s.tables, s.err == nil, s.known
	change()
	s.avoid.Store(s.err != nil)
	if up != (s.err == nil) || known != s.known || !reflect.DeepEqual(tables, s.tables) {
		r.view.Store(newView(r.servers, r.view.Load()))
	}
	close(r.event)
	r.event = make(chan struct{})
}

// failures returns the errors of the servers whose last probes failed.
func (r *Router) failures() (errs []error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := range r.servers {
		if err := r.servers[i].err; err != nil {
			errs = append(errs, err)
		}
	}
	return errs
}
