package web

import (
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/link"
)

// A StallReader reads frames, and fails if the server stops sending in the middle
// of a frame for longer than the stall timeout. It is a frame.Socket.
type StallReader struct {
	read     func([]byte) (int, error)
	deadline Deadline
	stall    time.Duration
	within   bool
	credit   int // the bytes that may come before the timeout starts anew
}

// Init sets the source of p. abort must make a pending read return, without blocking.
func (p *StallReader) Init(read func([]byte) (int, error), abort func(), stall time.Duration) {
	p.read, p.deadline.Abort, p.stall = read, abort, stall
}

// Expect tells whether the next reads are within a frame or wait for one.
func (p *StallReader) Expect(within bool) { p.within, p.credit = within, 0 }

// ReadTwo reads into a.
func (p *StallReader) ReadTwo(a, _ []byte) (int, error) { return p.Read(a) }

func (p *StallReader) Read(b []byte) (int, error) {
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
