package readplan

import (
	"cmp"
	"context"
	"io"
	"math/bits"
	"sync"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// A Sequence is numbered spans, to be read in order.
type Sequence struct {
	// At returns a span. The sequence is those from First up to End.
	At         func(n int64) Span
	First, End int64
	// Bytes is about how many the spans have.
	Bytes int64
	// Memory, unless nil, is asked for each span's destination, in order, before the span
	// is read. If it gives nil, the span goes to a buffer. It must not block.
	Memory func(n int64) []byte
}

// A Reader gives a sequence in order, and reads ahead within its plan's [Limits]. It is
// for one goroutine.
type Reader struct {
	plan   *Plan
	memory func(n int64) []byte
	parent context.Context
	ctx    context.Context // also ends with the first failure
	cancel context.CancelCauseFunc
	wg     sync.WaitGroup
	left   int64  // spans that Next has not given
	given  *piece // by the last call of Next
	closed bool

	mu      sync.Mutex
	changed sync.Cond
	queue   []*piece // the spans that have memory, and have not been given
	held    int64    // bytes of those
	running int      // requests
}

// A piece is a span on its way.
type piece struct {
	data    []byte
	buffer  *[]byte // nil if data is the caller's memory
	missing int64
}

// Read starts to read a sequence. Close the reader.
func (p *Plan) Read(ctx context.Context, s Sequence) *Reader {
	r := &Reader{plan: p, memory: s.Memory, parent: ctx, left: s.End - s.First}
	r.ctx, r.cancel = context.WithCancelCause(ctx)
	r.changed.L = &r.mu
	context.AfterFunc(r.ctx, func() { r.update(func() {}) })
	limits := p.Limits
	limits.readers.Add(1)
	most := min(max(limits.ReadAhead/int64(limits.Concurrency), minRange), maxOrderedRange)
	r.wg.Go(func() {
		r.dispatch(&planner{Plan: p, spanAt: s.At, next: s.First, end: s.End, size: rangeSize(s.Bytes, limits.Concurrency, most)})
	})
	return r
}

// update changes the reader's state, and wakes whoever waits for that.
func (r *Reader) update(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	r.changed.Broadcast()
}

// dispatch starts each request once there is room for it.
func (r *Reader) dispatch(plan *planner) {
	var last *piece // which the next request may continue
	for {
		req := plan.request()
		if len(req.segments) == 0 || !r.admit(&req) {
			return
		}
		pieces := make([]*piece, len(req.segments))
		var fresh []*piece
		for i, s := range req.segments {
			if s.Offset == s.whole.Offset {
				last = r.newPiece(s)
				fresh = append(fresh, last)
			}
			pieces[i] = last
		}
		r.update(func() { r.queue = append(r.queue, fresh...) })
		r.wg.Go(func() { r.fetch(&req, pieces) })
	}
}

// admit waits until req may start, and reports false if the reader has ended.
func (r *Reader) admit(req *request) bool {
	var more int64
	for _, s := range req.segments {
		if s.Offset == s.whole.Offset {
			more += s.whole.Size
		}
	}
	begun := 0 // pieces in the queue that cannot be completed without req
	if first := req.segments[0]; first.Offset > first.whole.Offset {
		begun = 1
	}
	limits := r.plan.Limits
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.ctx.Err() == nil {
		if r.running < limits.Concurrency && (more == 0 || len(r.queue) == begun || limits.allows(r.held, more)) {
			r.running++
			r.hold(more)
			return true
		}
		r.changed.Wait()
	}
	return false
}

func (r *Reader) hold(bytes int64) {
	r.held += bytes
	r.plan.Limits.held.Add(bytes)
}

func (r *Reader) newPiece(s segment) *piece {
	p := &piece{missing: s.whole.Size}
	if r.memory != nil {
		p.data = r.memory(s.number)
	}
	if p.data == nil {
		p.buffer = getBuffer(int(s.whole.Size))
		p.data = *p.buffer
	}
	p.data = p.data[:s.whole.Size:s.whole.Size]
	return p
}

func (r *Reader) fetch(req *request, pieces []*piece) {
	var current *piece
	place := func(i int) []byte {
		s := req.segments[i]
		current = pieces[i]
		return current.data[s.Offset-s.whole.Offset:][:s.Size]
	}
	err := r.plan.fetch(r.ctx, req, false, place, func(s Span, _ []byte) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		if current.missing -= s.Size; current.missing == 0 && current == r.queue[0] {
			r.changed.Broadcast()
		}
		return nil
	})
	if err != nil {
		r.cancel(err)
	}
	r.update(func() { r.running-- })
}

// Next returns the bytes of the next span, or [io.EOF]. Unless they are in memory of the
// caller's, they start at a multiple of 64 and are valid until the next call.
func (r *Reader) Next() ([]byte, error) {
	if r.given != nil {
		putBuffer(r.given.buffer)
		r.given = nil
	}
	if r.left == 0 {
		return nil, io.EOF
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.ctx.Err() == nil {
		if len(r.queue) > 0 && r.queue[0].missing == 0 {
			r.given, r.queue[0], r.queue = r.queue[0], nil, r.queue[1:]
			r.left--
			r.hold(-int64(len(r.given.data)))
			r.changed.Broadcast()
			return r.given.data, nil
		}
		r.changed.Wait()
	}
	return nil, cmp.Or(r.parent.Err(), context.Cause(r.ctx))
}

// Close ends the requests, and returns once nothing is being written any more. The last
// bytes that Next gave stay valid.
func (r *Reader) Close() {
	if r.closed {
		return
	}
	r.closed = true
	r.cancel(nil)
	r.wg.Wait()
	for _, p := range r.queue {
		putBuffer(p.buffer)
	}
	r.queue = nil
	r.hold(-r.held)
	r.plan.Limits.readers.Add(-1)
}

// buffers holds memory for spans, by the power of two that is its size.
var buffers [bits.UintSize]sync.Pool

func getBuffer(size int) *[]byte {
	class := bits.Len(uint(size - 1))
	if b, ok := buffers[class].Get().(*[]byte); ok {
		return b
	}
	return new(cast.Uncleared(1<<class, 64))
}

func putBuffer(b *[]byte) {
	if b != nil {
		buffers[bits.Len(uint(len(*b)-1))].Put(b)
	}
}
