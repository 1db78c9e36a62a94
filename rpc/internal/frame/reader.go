package frame

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

const (
	minAhead = 512
	maxAhead = 256 << 10
	// A payload of this size is worth a system call of its own, to spare a copy.
	directSize = 32 << 10
)

// ErrTooLarge reports a call header over its limit.
var ErrTooLarge = errors.New("call header too large")

// A Socket is a source that a Reader can use better than a plain io.Reader.
type Socket interface {
	// Expect tells whether the next reads are within a frame or wait for one.
	Expect(within bool)
	// ReadTwo is Read into a, and into b once a is full.
	ReadTwo(a, b []byte) (int, error)
}

// A Reader reads frames. It reads ahead by as much as recent traffic suggests:
// far while frames are small and plenty, and hardly at all while they are large,
// so that a large payload goes from the source straight to its destination.
type Reader struct {
	src    io.Reader
	socket Socket  // src, if it is one
	buffer *Buffer // holds data, unless the caller gave those
	data   []byte  // read and not yet consumed
	ahead  int     // how much to ask of src
	left   int64   // the unread bytes of the current payload
	cursor bool    // a cursor follows them
}

// Reset makes r read data and then src, which may be nil.
func (r *Reader) Reset(data []byte, src io.Reader) {
	r.buffer.Free()
	socket, _ := src.(Socket)
	*r = Reader{src: src, socket: socket, data: data, ahead: minAhead}
}

// Buffered returns the number of bytes that were read ahead.
func (r *Reader) Buffered() int { return len(r.data) }

// Ready reports whether the whole of the next frame has been read ahead.
func (r *Reader) Ready() bool {
	return len(r.data) >= HeaderSize && Header{Length: binary.LittleEndian.Uint32(r.data), Flags: Flags(r.data[4])}.Rest() <= int64(len(r.data)-HeaderSize)
}

// Shrink gives up a large buffer, before a wait that may be long.
func (r *Reader) Shrink() {
	const keep = 8 << 10
	r.ahead = min(r.ahead, keep)
	if len(r.data) == 0 && cap(r.buffer.Bytes()) > keep {
		r.buffer.Free()
		r.buffer, r.data = nil, nil
	}
}

// room returns where to read ahead, after moving r.data to the buffer's start.
// With r.data, the room holds at least n bytes.
func (r *Reader) room(n int) []byte {
	size, old := max(n, r.ahead), r.buffer
	if cap(old.Bytes()) < size {
		r.buffer, size = r.larger(n)
		if r.buffer != old {
			defer old.Free()
		}
	}
	if len(r.data) == 0 || &r.data[0] != &r.buffer.B[:1][0] { // or bytes that trickle in would each copy all before them
		r.data = append(r.buffer.B[:0], r.data...)
	}
	return r.data[len(r.data):size]
}

// larger returns a buffer for room, and how much of it to use. Reading ahead by
// more than maxAhead takes a wide buffer, and is given up if there is none.
func (r *Reader) larger(n int) (*Buffer, int) {
	if r.ahead > maxAhead && n <= wideSize {
		if b := getWide(); b != nil {
			return b, wideSize
		}
	}
	r.ahead = min(r.ahead, maxAhead)
	size := max(n, r.ahead)
	if cap(r.buffer.Bytes()) >= size {
		return r.buffer, size
	}
	return GetBuffer(size), size
}

// fill reads until n bytes are buffered.
func (r *Reader) fill(n int) error {
	for len(r.data) < n {
		if r.src == nil {
			return io.EOF
		}
		room := r.room(n)
		got, err := r.src.Read(room)
		r.data = r.data[:len(r.data)+got]
		if got == len(room) && r.ahead >= maxAhead {
			r.ahead = wideSize
		} else if got == len(room) {
			r.ahead = min(4*r.ahead, maxAhead)
		}
		if err != nil && len(r.data) < n {
			return err
		}
	}
	return nil
}

// Wait blocks until the first byte of a frame or call header has come. It
// returns io.EOF at the source's end, and may be called again after a timeout.
func (r *Reader) Wait() error {
	if len(r.data) > 0 {
		return nil
	}
	if r.socket != nil {
		r.socket.Expect(false)
	}
	return r.fill(1)
}

// start waits for the first n bytes of a frame or call header.
func (r *Reader) start(n int) error {
	if err := r.Wait(); err != nil {
		return err
	}
	r.Resume()
	return unexpected(r.fill(n))
}

// Resume starts the peer's time for the rest of a frame anew. Call it when the
// reader's owner may have been the slow one.
func (r *Reader) Resume() {
	if r.socket != nil {
		r.socket.Expect(true)
	}
}

