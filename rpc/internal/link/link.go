// Package link gives a net.Conn what RPC needs of it: timeouts for a peer that
// makes no progress, a way to notice a close while nobody reads, vectored reads
// and writes, and the extras of Unix sockets.
package link

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// A socket never blocks, so a call that moves at most this many bytes is short. On
// Linux it is made as a raw system call, which spares waking the scheduler's monitor
// thread and handing the processor to another thread. Such a call cannot be
// preempted, so whoever writes mapped memory first calls vm.Prefault.
const maxRawCall = 256 << 10

// Stride is the progress, in bytes, that earns a peer a new timeout.
const Stride = 64 << 10

var longAgo = time.Unix(1, 0)

// A Conn is a connection with one reader and one writer at a time.
type Conn struct {
	// WaitTimeout bounds the wait for a frame to start, and StallTimeout the wait for
	// the rest of it or a Stride of it. Only the reader uses them; 0 is no limit.
	WaitTimeout, StallTimeout time.Duration
	// WriteTimeout bounds the wait for the peer to take a write, or a Stride of it.
	WriteTimeout time.Duration
	// InputDue, if the reader sets it, makes the next read poll briefly before it
	// sleeps: the peer is about to answer, and the process has little else to do.
	InputDue bool
	// OnFile, if the reader sets it, gets the files that arrive on a Unix socket.
	OnFile func(*os.File)

	conn    net.Conn
	under   net.Conn        // conn without TLS
	raw     syscall.RawConn // under's descriptor, or nil
	direct  bool            // conn is a plain socket
	records *recordSocket   // between conn and under, or nil
	renew   func() bool     // for WriteTLS
	sys     sys
	file    atomic.Pointer[os.File] // goes with the next write
	one     [1][]byte               // for Write
	vector  net.Buffers

	timeout time.Duration // of the current read phase
	credit  int           // the bytes that may still come before the timeout starts anew

	mu                          sync.Mutex
	watched                     sync.Cond // signals the end of watching
	readDeadline, writeDeadline time.Time
	source                      FileRange
	interrupted                 bool
	deadlineOff                 bool // Watch has taken the read deadline away
	reading, watching           bool
	held                        int // bytes in next, which Watch has read
	next                        [1]byte
}

// New wraps conn.
func New(conn net.Conn) *Conn {
	c := &Conn{conn: conn, under: conn}
	c.watched.L = &c.mu
	if secure, ok := conn.(*tls.Conn); ok {
		c.under = secure.NetConn()
		if c.records, ok = c.under.(*recordSocket); ok {
			c.under, c.renew = c.records.Conn, func() bool { return !c.startWrite() }
		}
	}
	switch c.under.(type) {
	case *net.TCPConn, *net.UnixConn:
		c.raw, _ = c.under.(syscall.Conn).SyscallConn()
		c.direct = c.raw != nil && c.under == conn
	}
	return c
}

// Direct reports whether what is written is read by the kernel or by the calling
// goroutine, so that memory which faults can give an error and not a crash.
func (c *Conn) Direct() bool { return c.direct || c.records != nil }

// Expect starts a wait for a frame, or for the rest of one.
func (c *Conn) Expect(within bool) {
	c.timeout, c.credit = c.WaitTimeout, 0
	if within {
		c.timeout = c.StallTimeout
	}
}

// postpone makes *deadline at least timeout from now, and reports whether that
// changed it. It overshoots a little, so that most calls need not touch a timer.
func postpone(deadline *time.Time, timeout time.Duration) bool {
	if timeout == 0 {
		changed := !deadline.IsZero()
		*deadline = time.Time{}
		return changed
	}
	slack := min(timeout/8, time.Second)
	if !deadline.IsZero() {
		if over := time.Until(*deadline) - timeout; over >= 0 && over <= slack {
			return false
		}
	}
	*deadline = time.Now().Add(timeout).Add(slack)
	return true
}

func (c *Conn) Read(p []byte) (int, error) { return c.ReadTwo(p, nil) }

// ReadTwo reads into a, which is not empty, and may go on into b once a is full.
func (c *Conn) ReadTwo(a, b []byte) (n int, err error) {
	c.mu.Lock()
	c.reading = true
	if c.credit <= 0 || c.deadlineOff {
		c.credit, c.deadlineOff = Stride, false
		if !c.interrupted && postpone(&c.readDeadline, c.timeout) {
			_ = c.conn.SetReadDeadline(c.readDeadline)
		}
	}
	for c.watching {
		c.watched.Wait()
	}
	n, c.held = copy(a, c.next[:c.held]), 0
	c.mu.Unlock()

	if c.InputDue && n == 0 && !c.records.hasInput() {
		c.spin()
	}
	switch {
	case n > 0:
	case c.OnFile != nil:
		c.unmute()
		n, err = c.readFiles(a)
	case c.direct:
		n, err = c.readv(a, b)
	default:
		n, err = c.conn.Read(a)
	}
	c.credit, c.InputDue = c.credit-n, false

	c.mu.Lock()
	c.reading = false
	c.mu.Unlock()
	return n, err
}

