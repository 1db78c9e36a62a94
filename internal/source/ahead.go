package source

import (
	"context"
	"sync"
)

// aheadSize is the size of a read that Each makes ahead of its turn.
const aheadSize = 4 << 20

// A pendingRead is a read in flight.
type pendingRead struct {
	buf  []byte
	done chan error
}

// eachAhead is Each for a source that does not lend, with up to r.Ahead bytes in flight.
func (r *Reader) eachAhead(offset, end, step int64, visit func(piece []byte, offset int64) error) error {
	size := max(aheadSize/step, 1) * step
	ctx, cancel := context.WithCancel(r.ctx)
	var readers sync.WaitGroup
	defer readers.Wait()
	defer cancel()
	in, next := r.WithContext(ctx), offset
	var queue []pendingRead
	start := func(buf []byte) {
		n := min(size-next%size, end-next)
		if int64(cap(buf)) < n {
			buf = make([]byte, n)
		}
		read, at := pendingRead{buf[:n], make(chan error, 1)}, next
		readers.Go(func() {
			_, err := in.ReadAt(read.buf, at)
			read.done <- err
		})
		queue, next = append(queue, read), next+n
	}
	for next < end && int64(len(queue)) < max(r.Ahead/size, 1) {
		start(nil)
	}
	for ; len(queue) > 0; queue = queue[1:] {
		err := <-queue[0].done
		for data := queue[0].buf; len(data) > 0 && err == nil; {
			n := min(step-offset%step, int64(len(data)))
			err, data, offset = visit(data[:n], offset), data[n:], offset+n
			r.Note(n)
		}
		if err != nil {
			return err
		}
		if next < end {
			start(queue[0].buf)
		}
	}
	return nil
}

// Note reports that a pass over the file has dealt with n more bytes.
func (r *Reader) Note(n int64) {
	if r != nil && r.Progress != nil {
		r.Progress(n)
	}
}