// CallHeader reads a bare CallHeader of at most limit bytes, which stay valid
// until the next call of a method of r.
func (r *Reader) CallHeader(limit int) ([]byte, error) {
	if err := r.start(4); err != nil {
		return nil, err
	}
	size := 4 + int64(binary.LittleEndian.Uint32(r.data))
	if size > int64(limit) {
		return nil, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrTooLarge, size, limit)
	}
	if err := r.fill(int(size)); err != nil {
		return nil, unexpected(err)
	}
	b := r.data[:size:size]
	r.data = r.data[size:]
	return b, nil
}

// Next reads the header of the next frame, once Finish has ended the last. It
// returns io.EOF if the source ends before the header's first byte.
func (r *Reader) Next() (Header, error) {
	if !r.Ready() {
		if err := r.start(HeaderSize); err != nil {
			return Header{}, err
		}
	}
	h, err := Parse(r.data)
	r.data = r.data[HeaderSize:]
	r.left, r.cursor = int64(h.Length), h.Has(Cursor)
	if h.Length >= directSize {
		r.ahead = minAhead
	}
	return h, err
}

// Take ends the current frame if all of it has been read ahead, and returns the rest
// of its payload, which stays valid until the next call of a method of r. Otherwise
// it does nothing. The cursor is as for Finish.
func (r *Reader) Take() (payload []byte, cursor uint64, ok bool) {
	data, size := r.data, r.left
	if r.cursor {
		size += CursorSize
	}
	if size > int64(len(data)) {
		return nil, 0, false
	}
	if payload = data[:r.left:r.left]; r.cursor {
		cursor = binary.LittleEndian.Uint64(data[r.left:])
	}
	r.data, r.left, r.cursor = data[size:], 0, false
	return payload, cursor, true
}

// Left returns the number of unread bytes in the current payload.
func (r *Reader) Left() int64 { return r.left }

// Peek returns the next n bytes of the payload, or all that is left if that is
// less. They stay valid until the next call of a method of r.
func (r *Reader) Peek(n int) ([]byte, error) {
	n = int(min(int64(n), r.left))
	if err := r.fill(n); err != nil {
		return nil, unexpected(err)
	}
	return r.data[:n:n], nil
}

// Read reads from the current payload, and returns io.EOF at its end.
func (r *Reader) Read(p []byte) (n int, err error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	p = p[:min(int64(len(p)), r.left)]
	if len(r.data) == 0 && len(p) >= min(r.ahead, directSize) && r.src != nil {
		n, err = r.readDirect(p)
	} else if err = r.fill(min(len(p), 1)); err == nil {
		n = copy(p, r.data)
		r.data = r.data[n:]
	}
	r.left -= int64(n)
	if n == len(p) {
		return n, nil
	}
	return n, unexpected(err)
}

// readDirect reads into p, and in the same system call what follows it.
func (r *Reader) readDirect(p []byte) (int, error) {
	if r.socket == nil {
		return r.src.Read(p)
	}
	if r.left < directSize {
		r.ahead = min(4*r.ahead, maxAhead) // the buffer was too small for a small frame
	} else {
		r.ahead = minAhead
	}
	n, err := r.socket.ReadTwo(p, r.room(0))
	if n > len(p) {
		r.data, n = r.data[:n-len(p)], len(p)
	}
	return n, err
}

// Finish skips what is left of the payload, and returns the frame's cursor, or
// 0 if it has none.
func (r *Reader) Finish() (cursor uint64, err error) {
	for r.left > 0 {
		if err := r.fill(1); err != nil {
			return 0, unexpected(err)
		}
		n := min(int64(len(r.data)), r.left)
		r.data, r.left = r.data[n:], r.left-n
	}
	if r.cursor {
		if err := r.fill(CursorSize); err != nil {
			return 0, unexpected(err)
		}
		cursor = binary.LittleEndian.Uint64(r.data)
		r.data, r.cursor = r.data[CursorSize:], false
	}
	return cursor, nil
}

// Payload appends the rest of the payload to b, which may be nil. Memory grows
// as the bytes arrive.
func (r *Reader) Payload(b *Buffer) (*Buffer, error) {
	for {
		if b = b.Grow(int(min(r.left, maxAhead))); r.left == 0 {
			return b, nil
		}
		n, err := r.Read(b.B[len(b.B):cap(b.B)])
		if b.B = b.B[:len(b.B)+n]; err != nil {
			return b, err
		}
	}
}

// Copy appends the rest of the frame whose header Next just returned to b, which
// may be nil, as a whole frame of stream 0.
func (r *Reader) Copy(b *Buffer, h Header) (_ *Buffer, err error) {
	h.Stream = 0
	b = b.Grow(int(min(h.Rest(), maxAhead)) + HeaderSize)
	b.B = h.Append(b.B)
	payload, cursor, whole := r.Take()
	if whole {
		b = b.Append(payload)
	} else if b, err = r.Payload(b); err == nil {
		cursor, err = r.Finish()
	}
	if h.Has(Cursor) {
		b = b.Grow(CursorSize)
		b.B = binary.LittleEndian.AppendUint64(b.B, cursor)
	}
	return b, err
}

func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
