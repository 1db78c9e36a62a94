package rpc

import (
	"io"
	"os"
	"time"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/link"
)

// A Payload is the encoded bytes of a message that is arriving. It lets a
// receiver look at the message's head, choose where the rest belongs, and have
// the socket deliver it there. It is valid only within the function that was
// given it, and is already decompressed.
type Payload struct {
	r     *frame.Reader
	plain []byte // the bytes, if r is nil
	err   error  // of r

	stall  time.Duration // the stall timeout
	waited time.Duration // by the reads that brought the last gained bytes
	gained int
}

// Len returns the number of bytes that are unread. They are within the limit on
// a message's size, but may not have arrived.
func (p *Payload) Len() int {
	if p.r == nil {
		return len(p.plain)
	}
	return int(p.r.Left())
}

// Peek returns the next n bytes without consuming them, or all that are left if
// those are fewer. They are valid until the next Peek or Read, and no longer than p.
func (p *Payload) Peek(n int) ([]byte, error) {
	n = min(max(n, 0), p.Len())
	if p.r == nil {
		return p.plain[:n:n], nil
	}
	var b []byte
	if wait := p.begin(n); p.err == nil {
		b, p.err = p.r.Peek(n)
		p.end(wait)
	}
	return b, p.err
}

// Read fills b, or as much of it as the message has left, at whose end it
// returns [io.EOF].
func (p *Payload) Read(b []byte) (n int, err error) {
	if p.Len() == 0 {
		return 0, io.EOF
	}
	if p.r == nil {
		n = copy(b, p.plain)
		p.plain = p.plain[n:]
		return n, nil
	}
	b = b[:min(len(b), p.Len())]
	wait := p.begin(len(b))
	for n < len(b) && p.err == nil {
		var got int
		got, p.err = p.r.Read(b[n:])
		n += got
	}
	p.end(wait)
	return n, p.err
}

// A wait records the start of a read that may block. It is zero if the read is not timed.
type wait struct {
	start time.Time
	left  int64 // the bytes of the payload that had yet to arrive
}

// begin comes before a read of n bytes. Each read restarts the stall timeout, since
// the time between reads is not the peer's. So that a peer cannot trickle bytes for
// ever, the waits of small reads are added up until link.Stride bytes have come.
func (p *Payload) begin(n int) wait {
	if p.r.Resume(); n <= p.r.Buffered() || p.stall == 0 || p.err != nil {
		return wait{}
	}
	if p.waited >= p.stall {
		p.err = os.ErrDeadlineExceeded
	}
	if n == p.Len() { // no read follows
		return wait{}
	}
	return wait{time.Now(), p.r.Left() - int64(p.r.Buffered())}
}

func (p *Payload) end(w wait) {
	if w.left == 0 {
		return
	}
	p.waited += time.Since(w.start)
	if p.gained += int(w.left - p.r.Left() + int64(p.r.Buffered())); p.gained >= link.Stride {
		p.waited, p.gained = 0, 0
	}
}

// all reads the payload into memory from a, or from the heap if a is nil. For a
// payload over trusted bytes it first waits for an eighth of it, so that a
// length alone cannot claim much memory.
func (p *Payload) all(a *arena.Arena, trusted int) ([]byte, error) {
	if p.r != nil {
		return p.allArriving(a, trusted)
	}
	plain := p.plain
	p.plain = nil
	if a == nil {
		b := make([]byte, heapSize(len(plain))) // followed by copy, it clears only the padding
		copy(b, plain)
		return b[:len(plain):len(plain)], nil
	}
	b, err := allocate(a, len(plain))
	copy(b, plain)
	return b, err
}

func (p *Payload) allArriving(a *arena.Arena, trusted int) ([]byte, error) {
	const chunkSize = 64 << 10
	size := p.Len()
	var chunks []*frame.Buffer
	if size > trusted {
		var room [128]*frame.Buffer
		for chunks = room[:0]; len(chunks)*chunkSize < size/8 && p.err == nil; {
			chunk := frame.GetBuffer(chunkSize)
			n, _ := p.Read(chunk.B[:chunkSize])
			chunk.B = chunk.B[:n]
			chunks = append(chunks, chunk)
		}
		if p.err != nil {
			return nil, p.err
		}
	}
	b, err := allocate(a, size)
	if err != nil {
		return nil, err
	}
	at := 0
	for _, chunk := range chunks {
		at += copy(b[at:], chunk.B)
		chunk.Free()
	}
	if at < size {
		_, err = p.Read(b[at:])
	}
	return b, err
}

// heapSize rounds size up to a multiple of 16, since the heap aligns such a block to 16 bytes.
func heapSize(size int) int { return (size + 15) &^ 15 }

func allocate(a *arena.Arena, size int) ([]byte, error) {
	if a == nil && frame.IsLarge(size) {
		return cast.Uncleared(size, 16), nil // the caller fills it, or drops it
	}
	if a == nil {
		return make([]byte, heapSize(size))[:size:size], nil
	}
	b, err := a.Alloc(size, 0)
	if err != nil {
		return nil, noRoom(err)
	}
	return b, nil
}

func noRoom(err error) *Error { return newError(ResourceExhausted, "no room for a message: %w", err) }
