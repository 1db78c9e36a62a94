package rpc

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/link"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// A receiver reads one side of a call: the requests on a server, or the responses
// on a client.
type receiver struct {
	config   *config
	method   *Method // on a client
	r        *frame.Reader
	codec    Compressor
	decoder  wire.Decoder // its Arena holds the messages
	payload  Payload
	prepared *replyBuffer // nil but for a lone unary call
	head     frame.Header // of the message that next has found

	single   bool   // exactly one message is due
	reuse    bool   // the arena is reset before each message
	ended    bool   // the side's last frame has been read
	broken   bool   // reading stopped within a frame, so the connection cannot be reused
	status   *Error // why the side failed
	trailer  Metadata
	cursor   uint64 // the last one received
	noCursor bool   // the last message had no cursor
	tally
}

func (r *receiver) init(c *config, reader *frame.Reader, single bool, a *arena.Arena) {
	r.config, r.r, r.single, r.decoder = c, reader, single, c.decoder
	r.decoder.Arena = a
}

// fail ends the side in the middle of its frames.
func (r *receiver) fail(status *Error) error {
	r.status, r.broken = status, true
	return status
}

// lost ends the side after an error of the reader.
func (r *receiver) lost(err error) error { return r.fail(r.config.readStatus(err)) }

// readStatus returns the status of a call whose connection gave err.
func (c *config) readStatus(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	malformed, gone := Internal, Unavailable
	if c.side == "server" {
		malformed, gone = InvalidArgument, Cancelled
	}
	switch {
	case errors.Is(err, frame.ErrMalformed):
		return newError(malformed, "%w", err)
	case errors.Is(err, frame.ErrTooLarge):
		return newError(ResourceExhausted, "%w (raise it with rpc.WithMaxMetadataSize on the %s)", err, c.side)
	case errors.Is(err, link.ErrFileDropped):
		return newError(ResourceExhausted, "%w", err)
	case errors.Is(err, os.ErrDeadlineExceeded) && c.side == "server":
		return newError(DeadlineExceeded,
			"the client stalled (see rpc.WithStallTimeout and rpc.WithStreamIdleTimeout on the server)")
	case errors.Is(err, os.ErrDeadlineExceeded):
		return newError(Unavailable, "the server stalled within a frame (see rpc.WithStallTimeout on the client)")
	case errors.Is(err, io.EOF):
		err = io.ErrUnexpectedEOF // a status must never pass for the end of a stream
	case c.side == "client":
		err = liveness.Explain(err)
	}
	return newError(gone, "connection lost: %w", err)
}

// limitOf names what a frame holds, its limit, and the option that sets that.
func (c *config) limitOf(h frame.Header) (what string, limit int, option string) {
	if h.Has(frame.Error | frame.Trailer) {
		return "a trailer or error", c.maxMetadata, "rpc.WithMaxMetadataSize"
	}
	return "a message", c.maxMessage, "rpc.WithMaxMessageSize"
}

func (c *config) tooLarge(h frame.Header) *Error {
	what, limit, option := c.limitOf(h)
	if int64(h.Length) <= int64(limit) {
		return nil
	}
	return newError(ResourceExhausted,
		"%s of %d bytes is over the limit of %d (raise it with %s on the %s)", what, h.Length, limit, option, c.side)
}

var errPanicked = &Error{Code: Internal, Detail: "the function that was reading a message panicked"}

func errStreamID(id uint32) error {
	return fmt.Errorf("%w: stream id %d is not valid here", frame.ErrMalformed, id)
}

// next reads up to the payload of the next message. At the side's end it returns
// io.EOF, or the status as an *Error.
func (r *receiver) next() error {
	if r.status != nil {
		return r.status
	}
	if r.broken {
		return r.fail(errPanicked)
	}
	if r.ended {
		return io.EOF
	}
	h, err := r.r.Next()
	if err != nil {
		return r.lost(err)
	}
	if h.Stream != 0 {
		return r.lost(errStreamID(h.Stream))
	}
	if r.head = h; h.Length > 0 && !h.Has(frame.Error|frame.Trailer|frame.Compressed) && int64(h.Length) <= int64(r.config.maxMessage) {
		return nil // the usual message
	}
	if status := r.config.tooLarge(h); status != nil {
		return r.fail(status)
	}
	if h.Has(frame.Error|frame.Trailer) || h.Has(frame.End) && h.Length == 0 && (!r.single || r.messages > 0) {
		return r.last()
	}
	if h.Has(frame.Compressed) && r.codec == nil {
		return r.fail(r.config.noCodec())
	}
	return nil
}

// last reads a frame that ends the side and is no message.
func (r *receiver) last() error {
	body, err := r.r.Peek(int(r.head.Length))
	if err != nil {
		return r.lost(err)
	}
	switch {
	case r.head.Has(frame.Error) && r.config.side == "server":
		r.status = errPeerCancelled // whatever it says: a client does not choose the call's status
	case r.head.Has(frame.Error | frame.Trailer):
		r.trailer, r.status = r.config.parseEnd(r.head, body, r.codec)
		if s, m := r.status, r.method; s != nil && m != nil && m.Name != "" && s.hasReason(ErrNoMethod) {
			s.Detail += ", which is " + m.String() // the server was not told the name
			s.Reasons = []Reason{ErrNoMethod}
		}
	}
	cursor, err := r.r.Finish()
	if err != nil {
		return r.lost(err)
	}
	if r.ended = true; r.head.Has(frame.Cursor) {
		r.cursor = cursor
	}
	return r.next()
}

