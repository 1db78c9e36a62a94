package httprpc

import (
	"io"
	"net"
	"net/http"
	"reflect"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

const (
	// A piece of this size is worth a write of its own, to spare a copy.
	largePiece = 32 << 10
	// net/http buffers an HTTP/2 response of this size whole.
	smallResponse = 4 << 10
)

// writeSize returns the most bytes for one write, which has a write timeout to itself.
// Each write costs HTTP/2 several goroutine switches, so large ones are much faster.
func (x *exchange) writeSize() int {
	const least, most, slowestRate = 64 << 10, 1<<20 + largePiece, 4 << 10 // a shard with its head; bytes a second
	if x.limits.Write == 0 {
		return most
	}
	return int(min(max(x.limits.Write.Seconds()*slowestRate, least), most))
}

// writePieces writes the pieces of some frames to dst, which is a response on x.
func (x *exchange) writePieces(dst io.Writer, pieces [][]byte) error {
	left, size := 0, x.writeSize()
	for _, piece := range pieces {
		left += len(piece)
	}
	direct := x.isDirect()
	var scratch *frame.Buffer
	defer func() {
		if scratch.Free(); direct && left > 0 {
			x.cut.Store(true) // a fault may have left net/http in the middle of a chunk
			x.writes.Abort()
		}
	}()
	write := func(b []byte) error {
		x.continued = len(b) < left
		_, err := dst.Write(b)
		if x.renewWriteDeadline(); err == nil {
			left -= len(b)
		}
		return err
	}
	for i, piece := range pieces {
		inPlace := len(piece) >= largePiece && (direct || i == 0)
		for len(piece) > 0 {
			var next []byte
			switch {
			case inPlace && len(scratch.Bytes()) > 0:
				next, scratch.B = scratch.B, scratch.B[:0]
			case inPlace:
				n := min(len(piece), size)
				next, piece = piece[:n], piece[n:]
			default:
				if scratch == nil && direct {
					scratch = frame.GetBuffer(largePiece)
				} else if scratch == nil {
					scratch = frame.GetScratch(min(left, size))
				}
				b := scratch.B[:min(left, size, cap(scratch.B))]
				n := copy(b[len(scratch.B):], piece)
				if scratch.B, piece = b[:len(scratch.B)+n], piece[n:]; len(scratch.B) < len(b) {
					continue
				}
				next, scratch.B = b, b[:0]
			}
			if err := write(next); err != nil {
				return err
			}
		}
	}
	return nil
}

// isDirect reports whether memory that can fault may be given to x.w. HTTP/1.1 reads
// it in the handler's goroutine or has the kernel do so. HTTP/2 reads it in another
// goroutine, as might middleware or a connection that is not a socket.
func (x *exchange) isDirect() bool {
	conn := connInfoOf(x.r).conn
	if own, ok := conn.(*serverConn); ok {
		conn = own.Conn
	}
	switch conn.(type) {
	case *net.TCPConn, *net.UnixConn:
		t := reflect.TypeOf(x.w)
		return t.Kind() == reflect.Pointer && t.Elem().PkgPath() == "net/http" && t.Elem().Name() == "response"
	}
	return false
}

// flushOnReturn leaves a small HTTP/2 response for net/http to send when the handler
// returns, since the stream's end then needs no frame and no write of its own.
func (x *exchange) flushOnReturn() {
	info := connInfoOf(x.r)
	stream, ok := x.w.(http.CloseNotifier) //nolint:staticcheck // the request's context ends before the response is sent
	if !ok || x.r.ProtoMajor != 2 || info.conn == nil {
		return
	}
	if x.interrupted.Load() || x.r.Context().Err() != nil || seam.IsClosed(x.server.Stopping()) {
		return // the connection may be closed before that
	}
	if own, ok := info.conn.(*serverConn); ok {
		own.expectResponse()
	}
	if x.deferred = true; x.limits.Write > 0 {
		info.watch(stream.CloseNotify(), x.limits.Write)
	}
}
