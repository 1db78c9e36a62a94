package web

import (
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/link"
)

// A Paced is a source of frames that gives up on a server which stalls within
// one. It is a frame.Socket.
type Paced struct {
	read     func([]byte) (int, error)
	deadline Deadline
	stall    time.Duration
	within   bool
	credit   int // the bytes that may come before the timeout starts anew
}

// Pace makes p read with read, which abort must end without blocking.
func (p *Paced) Pace(read func([]byte) (int, error), abort func(), stall time.Duration) {
	p.read, p.deadline.Abort, p.stall = read, abort, stall
}

// Expect tells whether the next reads are within a frame or wait for one.
func (p *Paced) Expect(within bool) { p.within, p.credit = within, 0 }

// ReadTwo reads into a.
func (p *Paced) ReadTwo(a, _ []byte) (int, error) { return p.Read(a) }

func (p *Paced) Read(b []byte) (int, error) {
	if !p.within || p.stall == 0 {
		return p.read(b)
	}
	if p.credit <= 0 {
		p.credit = link.Stride
		_ = p.deadline.Set(time.Now().Add(p.stall))
	}
	n, err := p.deadline.Do(func() (int, error) { return p.read(b) })
	p.credit -= n
	return n, err
}
