package rpc

import (
	"time"
)

// A workerPool holds the goroutines that run a multiplexed connection's calls. The
// mutex of its serverMux guards it.
//
// A goroutine for each call would cost more than a small call does. So a worker
// takes one call after another, and writes the replies when none is left. Before
// it runs a handler, which may block, it makes sure that another worker is on its
// way to the remaining work. Quick calls thus share a few goroutines and writes,
// while slow ones each have a goroutine and hold up nothing.
type workerPool struct {
	jobs      []*muxStream
	started   int  // the number of jobs that workers have taken
	unwritten bool // replies wait in the writer's queue
	waking    bool // a worker has been woken or started, and has yet to look for work

	idle      []chan bool // each gets true to work, or false to leave
	idleTimer *time.Timer // ends the idle workers after a second
}

// startQueued starts the queued calls, and reports whether there are any.
func (m *serverMux) startQueued() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.wakeWorker()
	return m.workers.started < len(m.workers.jobs)
}

// wakeWorker wakes or starts a worker if there is work, unless one is waking already.
func (m *serverMux) wakeWorker() {
	c := &m.workers
	if c.waking || c.started == len(c.jobs) && !c.unwritten {
		return
	}
	c.waking = true
	if last := len(c.idle) - 1; last >= 0 {
		c.idle[last] <- true
		c.idle = c.idle[:last]
	} else {
		go m.work()
	}
}

func (m *serverMux) work() {
	c, signal := &m.workers, make(chan bool, 1)
	for more := true; more; more = <-signal {
		m.mu.Lock()
		for c.waking = false; m.step(); {
		}
		if c.idle = append(c.idle, signal); m.closed {
			c.stopIdle()
		} else if c.idleTimer == nil {
			c.idleTimer = time.AfterFunc(time.Second, func() {
				m.mu.Lock()
				defer m.mu.Unlock()
				c.stopIdle()
			})
		}
		m.mu.Unlock()
	}
}

// step runs the next queued call, or else writes the finished replies, and reports
// whether there was any such work. It releases mu meanwhile.
func (m *serverMux) step() bool {
	if m.workers.next() == nil {
		return m.writeReplies()
	}
	s := m.workers.take()
	m.wakeWorker()
	m.serve(s, m.quick.now())
	return true
}

// next returns the first queued call, or nil.
func (c *workerPool) next() *muxStream {
	if c.started == len(c.jobs) {
		return nil
	}
	return c.jobs[c.started]
}

// take removes the first queued call.
func (c *workerPool) take() *muxStream {
	s := c.jobs[c.started]
	if c.started++; c.started > len(c.jobs)/2 && (c.started == len(c.jobs) || c.started > maxShared) {
		c.jobs, c.started = append(c.jobs[:0], c.jobs[c.started:]...), 0
	}
	return s
}

// writeReplies writes the finished replies, and reports whether there were any. It
// releases mu meanwhile.
func (m *serverMux) writeReplies() bool {
	if !m.workers.unwritten {
		return false
	}
	m.workers.unwritten = false
	m.mu.Unlock()
	m.conn.w.Push() // a failure ends the connection
	m.mu.Lock()
	return true
}

func (c *workerPool) stopIdle() {
	for _, signal := range c.idle {
		signal <- false
	}
	if c.idleTimer != nil {
		c.idleTimer.Stop()
	}
	c.idle, c.idleTimer = c.idle[:0], nil
}

// serve runs a call, and releases mu meanwhile. It takes and returns the time by
// the clock of m.quick.
func (m *serverMux) serve(s *muxStream, start time.Duration) (end time.Duration) {
	call, first := s.begin(), s.queue // usually the whole request
	s.queue = nil
	m.mu.Unlock()

	s.r.Reset(first.Bytes(), s)
	_ = call.run(nil)
	if m.conn.w.Full() {
		_ = m.conn.w.Flush() // while the client does not read, its calls keep their places
	}
	call.inMu.Lock() // a goroutine that the handler left behind has been woken
	s.r.Reset(nil, nil)
	call.inMu.Unlock()

	m.mu.Lock()
	end = m.quick.record(s.header.Method, start)
	s.queue.Free()
	if s.call, s.live, s.queue = nil, false, first.Keep(); s.closed {
		m.remove(s)
	}
	call.free()
	m.workers.unwritten = true
	m.changed.Broadcast()
	if m.running--; m.running == 0 && m.conn.server.at() != serving {
		m.conn.link.Interrupt(closeGrace)
	}
	return end
}
