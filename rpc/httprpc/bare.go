package httprpc

import (
	"io"
	"math"
	"net"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/link"
)

// A bareBody reads a body that is one record as a frame.
type bareBody struct {
	body   io.Reader
	length int64 // negative if it is not known
	flags  frame.Flags
	limit  int    // of a body whose length is not known
	side   string // "server" or "client", for errors
	// progress, if set, is called after each Stride of a body whose length is not
	// known. All of that comes within the first Read.
	progress func()

	head []byte // the unread part of the frame's header; nil before the first Read
	room [frame.HeaderSize]byte
	read int64 // bytes of the record
}

func (b *bareBody) Read(p []byte) (int, error) {
	if b.head == nil {
		if err := b.measure(); err != nil {
			return 0, err
		}
		b.head = frame.Header{Length: uint32(b.length), Flags: b.flags}.Append(b.room[:0])
	}
	if len(b.head) > 0 {
		n := copy(p, b.head)
		b.head = b.head[n:]
		return n, nil
	}
	n, err := b.body.Read(p)
	b.read += int64(n)
	return n, err
}

// delivered reports whether the whole frame has been read.
func (b *bareBody) delivered() bool { return b.head != nil && len(b.head) == 0 && b.read == b.length }

// measure finds the length, if need be by reading the whole body.
func (b *bareBody) measure() error {
	limit := min(int64(b.limit), math.MaxUint32)
	if b.length < 0 {
		if err := b.gather(limit + 1); err != nil {
			return err
		}
	}
	if b.length > limit {
		return rpc.Errorf(rpc.ResourceExhausted,
			"a message of at least %d bytes is over the limit of %d (raise it with rpc.WithMaxMessageSize on the %s)",
			b.length, limit, b.side)
	}
	return nil
}

// gather reads the body into memory, up to limit bytes of it.
func (b *bareBody) gather(limit int64) error {
	var pieces net.Buffers
	for b.length = 0; b.length < limit; {
		piece, err := io.ReadAll(io.LimitReader(b.body, min(link.Stride, limit-b.length)))
		if err != nil {
			return err
		}
		if pieces, b.length = append(pieces, piece), b.length+int64(len(piece)); len(piece) < link.Stride {
			break
		}
		if b.progress != nil {
			b.progress()
		}
	}
	b.body = &pieces
	return nil
}
