package rpc

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

// A stage is how far a server has come in stopping.
type stage int32

const (
	serving    stage = iota
	draining         // new calls are refused, and idle connections closed
	cancelling       // the contexts of running calls are cancelled
	answering        // calls whose handlers still run get their status
	closed           // connections are closed
)

// A task is what Shutdown waits for: a connection, a call that came another way, or a hold.
type task interface {
	// stop does what the stage asks, without blocking.
	stop(stage)
}

func (s *Server) at() stage { return stage(s.stage.Load()) }

// add makes the server wait for t as it stops, unless it is past the given stage.
func (s *Server) add(t task, latest stage) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.at() > latest {
		return false
	}
	s.tasks[t] = struct{}{}
	return true
}

func (s *Server) remove(t task) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.tasks, t)
	s.checkStopped()
}

func (s *Server) checkStopped() {
	if len(s.tasks) == 0 && s.at() != serving && !seam.IsClosed(s.stopped) {
		close(s.stopped)
	}
}

func (s *Server) advance(to stage) {
	s.mu.Lock()
	from := s.at()
	if to <= from {
		s.mu.Unlock()
		return
	}
	s.stage.Store(int32(to))
	if from == serving {
		close(s.stopping)
	}
	listeners, tasks := slices.Collect(maps.Keys(s.listeners)), slices.Collect(maps.Keys(s.tasks))
	s.checkStopped()
	s.mu.Unlock()
	for _, l := range listeners {
		_ = (*l).Close()
	}
	for _, t := range tasks {
		t.stop(to)
	}
}

// stop does to a running call what the stage asks.
func (c *Call) stop(at stage) {
	if at < cancelling {
		return
	}
	c.abort(errShutdown)
	if at == answering && c.sink == nil {
		c.activate() // a call with a live context is not recycled
		go func() {
			c.carrier.interrupt() // which gives the write a new grace
			_ = c.answer(errShutdown, false)
			_ = c.out.w.Flush()
		}()
	}
}

// Stopping returns a channel that is closed when Shutdown or Close begins. A
// handler whose stream has no end of its own can return [Unavailable] then.
func (s *Server) Stopping() <-chan struct{} { return s.stopping }

// Shutdown stops the server gracefully. It closes the listeners and the idle
// connections, refuses new calls so that clients know to try elsewhere, and waits
// for the running ones. Shortly before ctx's deadline it cancels those that
// remain and sends them [Unavailable]; it then returns an error by the deadline,
// even if a handler has not returned. If ctx is cancelled, that takes up to 0.2 s.
func (s *Server) Shutdown(ctx context.Context) error {
	defer s.advance(closed)
	s.advance(draining)
	step := 100 * time.Millisecond
	graceful := ctx
	if deadline, ok := ctx.Deadline(); ok {
		step = min(step, time.Until(deadline)/8)
		var cancel context.CancelFunc
		graceful, cancel = context.WithDeadline(ctx, deadline.Add(-3*step))
		defer cancel()
	}
	select {
	case <-s.stopped:
		return nil
	case <-graceful.Done():
	}
	cut := s.running.Load() + s.held.Load()
	for _, next := range []stage{cancelling, answering} {
		s.advance(next)
		select {
		case <-s.stopped:
		case <-time.After(step):
		}
	}
	if cut == 0 {
		return nil
	}
	return fmt.Errorf("rpc: shutdown cancelled %d running calls: %w", cut, graceful.Err())
}

// Close stops the server at once: it closes the listeners and connections, and
// cancels the running calls. It does not wait for their handlers.
func (s *Server) Close() error {
	s.advance(closed)
	return nil
}
