package tensorrpc

import (
	"context"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
)

var errSilent = rpc.Errorf(rpc.Unavailable, "the server has gone silent (wait longer with tensorrpc.WithRetryTimeout)")

// silenceLimit returns for how long a server may be silent. A short time to retry does
// not shorten that, unless the pull has begun and another replica could take over.
func (p *pull) silenceLimit() time.Duration {
	if p.replicated && p.layout != nil && p.config.retry > 0 {
		return p.config.retry
	}
	return max(p.config.retry, defaultRetry)
}

// A watchdog cancels a call whose server is silent for too long. It runs only while
// the client waits, so a slow consumer does not set it off.
type watchdog struct {
	cancel  context.CancelFunc
	limit   time.Duration
	timer   *time.Timer
	running bool
	fired   bool
}

// startWatchdog returns the context for a call, and a watchdog that is running. The caller
// closes it.
func startWatchdog(ctx context.Context, limit time.Duration) (context.Context, *watchdog) {
	ctx, cancel := context.WithCancel(ctx)
	return ctx, &watchdog{cancel: cancel, limit: limit, timer: time.AfterFunc(limit, cancel), running: true}
}

// start begins a wait, unless one has begun.
func (w *watchdog) start() {
	if !w.running {
		w.timer.Reset(w.limit)
		w.running = true
	}
}

// stop ends a wait whose result is err. If it took too long, it gives errSilent.
func (w *watchdog) stop(err error) error {
	if w.running {
		w.running, w.fired = false, w.fired || !w.timer.Stop()
	}
	if w.fired {
		return errSilent
	}
	return err
}

// close cancels the call.
func (w *watchdog) close() {
	_ = w.stop(nil)
	w.cancel()
}
