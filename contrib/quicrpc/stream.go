package quicrpc

import (
	"crypto/tls"
	"net"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/webtransport-go"
)

const scheme = "webtransport"

func quicConfig() *quic.Config {
	// A stream whose reader has stalled keeps its window's worth of the connection's
	// window. With these sizes, 64 such streams still leave room for the others.
	const streamWindow, connectionWindow = 4 << 20, 65 * 4 << 20
	return &quic.Config{
		MaxStreamReceiveWindow:         streamWindow,
		InitialConnectionReceiveWindow: connectionWindow,
		MaxConnectionReceiveWindow:     connectionWindow,
		MaxIncomingStreams:             1024,
		// WebTransport requires these three.
		EnableDatagrams: true, EnableStreamResetPartialDelivery: true, RequireStreamCreditRelease: true,
	}
}

// clientConfig finds a dead server in about the time that a TCP client takes.
func clientConfig() *quic.Config {
	config := quicConfig()
	config.KeepAlivePeriod, config.MaxIdleTimeout = 3*time.Second, 10*time.Second
	return config
}

// A streamConn is a WebTransport stream as a [net.Conn].
type streamConn struct {
	*webtransport.Stream
	session *webtransport.Session
	release func() // if set, is called once by Close

	writing sync.Mutex
	once    sync.Once
}

// An address names the transport, which rpc reports as that of the peer.
type address struct{ net.Addr }

func (address) Network() string { return scheme }

func (c *streamConn) LocalAddr() net.Addr  { return address{c.session.LocalAddr()} }
func (c *streamConn) RemoteAddr() net.Addr { return c.session.RemoteAddr() }

func (c *streamConn) ConnectionState() tls.ConnectionState {
	return c.session.SessionState().ConnectionState.TLS
}

// PeerClosed reports whether the peer has stopped reading, which it does only by Close.
func (c *streamConn) PeerClosed() bool { return c.Context().Err() != nil }

func (c *streamConn) Write(p []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	return c.Stream.Write(p)
}

// CloseWrite ends the writing side after what has been written. If a write is under
// way, it cuts that off.
func (c *streamConn) CloseWrite() error {
	if !c.writing.TryLock() {
		c.CancelWrite(0)
		return nil
	}
	defer c.writing.Unlock()
	return c.Stream.Close()
}

func (c *streamConn) Close() error {
	c.once.Do(func() {
		c.CancelRead(0)
		_ = c.CloseWrite() // it fails only if the side has ended already
		if c.release != nil {
			c.release()
		}
	})
	return nil
}
