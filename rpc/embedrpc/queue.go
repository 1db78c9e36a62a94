package embedrpc

import (
	"container/list"
	"context"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
)

// ErrOverloaded is the reason of a request that was refused because the queue is full. Its
// code is [rpc.ResourceExhausted]. The request has not run, and may be sent again later.
const ErrOverloaded rpc.Reason = "embeddings.overloaded"

// A job is a request on its way through the model.
type job struct {
	Request
	ctx  context.Context
	done chan struct{}

	// The queue's lock guards the rest, until done is closed.
	waiting     []int // the positions of the texts that no batch has taken
	waitingSize int
	place       *list.Element
	since       time.Time
	flights     []*flight
	open        int // the texts that have neither a vector nor a refusal
	ended       bool

	err     error
	rows    [][]float32 // nil for a skipped text
	held    []*matrix   // the memory of rows
	skipped []Skipped
	tokens  int
}

// An item is one text of a job.
type item struct {
	job   *job
	index int
}

// A flight is a batch that has left the queue.
type flight struct {
	items   []item
	ctx     context.Context
	cancel  context.CancelFunc // nil if ctx is that of the only job
	callers int                // the jobs that still wait for it
}

// A queue holds the jobs that wait for the model, and forms their batches. It has no
// goroutine of its own: whoever changes its state starts the batches that are then due.
type queue struct {
	config
	run func(*flight) // calls the model, without the lock

	mu          sync.Mutex
	jobs        list.List
	texts, size int           // of all that waits
	ahead       int           // the texts that run before a new job's first batch
	running     int           // flights
	pace        time.Duration // a moving average of the time of a flight
	timer       *time.Timer   // for maxWait
	stats       counters
}

// submit queues j, or refuses it. If the caller is willing and j makes up a batch that can
// start at once, the caller's goroutine runs it, which spares two hand-offs.
func (q *queue) submit(j *job, willing bool) error {
	q.mu.Lock()
	if err := q.refusal(len(j.waiting), j.waitingSize); err != nil {
		q.mu.Unlock()
		return err
	}
	j.since, j.place = time.Now(), q.jobs.PushBack(j)
	q.count(j, 1)
	var own *flight
	if willing && q.jobs.Len() == 1 && q.texts <= q.maxBatch && q.size <= q.maxBatchSize && q.due() {
		own = q.take(j.ctx)
	} else {
		q.dispatch()
	}
	q.mu.Unlock()
	if own != nil {
		q.fly(own)
	}
	return nil
}

// refusal returns the error for a new job of this size, if there is no room for it.
func (q *queue) refusal(texts, size int) error {
	delay := time.Duration(q.ahead/q.maxBatch/q.concurrency) * q.pace
	switch {
	case q.texts == 0:
	case q.texts+texts > q.maxQueue:
		return overloaded("%d texts wait for the model, and the limit is %d (raise it with embedrpc.WithMaxQueue)", q.texts, q.maxQueue)
	case q.size+size > q.maxQueueSize:
		return overloaded("%d bytes of text wait for the model, and the limit is %d (raise it with embedrpc.WithMaxQueueSize)", q.size, q.maxQueueSize)
	case q.maxQueueDelay > 0 && delay > q.maxQueueDelay:
		return overloaded("the model has %v of work waiting, and the limit is %v (raise it with embedrpc.WithMaxQueueDelay)",
			delay.Round(time.Millisecond), q.maxQueueDelay)
	}
	return nil
}

func overloaded(format string, args ...any) error {
	return rpc.Errorf(rpc.ResourceExhausted, "%w: "+format, append([]any{ErrOverloaded}, args...)...)
}

// count adds what j has waiting to the totals, or with a sign of -1 removes it.
func (q *queue) count(j *job, sign int) {
	q.texts += sign * len(j.waiting)
	q.size += sign * j.waitingSize
	q.ahead += sign * min(len(j.waiting), q.maxBatch)
}

