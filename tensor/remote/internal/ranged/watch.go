package ranged

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A range crawls if it is this many times slower than most, or while there are no
	// others to go by, slower than minRate bytes a second.
	crawlFactor = 8
	minRate     = 256 << 10
	// A shorter reply than minSample bytes shows the delay more than the rate.
	minSample = 256 << 10
)

var errCrawling = Transient(errors.New("the server is silent, or too slow"))

// A pace holds the rates of an object's latest ranges, in bytes a second.
type pace struct {
	mu    sync.Mutex
	rates [32]float64
	count int
	// delay is how long the latest reply took to begin, in nanoseconds.
	delay atomic.Int64
}

func (p *pace) add(rate float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.rates[p.count%len(p.rates)] = rate
	p.count++
}

// least returns the rate below which a range crawls.
func (p *pace) least() float64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.count == 0 {
		return minRate
	}
	rates := slices.Sorted(slices.Values(p.rates[:min(p.count, len(p.rates))]))
	return rates[len(rates)/2] / crawlFactor
}

// A watch gives up on a reply that brings too little in a period of waiting for it. Time
// that the reader spends elsewhere does not count.
type watch struct {
	period time.Duration
	pace   *pace
	giveUp func()

	mu      sync.Mutex
	timer   *time.Timer // nil once stopped
	entered time.Time   // zero unless the reader waits
	waited  time.Duration
	bytes   int64
}

func (w *watch) start(period time.Duration, p *pace, giveUp func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.period, w.pace, w.giveUp = period, p, giveUp
	w.timer = time.AfterFunc(period, w.judge)
}

func (w *watch) enter() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.entered = time.Now()
}

func (w *watch) leave(bytes int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.waited, w.entered = w.waited+time.Since(w.entered), time.Time{}
	w.bytes += int64(bytes)
}

func (w *watch) judge() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if now := time.Now(); !w.entered.IsZero() {
		w.waited, w.entered = w.waited+now.Sub(w.entered), now
	}
	switch {
	case w.timer == nil:
	case w.waited < w.period:
		w.timer.Reset(max(w.period-w.waited, w.period/8))
	case w.bytes == 0 || w.pace != nil && w.rate() < w.pace.least():
		w.timer = nil
		w.giveUp()
	default:
		w.record()
		w.timer.Reset(w.period)
	}
}

func (w *watch) rate() float64 { return float64(w.bytes) / max(w.waited, time.Microsecond).Seconds() }

func (w *watch) record() {
	if w.pace != nil && w.bytes >= minSample {
		w.pace.add(w.rate())
	}
	w.waited, w.bytes = 0, 0
}

func (w *watch) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		w.timer.Stop()
		w.timer = nil
		w.record()
	}
}

// relax makes the watch give up only on a period of silence.
func (w *watch) relax(period time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.period, w.pace = period, nil
}
