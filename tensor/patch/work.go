package patch

import (
	"context"
	"iter"
	"runtime"
	"slices"
	"sync"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/chunk"
)

// maxWorkers bounds memory, of which a worker holds up to 9 MiB. That many cores fill
// the memory bus, and that many reads in flight hide a remote source's latency.
const maxWorkers = 16

// A worker holds what one goroutine reuses from chunk to chunk.
type worker struct {
	// checked asks for a file's own checksums to be checked, because no digest will be.
	checked     bool
	old, result []byte
	payload     []byte
	encoder     chunk.Encoder
	decoder     chunk.Decoder
}

// A job is run by a worker. It may wait for earlier jobs, until its context ends.
type job func(ctx context.Context, w *worker) error

// workersFor returns how many workers keep the cores busy while reading the sources. A core
// has two, so that it has work while one waits for its turn.
func workersFor(sources ...*Source) int {
	if slices.ContainsFunc(sources, func(s *Source) bool { return s.remote }) {
		return maxWorkers
	}
	return min(2*runtime.GOMAXPROCS(0), maxWorkers)
}

// run starts the jobs in order, and returns the first error once no job is running.
func run(ctx context.Context, workers int, jobs iter.Seq[job]) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// With a queue, a worker finds its next job without waiting to be scheduled.
	queue := make(chan job, 16*workers)
	var group sync.WaitGroup
	for range workers {
		group.Go(func() {
			w := new(worker)
			for j := range queue {
				if ctx.Err() != nil {
					continue
				}
				if err := mmap.Guard(func() error { return j(ctx, w) }); err != nil {
					cancel(err)
				}
			}
		})
	}
	for j := range jobs {
		if queue <- j; ctx.Err() != nil {
			break
		}
	}
	close(queue)
	group.Wait()
	return context.Cause(ctx)
}

// A line puts one step of concurrent jobs in order. The zero value is empty.
type line struct{ last chan struct{} }

// A turn is a place in a line.
type turn struct{ start, done chan struct{} }

// join returns the next turn. Only the goroutine that makes the jobs calls it.
func (l *line) join() turn {
	t := turn{l.last, make(chan struct{})}
	l.last = t.done
	return t
}

// do runs step after the steps of all earlier turns have succeeded.
func (t turn) do(ctx context.Context, step func() error) error {
	if t.start != nil {
		select {
		case <-t.start:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	err := step()
	if err == nil {
		close(t.done)
	}
	return err
}

// chunks returns the number of chunks in size bytes.
func chunks(size int64) int64 { return size/chunk.Size + min(size%chunk.Size, 1) }

// chunkSize returns the size of chunk i of size bytes, which is 0 past their end.
func chunkSize(size, i int64) int { return int(max(0, min(size-i*chunk.Size, chunk.Size))) }

// sized makes buffer n bytes long, of any content, and returns it.
func sized(buffer *[]byte, n int) []byte {
	*buffer = slices.Grow((*buffer)[:0], n)[:n]
	return *buffer
}

// fill copies data to the start of dst, unless it lies there already, and zeroes the rest.
func fill(dst, data []byte) []byte {
	if len(data) > 0 && len(dst) > 0 && &dst[0] != &data[0] {
		copy(dst, data)
	}
	clear(dst[min(len(dst), len(data)):])
	return dst
}
