package frame

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/wire"
)

const (
	// Queued frames are written once they make this many bytes.
	flushSize = 256 << 10
	// This many NoWait frames are written without waiting for more, so that the
	// peer works on them while the next ones are made.
	earlyFrames = 16
	// The limit on the queue for NoWait frames, whose writers never block.
	maxBacklog = 16 << 20
	// A large frame that must be copied goes out in pieces of this size.
	pieceSize = 64 << 10
	// A frame that comes later than this after the last write is a lone one.
	burstGap = 30 * time.Microsecond
	// In a burst that keeps filling the queue, its tail waits this long for more.
	tailDelay = time.Millisecond
)

// ErrBacklog reports a frame that NoWait did not queue, as the peer has stopped reading.
var ErrBacklog = errors.New("the peer is not reading")

// When tells how soon a small frame is written. A large one is written at once.
type When int

// The choices.
const (
	Now      When = iota // before Write returns
	Burst                // now if it is a lone frame, else with those that follow it
	Together             // with the frames of other goroutines that are ready to run
	NoWait               // as Together, but Write never waits for the destination
	Hold                 // with the next frame, Push or Flush
)

// A Frame is a frame to write.
type Frame struct {
	Record wire.Record // nil for an empty payload
	Size   int         // the record's
	Flags  Flags
	Stream uint32
	Cursor uint64
	Bare   bool // the record alone, with no header

	// End is set by Write, for Dropped, if it queues the frame.
	End int64
}

// An EncodeError reports a frame of which nothing was written.
type EncodeError struct{ Err error }

func (e *EncodeError) Error() string { return e.Err.Error() }
func (e *EncodeError) Unwrap() error { return e.Err }

// A Gatherer is a destination that can take a frame's pieces where they lie.
type Gatherer interface {
	// Direct reports whether WriteBuffers turns a memory fault into an error.
	Direct() bool
	WriteBuffers(*net.Buffers) error
}

// A Writer writes frames, from any number of goroutines. It copies small frames
// into a queue, so that many share a system call, and writes large ones from
// where they lie. It holds no memory while it is idle. After a failed write,
// every later one fails.
type Writer struct {
	dst    io.Writer
	gather Gatherer // dst, if it is a direct one
	failed func(error)
	drain  func() // w.background, bound once
	push   func() // w.Push, likewise

	writing sync.Mutex // held while dst is in use; taken before mu
	encoder wire.Encoder
	pieces  [][]byte
	vector  net.Buffers

	full     atomic.Bool
	expected atomic.Int32 // see Expect

	mu              sync.Mutex
	queue           *Buffer
	queued, dropped int64 // the bytes that have ever been queued, and the last of them that were never written
	err             error
	scheduled       bool // background will run
	shared          bool // the queue's frames come from several goroutines
	sustained       bool // the last flush was of a full queue
	lastSize        int
	noWaitFrames    int       // the NoWait frames in the queue
	lastWrite       time.Time // zero makes the next frame a lone one
	flushes         uint
	timer           *time.Timer // of armTailTimer
	timerSet        bool
	timerFlushes    uint // flushes, when timer was set
}

// NewWriter returns a Writer to dst. It calls failed, if that is not nil, with
// the first error of dst.
func NewWriter(dst io.Writer, failed func(error)) *Writer {
	w := &Writer{dst: dst, failed: failed}
	w.drain, w.push = w.background, w.Push
	if g, ok := dst.(Gatherer); ok && g.Direct() {
		w.gather = g
	}
	return w
}

// IsLarge reports whether Write sends a payload of this size at once.
func IsLarge(size int) bool { return size >= directSize }

// Write writes or queues f. When it returns, f's memory is no longer in use.
func (w *Writer) Write(f *Frame, when When) error {
	if IsLarge(f.Size) && when < NoWait {
		return w.writeLarge(f)
	}
	flush, err := w.enqueue(f, when)
	if flush {
		return w.Flush()
	}
	return err
}

// enqueue appends f to the queue, and reports whether the caller is to flush.
func (w *Writer) enqueue(f *Frame, when When) (flush bool, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err != nil {
		return false, w.err
	}
	if when == NoWait && len(w.queue.Bytes()) > maxBacklog {
		return false, ErrBacklog
	}
	first, need := w.queue == nil, HeaderSize+f.Size+CursorSize
	if first && when != Now && when != Hold {
		need = max(need, w.lastSize)
	}
	if first && when == Burst && w.sustained && w.gather != nil {
		w.queue = getWide()
	}
	w.queue = w.queue.Grow(need)
	before := len(w.queue.B)
	if err := f.append(w.queue, nil); err != nil {
		return false, err
	}
	w.queued += int64(len(w.queue.B) - before)
	f.End = w.queued
	flush = w.scheduleFlush(when, first)
	if when == NoWait {
		if w.noWaitFrames++; w.noWaitFrames == earlyFrames {
			go w.push() // started last, it runs as soon as this goroutine waits
		}
	}
	return flush, nil
}

// scheduleFlush reports whether the caller must flush. If not, it makes sure that
// a goroutine or timer will.
func (w *Writer) scheduleFlush(when When, first bool) bool {
	full := len(w.queue.Bytes()) >= flushSize-directSize
	if full {
		if !w.full.Load() { // a store costs far more
			w.full.Store(true)
		}
		full = !w.queue.isWide() || len(w.queue.B) >= wideSize-directSize
	}
	switch {
	case when == Hold:
	case when == Now, when != NoWait && full:
		return true
	case when == NoWait && w.expected.Load() > 0: // the last Arrive schedules it
	case when == Burst && first && time.Since(w.lastWrite) > burstGap:
		return true
	case when == Burst && w.sustained:
		w.armTailTimer()
	case !w.scheduled:
		w.scheduled, w.shared = true, when != Burst
		go w.drain()
	}
	return false
}

