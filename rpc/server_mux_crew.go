package rpc

import (
	"time"
)

// A crew is the goroutines that run a multiplexed connection's calls. The mutex
// of its serverMux guards it.
//
// A goroutine for each call would cost more than a small call does. So a worker
// takes one call after another, and writes the replies when none is left. Before
// it runs a handler, which may block, it makes sure that another worker is on its
// way to the remaining work. Quick calls thus share a few goroutines and writes,
// while slow ones each have a goroutine and hold up nothing.
type crew struct {
	jobs      []*muxStream
	started   int  // how many of jobs
	unwritten bool // replies wait in the writer's queue
	summoned  bool // a worker is on its way

	idle   []chan bool // each gets true to work, or false to leave
	layoff *time.Timer // runs while idle may have some
}

// kick has the calls started that wait, and reports whether there are any.
func (m *serverMux) kick() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.summon()
	return m.crew.started < len(m.crew.jobs)
}

// summon sees that a worker is on its way, if there is work.
func (m *serverMux) summon() {
	c := &m.crew
	if c.summoned || c.started == len(c.jobs) && !c.unwritten {
		return
	}
	c.summoned = true
	if last := len(c.idle) - 1; last >= 0 {
		c.idle[last] <- true
		c.idle = c.idle[:last]
	} else {
		go m.work()
	}
}

func (m *serverMux) work() {
	c, signal := &m.crew, make(chan bool, 1)
	for more := true; more; more = <-signal {
		m.mu.Lock()
		for c.summoned = false; m.step(); {
		}
		if c.idle = append(c.idle, signal); m.closed {
			c.dismiss()
		} else if c.layoff == nil {
			c.layoff = time.AfterFunc(time.Second, func() {
				m.mu.Lock()
				defer m.mu.Unlock()
				c.dismiss()
			})
		}
		m.mu.Unlock()
	}
}

// step does a piece of work, if there is one. It releases mu meanwhile.
func (m *serverMux) step() bool {
	c := &m.crew
	if c.started < len(c.jobs) {
		s := c.jobs[c.started]
		if c.started++; c.started > len(c.jobs)/2 && (c.started == len(c.jobs) || c.started > maxShared) {
			c.jobs, c.started = append(c.jobs[:0], c.jobs[c.started:]...), 0
		}
		m.summon()
		m.serve(s)
		return true
	}
	if !c.unwritten {
		return false
	}
	c.unwritten = false
	m.mu.Unlock()
	m.conn.w.Push() // a failure ends the connection
	m.mu.Lock()
	return true
}

func (c *crew) dismiss() {
	for _, signal := range c.idle {
		signal <- false
	}
	if c.layoff != nil {
		c.layoff.Stop()
	}
	c.idle, c.layoff = c.idle[:0], nil
}

// serve runs a call. It releases mu meanwhile.
func (m *serverMux) serve(s *muxStream) {
	call, first := s.begin(), s.queue // as a rule the whole request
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
	s.queue.Free()
	if s.call, s.live, s.queue = nil, false, first.Keep(); s.closed {
		m.remove(s)
	}
	call.free()
	m.crew.unwritten = true
	m.changed.Broadcast()
	if m.running--; m.running == 0 && m.conn.server.at() != serving {
		m.conn.link.Interrupt(lastWords)
	}
}