// due reports whether a batch should start. If only maxWait holds it back, due sets the timer.
func (q *queue) due() bool {
	if q.texts == 0 || q.running >= q.concurrency {
		return false
	}
	if q.running == 0 || q.texts >= q.maxBatch || q.size >= q.maxBatchSize {
		return true
	}
	left := q.maxWait - time.Since(q.jobs.Front().Value.(*job).since)
	switch {
	case left <= 0:
		return true
	case q.timer != nil:
		q.timer.Reset(left)
	default:
		q.timer = time.AfterFunc(left, func() {
			q.mu.Lock()
			defer q.mu.Unlock()
			q.dispatch()
		})
	}
	return false
}

func (q *queue) dispatch() {
	for q.due() {
		if f := q.take(nil); f != nil { //nolint:staticcheck // nil asks for a context of the flight's own
			go q.fly(f)
		}
	}
}

// take forms a batch from the front of the queue. It returns nil if every job had expired.
func (q *queue) take(ctx context.Context) *flight {
	f := &flight{ctx: ctx, items: make([]item, 0, min(q.texts, q.maxBatch))}
	for size := 0; q.jobs.Len() > 0; {
		j := q.jobs.Front().Value.(*job)
		if q.expired(j) {
			continue
		}
		before := len(f.items)
		q.count(j, -1)
		for ; len(j.waiting) > 0 && len(f.items) < q.maxBatch; j.waiting = j.waiting[1:] {
			length := len(j.Texts[j.waiting[0]])
			if len(f.items) > 0 && size+length > q.maxBatchSize {
				break
			}
			f.items = append(f.items, item{j, j.waiting[0]})
			size, j.waitingSize = size+length, j.waitingSize-length
		}
		q.count(j, 1)
		if len(f.items) > before {
			f.callers++
			j.flights = append(j.flights, f)
		}
		if len(j.waiting) > 0 {
			if before == 0 { // j has had a whole batch, so the others get their turn
				q.jobs.MoveToBack(j.place)
			}
			break
		}
		q.jobs.Remove(j.place)
	}
	if len(f.items) == 0 {
		return nil
	}
	if ctx == nil {
		f.ctx, f.cancel = context.WithCancel(context.Background())
	}
	q.running++
	return f
}

// fly runs a flight, and then starts what has waited for it.
func (q *queue) fly(f *flight) {
	start := time.Now()
	q.run(f)
	took, abandoned := time.Since(start), f.ctx.Err() != nil
	if f.cancel != nil {
		f.cancel()
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case abandoned && took < q.pace: // it says nothing of how long a batch takes
	case q.pace == 0:
		q.pace = took
	default:
		q.pace += (took - q.pace) / 4
	}
	q.running--
	q.dispatch()
}

// expired ends j if its caller has left, and reports whether j has ended.
func (q *queue) expired(j *job) bool {
	if j.ended {
		return true
	}
	err := j.ctx.Err()
	if deadline, ok := j.ctx.Deadline(); err == nil && ok && !time.Now().Before(deadline) {
		err = context.DeadlineExceeded // the context's timer is late
	}
	if err != nil {
		q.end(j, err)
	}
	return err != nil
}

// end gives j its outcome, unless it has one. A failure takes its texts out of the queue,
// and cancels the flights that nobody else waits for.
func (q *queue) end(j *job, err error) {
	if j.ended {
		return
	}
	j.ended, j.err = true, err
	if len(j.waiting) > 0 {
		q.count(j, -1)
		q.jobs.Remove(j.place)
	}
	if err != nil {
		for _, f := range j.flights {
			if f.callers--; f.callers == 0 && f.cancel != nil {
				f.cancel()
			}
		}
	}
	j.waiting, j.flights, j.Texts = nil, nil, nil
	close(j.done)
}

// wait returns when j has ended, or its caller has left.
func (q *queue) wait(j *job) error {
	select {
	case <-j.done: // spares asking for the context's channel, which an RPC call makes on demand
		return j.err
	default:
	}
	select {
	case <-j.done:
	case <-j.ctx.Done():
		q.mu.Lock()
		defer q.mu.Unlock()
		q.end(j, j.ctx.Err())
	}
	return j.err
}
