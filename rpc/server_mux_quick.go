package rpc

import "time"

// Waking a worker costs more than a small call does, so the reader of a multiplexed
// connection itself runs the methods that have proved quick. If such a call blocks
// after all, a timer starts a new reader, and the method goes back to the workers.

// A method earns the time by which a call is shorter than quickTime, and loses the
// time by which it is longer. It is quick while it has earned over quickCredit.
var quickTime = 5 * time.Microsecond

const (
	quickCredit = time.Millisecond
	maxCredit   = 4 * time.Millisecond
	maxDebt     = 100 * time.Millisecond

	// A reader is replaced once it has spent one whole tick in a call or a write.
	readerTick = time.Millisecond
)

// quickCalls is the state of a serverMux for the calls that its reader runs. The
// mutex of the serverMux guards it.
type quickCalls struct {
	epoch   time.Time        // for reading the monotonic clock alone
	credits [16]methodCredit // by a hash of the method's id

	reader  int           // counts the readers that were replaced
	away    *methodCredit // the method for which the reader has left its reading, or nil
	steps   uint          // counts the reader's calls and writes
	seen    uint          // steps, at the last tick
	timer   *time.Timer
	ticking bool
}

type methodCredit struct {
	id     uint32
	credit time.Duration
}

func (q *quickCalls) now() time.Duration { return time.Since(q.epoch) }

func (q *quickCalls) slot(method uint32) *methodCredit {
	return &q.credits[method%uint32(len(q.credits))]
}

// record notes a call that ran from start until now, and returns now.
func (q *quickCalls) record(method uint32, start time.Duration) time.Duration {
	now, m := q.now(), q.slot(method)
	if m.id != method {
		m.id, m.credit = method, min(m.credit, 0)
	}
	m.credit = min(max(m.credit+quickTime-(now-start), -maxDebt), maxCredit)
	return now
}

// nextQuick returns the credit of the next queued call, if the reader may run that call.
func (m *serverMux) nextQuick() *methodCredit {
	if s := m.workers.next(); s != nil && s.closed {
		if c := m.quick.slot(s.header.Method); c.id == s.header.Method && c.credit > quickCredit {
			return c
		}
	}
	return nil
}

// runQuick has the reader run the quick calls at the head of the queue, and write
// their replies. replaced reports that another goroutine has become the reader.
func (m *serverMux) runQuick() (ran, replaced bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	q := &m.quick
	if q.away = m.nextQuick(); q.away == nil {
		return false, false
	}
	m.startTicking()
	for reader, now := q.reader, q.now(); q.away != nil; {
		q.steps++
		next := m.nextQuick()
		if next != nil {
			q.away = next
			now = m.serve(m.workers.take(), now)
		} else {
			m.writeReplies()
		}
		if q.reader != reader {
			m.wakeWorker() // for the reply
			return true, true
		}
		if next == nil {
			q.away = nil
		}
	}
	return true, false
}

// startTicking leaves a running timer alone, since setting one may wake a thread.
func (m *serverMux) startTicking() {
	q := &m.quick
	if q.ticking {
		return
	}
	if q.ticking, q.seen = true, q.steps; q.timer == nil {
		q.timer = time.AfterFunc(readerTick, m.tick)
	} else {
		q.timer.Reset(readerTick)
	}
}

// tick becomes the reader if the reader is stuck.
func (m *serverMux) tick() {
	m.mu.Lock()
	q := &m.quick
	stuck := q.away != nil && q.steps == q.seen
	if q.ticking = false; stuck {
		q.away.credit, q.away = -maxDebt, nil
		q.reader++
	} else if q.steps != q.seen {
		m.startTicking()
	}
	m.mu.Unlock()
	if stuck {
		m.readToEnd()
	}
}
