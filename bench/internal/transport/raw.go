package transport

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"io"
	"net"
	"runtime"
	"sync"

	"github.com/tensorbop/tensorbop/arena"
)

// The raw socket is the limit, not a rival: it has no framing, and both sides know
// each message's size. Small messages share writes and reads.

const rawBuffer = 1 << 20

func serveRaw(j *job, l listener) error {
	conn, err := j.secure(l).Accept()
	if err != nil {
		return err
	}
	b, w := make([]byte, rawBuffer), bufio.NewWriterSize(conn, rawBuffer)
	for err == nil {
		if j.Kind == unary {
			n, _ := conn.Read(b)
			if _, err = conn.Write(b[:n]); n == 0 {
				break
			}
			continue
		}
		if _, err := io.ReadFull(conn, b[:8]); err != nil {
			break
		}
		for i := 0; i < int(binary.LittleEndian.Uint64(b)) && err == nil; i++ {
			if j.Kind == shards {
				_, err = conn.Write(j.payload(i))
			} else if _, err = w.Write(b[:idSize]); err == nil {
				_, err = w.Write(j.payload(i))
			}
		}
		if err == nil {
			err = w.Flush()
		}
	}
	return err
}

type rawClient struct {
	net.Conn
	job    *job
	r      io.Reader
	buffer []byte

	mu      sync.Mutex
	queue   []byte        // requests that wait for the writer
	wake    chan struct{} // for the writer
	waiting chan *rawCall // in the order of their requests
}

type rawCall struct {
	message [idSize + echoSize]byte
	done    chan error
}

func dialRaw(j *job, address string) (client, error) {
	conn, err := connect(context.Background(), address)
	if err != nil {
		return nil, err
	}
	if j.TLS {
		conn = tls.Client(conn, j.tlsConfig())
	}
	c := &rawClient{Conn: conn, job: j, r: conn}
	if j.Kind != shards {
		c.r = bufio.NewReaderSize(conn, rawBuffer)
	}
	if j.Callers > 1 {
		c.wake, c.waiting = make(chan struct{}, 1), make(chan *rawCall, j.Callers)
		go c.writeRequests()
		go c.readReplies()
	}
	c.buffer, err = newArena().Alloc(idSize+j.Size, 0)
	return c, err
}

// newArena returns the kind of memory that raw and tensorbop receive into.
func newArena() *arena.Arena { return arena.New(arena.WithAlign(64)) }

func (c *rawClient) stream(n int, got func([]byte)) error {
	_, err := c.Write(binary.LittleEndian.AppendUint64(c.buffer[:0], uint64(n)))
	message := c.buffer
	if c.job.Kind == shards {
		message = message[:c.job.Size]
	}
	for ; n > 0 && err == nil; n-- {
		_, err = io.ReadFull(c.r, message)
		got(message[len(message)-c.job.Size:])
	}
	return err
}

func (c *rawClient) caller() func([]byte) ([]byte, error) {
	call := &rawCall{done: make(chan error, 1)}
	return func(payload []byte) (_ []byte, err error) {
		copy(call.message[idSize:], payload)
		if c.wake != nil {
			c.mu.Lock()
			if c.queue = append(c.queue, call.message[:]...); len(c.queue) == len(call.message) {
				c.wake <- struct{}{}
			}
			clear(call.message[:])
			c.waiting <- call
			c.mu.Unlock()
			err = <-call.done
		} else if _, err = c.Write(call.message[:]); err == nil {
			clear(call.message[:])
			_, err = io.ReadFull(c.r, call.message[:])
		}
		return call.message[idSize:], err
	}
}

func (c *rawClient) writeRequests() {
	var batch []byte
	for range c.wake {
		runtime.Gosched() // lets the callers that are ready join the batch
		c.mu.Lock()
		batch, c.queue = c.queue, batch[:0]
		c.mu.Unlock()
		_, _ = c.Write(batch) // the reader fails too
	}
}

func (c *rawClient) readReplies() {
	for call := range c.waiting {
		_, err := io.ReadFull(c.r, call.message[:])
		call.done <- err
	}
}

func (c *rawClient) Close() error {
	if c.wake != nil {
		close(c.wake)
		close(c.waiting)
	}
	return c.Conn.Close()
}
