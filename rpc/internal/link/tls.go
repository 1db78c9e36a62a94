package link

import (
	"crypto/tls"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
)

// batchSize is how many bytes of TLS records share a system call. It is small
// enough that they stay in the processor's cache between cipher and socket.
const batchSize = 256 << 10

// maxRecord is the most plaintext in a TLS record.
const maxRecord = 16 << 10

var batches = sync.Pool{New: func() any { return new([batchSize]byte) }}

// A recordSocket lies between crypto/tls and a TCP socket. That package makes a
// system call for each record of 16 KiB, which costs as much as the cipher. A
// recordSocket reads ahead while records arrive in bulk, and collects those that
// [WriteTLS] writes. It holds no buffer while it is idle.
type recordSocket struct {
	net.Conn
	plain *Conn // the same socket, for its system calls

	// For the reader, of which crypto/tls allows one at a time:
	bulk     bool // the last read filled its buffer, so more has probably arrived
	readBuf  *[batchSize]byte
	unread   []byte      // in readBuf
	buffered atomic.Bool // unread is not empty

	// Reading can make crypto/tls write too, so writes need a lock.
	mu       sync.Mutex
	writeBuf *[batchSize]byte // set during WriteTLS
	pending  int              // the bytes in writeBuf
	renew    func() bool
	err      error // after which records would be missing
}

// ForTLS returns the connection that tls.Client or tls.Server should be given in
// place of conn. Its method NetConn returns conn.
func ForTLS(conn net.Conn) net.Conn {
	if _, ok := conn.(*net.TCPConn); !ok {
		return conn
	}
	return &recordSocket{Conn: conn, plain: New(conn)}
}

// NewTLSListener is tls.NewListener, with a faster form that [Batched] returns.
func NewTLSListener(l net.Listener, config *tls.Config) net.Listener {
	return &tlsListener{tls.NewListener(l, config), tls.NewListener(recordListener{l}, config)}
}

type tlsListener struct {
	net.Listener
	batched net.Listener
}

// Batched returns the form of a listener from [NewTLSListener] whose connections are
// over [ForTLS], and any other listener as it is. Only our own servers use that form:
// a caller of Accept may expect a *net.TCPConn beneath TLS.
func Batched(l net.Listener) net.Listener {
	if secure, ok := l.(*tlsListener); ok {
		return secure.batched
	}
	return l
}

type recordListener struct{ net.Listener }

func (l recordListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return ForTLS(conn), err
}

// NetConn returns the TCP socket.
func (s *recordSocket) NetConn() net.Conn { return s.Conn }

// CloseWrite ends the writing side of the TCP socket.
func (s *recordSocket) CloseWrite() error { return s.Conn.(*net.TCPConn).CloseWrite() }

// hasInput reports whether bytes were read ahead. s may be nil.
func (s *recordSocket) hasInput() bool { return s != nil && s.buffered.Load() }

func (s *recordSocket) Read(p []byte) (n int, err error) {
	if len(s.unread) == 0 && s.bulk {
		s.readBuf = batches.Get().(*[batchSize]byte)
		s.unread = s.readBuf[:s.plain.readReady(s.readBuf[:])]
		s.bulk = len(s.unread) >= len(p)
	}
	if s.readBuf != nil {
		n = copy(p, s.unread)
		if s.unread = s.unread[n:]; len(s.unread) == 0 {
			batches.Put(s.readBuf)
			s.readBuf, s.unread = nil, nil
		}
		s.buffered.Store(s.readBuf != nil)
	}
	if n == 0 && len(p) > 0 {
		n, err = s.plain.readv(p, nil)
		s.bulk = n == len(p)
	}
	return n, asOpError("read", s, err)
}

// asOpError gives the error of a system call the form that package net gives it.
func asOpError(op string, conn net.Conn, err error) error {
	switch e := err.(type) { //nolint:errorlint // these come bare
	case *os.SyscallError:
		return &net.OpError{Op: op, Net: "tcp", Source: conn.LocalAddr(), Addr: conn.RemoteAddr(), Err: e}
	case *net.OpError:
		e.Op = op
	}
	return err
}

func (s *recordSocket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(p) > batchSize-s.pending {
		s.flush()
	}
	if s.writeBuf != nil && len(p) <= batchSize {
		s.pending += copy(s.writeBuf[s.pending:], p)
	} else {
		s.write(p)
	}
	if s.err != nil {
		return 0, s.err
	}
	return len(p), nil
}

func (s *recordSocket) flush() {
	if s.pending > 0 {
		s.write(s.writeBuf[:s.pending])
		s.pending = 0
	}
}

func (s *recordSocket) write(p []byte) {
	for len(p) > 0 && s.err == nil {
		renewed := s.renew != nil && s.renew()
		n, err := s.plain.writeOne(p)
		if p = p[n:]; !renewed || n < Stride || !errors.Is(err, os.ErrDeadlineExceeded) {
			s.err = asOpError("write", s, err)
		}
	}
}

// WriteTLS writes the pieces to conn, with many records to a system call if conn
// is over [ForTLS]. One goroutine may call it at a time. A piece that faults
// panics as an ordinary read does, and conn must then be closed.
//
// renew, unless it is nil, is called before each write to the socket. It may move
// the write deadline, and reports whether it would do so again: a write that then
// times out after a Stride of progress goes on.
func WriteTLS(conn *tls.Conn, pieces [][]byte, renew func() bool) (err error) {
	if s, ok := conn.NetConn().(*recordSocket); ok {
		if err := conn.Handshake(); err != nil { // whose records must not wait
			return err
		}
		s.beginBatch(renew)
		defer func() {
			if flushErr := s.endBatch(); err == nil {
				err = flushErr
			}
		}()
	} else if renew != nil {
		renew()
	}
	for _, p := range pieces {
		if _, err := conn.Write(p); err != nil {
			return err
		}
	}
	return nil
}

func (s *recordSocket) beginBatch(renew func() bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writeBuf, s.renew = batches.Get().(*[batchSize]byte), renew
}

func (s *recordSocket) endBatch() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flush()
	batches.Put(s.writeBuf)
	s.writeBuf, s.renew = nil, nil
	return s.err
}