// Watch reports whether the peer has gone. If nobody is reading and no input
// waits, it blocks until either changes; the reader loses no byte by it.
func (c *Conn) Watch() (gone bool) {
	c.mu.Lock()
	if c.reading || c.watching || c.interrupted {
		c.mu.Unlock()
		return false
	}
	if c.held > 0 {
		c.mu.Unlock()
		if own, ok := c.under.(interface{ PeerClosed() bool }); ok {
			return own.PeerClosed()
		}
		return c.hungUp()
	}
	c.watching, c.deadlineOff = true, true
	c.unmute()
	if postpone(&c.readDeadline, 0) {
		_ = c.conn.SetReadDeadline(time.Time{})
	}
	c.mu.Unlock()

	n, err := c.conn.Read(c.next[:])

	c.mu.Lock()
	c.watching, c.held = false, n
	c.watched.Broadcast()
	c.mu.Unlock()
	return err != nil && !errors.Is(err, os.ErrDeadlineExceeded)
}

func (c *Conn) startWrite() (interrupted bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.interrupted && postpone(&c.writeDeadline, c.WriteTimeout) {
		_ = c.conn.SetWriteDeadline(c.writeDeadline)
	}
	return c.interrupted
}

// Write writes p, which should not be much more than a Stride.
func (c *Conn) Write(p []byte) (int, error) {
	c.startWrite()
	if c.file.Load() != nil {
		return c.writeFile(p)
	}
	switch {
	case c.direct:
		return c.writeOne(p)
	case c.records == nil || len(p) <= maxRecord:
		return c.conn.Write(p)
	}
	// After a failure, any of p may have gone out.
	return len(p), WriteTLS(c.conn.(*tls.Conn), [][]byte{p}, c.renew)
}

// writeOne writes p to a plain socket.
func (c *Conn) writeOne(p []byte) (int, error) {
	c.one[0], c.vector = p, c.one[:]
	n, err := c.writev(&c.vector)
	c.one[0] = nil
	return int(n), err
}

// WriteBuffers writes and consumes all of v, on a connection that is Direct.
func (c *Conn) WriteBuffers(v *net.Buffers) error {
	if c.records != nil {
		pieces := *v
		*v = nil
		return WriteTLS(c.conn.(*tls.Conn), pieces, c.renew)
	}
	if c.file.Load() != nil {
		if _, err := c.Write((*v)[0]); err != nil {
			return err
		}
		*v = (*v)[1:]
	}
	source := c.currentSource()
	for {
		interrupted := c.startWrite()
		n, err := c.writeFromSource(v, &source)
		if interrupted || n < Stride || !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}
}

// Interrupt fails all reads from now on, and all writes after the grace.
func (c *Conn) Interrupt(grace time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.interrupted = true
	_ = c.conn.SetReadDeadline(longAgo)
	_ = c.conn.SetWriteDeadline(time.Now().Add(grace))
}

// Linger ends the writing side and drops what the peer still sends, for at most
// the given time. Closing with input unread would reset the connection, and the
// peer could lose what was written last.
func (c *Conn) Linger(limit time.Duration) {
	c.Interrupt(limit)
	c.mu.Lock()
	for c.watching {
		c.watched.Wait()
	}
	c.mu.Unlock()
	if half, ok := c.under.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = c.under.SetReadDeadline(time.Now().Add(limit))
		_, _ = io.Copy(io.Discard, c.under)
	}
}

// Close closes the connection without blocking. It sends no TLS alert, since
// frames already tell a complete call from one that was cut.
func (c *Conn) Close() error {
	if f := c.file.Swap(nil); f != nil {
		_ = f.Close()
	}
	return c.under.Close()
}

// Abort closes the connection and drops what is unsent, so that the peer learns
// of it even if it is not reading.
func (c *Conn) Abort() {
	if tcp, ok := c.under.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = c.Close()
}

// State is what can be told of an idle connection without using it.
type State int

// The states.
const (
	Unknown  State = iota
	Quiet          // open, with nothing to read
	Unusable       // closed, or with input that nobody asked for
)

// ErrNoFiles reports a connection that cannot carry a file.
var ErrNoFiles = errors.New("only a Unix socket without TLS can carry a file")

// ErrFileDropped reports a file that the system discarded on its way in.
var ErrFileDropped = errors.New("the system dropped a file that came with a message, " +
	"as it does when a process is at its limit of open files (raise it with ulimit -n)")
