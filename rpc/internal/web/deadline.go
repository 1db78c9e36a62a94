package web

import (
	"os"
	"sync"
	"time"
)

// A Deadline bounds operations that run one at a time. Unlike an HTTP/2 stream's
// deadline, it has no effect if it passes while no operation is running.
type Deadline struct {
	// Abort makes the operation that is under way return. It must not block.
	Abort func()

	mu              sync.Mutex
	at              time.Time
	timer           *time.Timer
	active, aborted bool
	frozen          bool // at can no longer be set
}

// Set changes the deadline, for the operation that is under way too.
func (d *Deadline) Set(t time.Time) error {
	d.set(t, false)
	return nil
}

// Freeze sets the deadline, and makes later calls of Set do nothing.
func (d *Deadline) Freeze(t time.Time) { d.set(t, true) }

func (d *Deadline) set(t time.Time, freeze bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.frozen {
		d.at, d.frozen = t, freeze
		d.arm()
	}
}

func (d *Deadline) arm() {
	switch {
	case !d.active || d.at.IsZero():
		if d.timer != nil {
			d.timer.Stop()
		}
	case d.timer == nil:
		d.timer = time.AfterFunc(time.Until(d.at), d.expire)
	default:
		d.timer.Reset(time.Until(d.at))
	}
}

func (d *Deadline) expire() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.active && !d.aborted && !d.at.IsZero() && time.Until(d.at) <= 0 {
		d.aborted = true
		d.Abort()
	}
}

// Aborted reports whether Abort has been called. All later operations fail.
func (d *Deadline) Aborted() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.aborted
}

// Do runs op, and returns [os.ErrDeadlineExceeded] if it was aborted.
func (d *Deadline) Do(op func() (int, error)) (n int, err error) {
	defer func() { // also if op faults
		if d.enter(false) {
			err = os.ErrDeadlineExceeded
		}
	}()
	if d.enter(true) {
		return 0, nil
	}
	return op()
}

func (d *Deadline) enter(active bool) (aborted bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.active = active
	d.arm()
	return d.aborted
}