// parseEnd returns what the payload of an ERROR or TRAILER frame says.
func (c *config) parseEnd(h frame.Header, body []byte, codec Compressor) (Metadata, *Error) {
	if h.Has(frame.Compressed) {
		var status *Error
		if body, status = c.decompress(codec, nil, body, h); status != nil {
			return nil, status
		}
	}
	if h.Has(frame.Error) {
		status := parseStatus(body)
		return status.Metadata, status
	}
	var trailer rpcmsg.TrailingMetadata
	if err := trailer.DecodeBebop(body, &seam.OwnStrings); err != nil {
		return nil, newError(c.badMessage(), "cannot decode the trailer: %w", err)
	}
	return seam.Metadata(trailer.Metadata), nil
}

// read passes the message that next has found to f, and then reads past it. The
// side goes on after an error of f.
func (r *receiver) read(f func(*Payload) error) error {
	var cursor uint64
	var whole bool // the frame has been read ahead to its end, as most small ones have
	var plain *frame.Buffer
	if p := &r.payload; r.head.Has(frame.Compressed) {
		var err error
		if plain, err = r.decompress(); err != nil {
			return err
		}
		p.plain = plain.B
	} else if p.plain, cursor, whole = r.r.Take(); !whole {
		p.r, p.stall = r.r, r.config.stall
	}
	r.broken = true // if f panics, the rest of its message must not pass for frames
	result := f(&r.payload)
	r.broken = false
	if result == io.EOF { //nolint:errorlint // the message's end must not pass for the stream's
		result = io.ErrUnexpectedEOF
	}
	if r.payload.plain = nil; !whole {
		plain.Free()
		err := r.payload.err
		r.payload = Payload{}
		if r.r.Resume(); err == nil {
			cursor, err = r.r.Finish()
		}
		if err != nil {
			return r.lost(err)
		}
	}
	r.ended, r.noCursor = r.head.Has(frame.End), !r.head.Has(frame.Cursor)
	if !r.noCursor {
		r.cursor = cursor
	}
	r.messages++
	r.bytes += int64(r.head.Length)
	return result
}

func (r *receiver) decompress() (*frame.Buffer, error) {
	packed, err := r.r.Payload(nil)
	defer packed.Free()
	if err != nil {
		return nil, r.lost(err)
	}
	plain := frame.GetBuffer(2 * len(packed.B))
	var status *Error
	if plain.B, status = r.config.decompress(r.codec, plain.B, packed.B, r.head); status != nil {
		return nil, r.fail(status)
	}
	return plain, nil
}

func (c *config) badMessage() Code {
	if c.side == "server" {
		return InvalidArgument
	}
	return Internal
}

// recycle frees the memory of the last message, if the caller allows that.
func (r *receiver) recycle() {
	if r.reuse {
		r.decoder.Arena.Reset()
	}
}

// decode reads p into a buffer of its own, and makes m a view of that.
func (r *receiver) decode(p *Payload, m wire.Record) (err error) {
	b := r.prepared.take(p.Len())
	if b != nil {
		_, err = p.Read(b)
	} else {
		b, err = p.all(r.decoder.Arena, r.config.trusted)
	}
	if err != nil {
		return err
	}
	err = m.DecodeBebop(b, &r.decoder)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, wire.ErrLimit) || errors.Is(err, arena.ErrLimit):
		return newError(ResourceExhausted, "cannot decode a message: %w (see rpc.WithDecoder on the %s)", err, r.config.side)
	}
	return newError(r.config.badMessage(), "cannot decode a message: %w", err)
}

// only reads the single message of a side, and the side's end.
func (r *receiver) only(f func(*Payload) error) error {
	return r.rest(r.next(), f)
}

// rest does the work of only, for a caller that has already called next and got found.
func (r *receiver) rest(found error, f func(*Payload) error) error {
	if found == io.EOF { //nolint:errorlint // next returns it bare
		return newError(r.config.badMessage(), "the peer ended the call without the message that is due")
	}
	if found != nil {
		return found
	}
	result := r.read(f)
	if err := r.end(); err != nil {
		return err
	}
	return result
}

// end reads the end of a side whose single message has been read.
func (r *receiver) end() error {
	if err := r.next(); err != nil {
		return asError(r.status)
	}
	code := Internal
	if r.config.side == "server" {
		code = Unimplemented
	}
	return r.fail(newError(code, "the peer sent a stream where the method has a single message"))
}

// skip drops the rest of the side, and reports whether it came to a clean end.
func (r *receiver) skip() bool {
	for !r.ended && !r.broken {
		h, err := r.r.Next()
		if err == nil {
			_, err = r.r.Finish()
		}
		r.ended, r.broken = h.Has(frame.End), err != nil
	}
	return !r.broken
}
