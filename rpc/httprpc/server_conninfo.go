package httprpc

import (
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

// A connInfo is what the handlers of a server from NewServer know of their connection.
type connInfo struct {
	conn net.Conn

	mu     sync.Mutex
	unsent []unsentResponse // checked by a timer while there are any
}

type unsentResponse struct {
	closed   <-chan bool // gets a value once its stream is closed
	deadline time.Time
}

type connKey struct{}

var unknownConn connInfo

func connInfoOf(r *http.Request) *connInfo {
	if info, ok := r.Context().Value(connKey{}).(*connInfo); ok {
		return info
	}
	return &unknownConn
}

// watch closes the connection unless a stream is closed within the timeout. No write
// deadline covers a response that net/http sends after its handler. But only a
// connection that takes no data at all holds up a small one, so no other call is hurt.
func (c *connInfo) watch(closed <-chan bool, timeout time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.unsent) == 0 {
		time.AfterFunc(min(timeout, seam.Grace), c.check)
	}
	c.unsent = append(slices.DeleteFunc(c.unsent, unsentResponse.sent), unsentResponse{closed, time.Now().Add(timeout)})
}

func (r unsentResponse) sent() bool { return len(r.closed) > 0 }

func (c *connInfo) check() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unsent = slices.DeleteFunc(c.unsent, unsentResponse.sent); len(c.unsent) == 0 {
		return
	}
	if left := time.Until(c.unsent[0].deadline); left > 0 {
		time.AfterFunc(min(left, seam.Grace), c.check)
		return
	}
	go c.conn.Close() // which can block with TLS
}