// Expect tells that a goroutine is ready to run and may soon write. NoWait frames
// short of earlyFrames wait for it, so it must call Arrive before it can block.
func (w *Writer) Expect() { w.expected.Add(1) }

// Arrive undoes one Expect.
func (w *Writer) Arrive() {
	if w.expected.Add(-1) == 0 {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.queue != nil {
			w.scheduleFlush(NoWait, false)
		}
	}
}

// Full reports whether the queue is due to be written, even if that means waiting.
func (w *Writer) Full() bool { return w.full.Load() }

// Push writes the queue, or has that done if another write is under way.
func (w *Writer) Push() {
	if w.writing.TryLock() {
		defer w.writing.Unlock()
		_ = w.flush(false) // the next Write reports it
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.scheduleFlush(NoWait, false)
}

// armTailTimer sees that a sustained burst's last frames do not stay in the queue.
// The timer is not touched as queues fill, since that would wake a thread each time.
func (w *Writer) armTailTimer() {
	if w.timerSet {
		return
	}
	if w.timerSet, w.timerFlushes = true, w.flushes; w.timer != nil {
		w.timer.Reset(tailDelay)
		return
	}
	w.timer = time.AfterFunc(tailDelay, func() {
		w.mu.Lock()
		w.timerSet = false
		stale := w.queue != nil && w.flushes == w.timerFlushes
		if w.queue != nil && !stale {
			w.armTailTimer()
		}
		w.mu.Unlock()
		if stale {
			_ = w.Flush() // the next Write reports it
		}
	})
}

// background flushes for the frames that were left in the queue.
func (w *Writer) background() {
	w.mu.Lock()
	shared := w.shared
	w.mu.Unlock()
	if shared {
		runtime.Gosched() // the goroutines that are ready add their frames first
	}
	w.writing.Lock()
	defer w.writing.Unlock()
	_ = w.flush(true) // the next Write reports it
}

// Pause tells that the writer's owner is about to wait for the peer, so that
// nothing is worth holding back.
func (w *Writer) Pause() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.lastWrite, w.sustained = time.Time{}, false
	if w.queue != nil && !w.scheduled {
		w.scheduled, w.shared = true, false
		go w.drain()
	}
}

// Flush writes the queue. When it returns, no write of an earlier frame is under way.
func (w *Writer) Flush() error {
	w.writing.Lock()
	defer w.writing.Unlock()
	return w.flush(false)
}

// Dropped reports whether it is certain that the frame with this End did not go
// out whole. It flushes, so call it once the destination is closed.
func (w *Writer) Dropped(end int64) bool {
	w.writing.Lock()
	defer w.writing.Unlock()
	_ = w.flush(false) // which counts what it drops
	w.mu.Lock()
	defer w.mu.Unlock()
	return end > w.queued-w.dropped
}

func (w *Writer) flush(background bool) error {
	queue, err := w.take(background)
	defer queue.Free()
	if len(queue.Bytes()) == 0 {
		return err
	}
	if queue.isWide() { // a Gatherer gives a slow peer more time as it makes progress
		w.pieces = append(w.pieces[:0], queue.B)
		w.vector = w.pieces
		err = w.gather.WriteBuffers(&w.vector)
		clear(w.pieces)
	} else if n, failure := w.dst.Write(queue.B); failure != nil {
		w.mu.Lock()
		w.dropped, err = int64(len(queue.B)-n), failure
		w.mu.Unlock()
	}
	return w.recordWrite(err)
}

// take removes the queue.
func (w *Writer) take(background bool) (*Buffer, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.scheduled = w.scheduled && !background
	w.flushes++
	queue := w.queue
	w.queue, w.noWaitFrames = nil, 0
	if w.err != nil {
		w.dropped += int64(len(queue.Bytes()))
		queue.Free()
		return nil, w.err
	}
	if queue != nil {
		w.lastSize = min(len(queue.B), flushSize)
		w.sustained = w.full.Swap(false)
	}
	return queue, nil
}

// recordWrite notes the outcome of a write.
func (w *Writer) recordWrite(err error) error {
	w.mu.Lock()
	w.lastWrite, w.err = time.Now(), err
	w.mu.Unlock()
	if err != nil && w.failed != nil {
		w.failed(err)
	}
	return err
}

// append appends f to b, less what e leaves in place. On an error b is as it was.
func (f *Frame) append(b *Buffer, e *wire.Encoder) error {
	out := b.B
	if !f.Bare {
		out = Header{uint32(f.Size), f.Flags, f.Stream}.Append(out)
	}
	if start := len(out); f.Record != nil {
		err := mmap.Guard(func() (err error) {
			out, err = e.Append(out, f.Record)
			return err
		})
		if err != nil {
			return &EncodeError{err}
		}
		if size := len(out) - start + e.Borrowed(); size != f.Size {
			return &EncodeError{fmt.Errorf("the message changed from %d to %d bytes while it was being sent", f.Size, size)}
		}
	}
	if f.Flags&Cursor != 0 {
		out = binary.LittleEndian.AppendUint64(out, f.Cursor)
	}
	b.B = out
	return nil
}
