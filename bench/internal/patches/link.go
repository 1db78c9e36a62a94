package patches

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

// A link is a TCP proxy whose connections share one rate towards the client.
type link struct {
	url       string
	throttled atomic.Bool
	bytes     atomic.Int64 // towards the client

	mu   sync.Mutex
	free time.Time // when all that has been sent so far has crossed
}

const (
	linkBytesPerSecond = 1e9 / 8
	// linkSlack lets the link make up for a sleep that ran over.
	linkSlack = 5 * time.Millisecond
)

func newLink(env *harness.Env, address string) (*link, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	env.Cleanup(func() { listener.Close() })
	l := &link{url: "tcp://" + listener.Addr().String()}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go l.serve(client, address)
		}
	}()
	return l, nil
}

func (l *link) serve(client net.Conn, address string) {
	defer client.Close()
	server, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	go func() { _, _ = io.Copy(server, client); server.Close() }()
	for buffer := make([]byte, 128<<10); ; {
		n, err := server.Read(buffer)
		if err != nil {
			return
		}
		l.cross(n)
		if _, err := client.Write(buffer[:n]); err != nil {
			return
		}
	}
}

// cross waits until n more bytes have crossed.
func (l *link) cross(n int) {
	if l.bytes.Add(int64(n)); !l.throttled.Load() {
		return
	}
	l.mu.Lock()
	if earliest := time.Now().Add(-linkSlack); l.free.Before(earliest) {
		l.free = earliest
	}
	l.free = l.free.Add(time.Duration(float64(n) / linkBytesPerSecond * float64(time.Second)))
	due := l.free
	l.mu.Unlock()
	time.Sleep(time.Until(due))
}
