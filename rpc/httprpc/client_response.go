package httprpc

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// framesOf returns a response as the frames that a socket would carry.
func (c *call) framesOf(resp *http.Response) (io.Reader, error) {
	kind, ok := mediaType(resp.Header), resp.StatusCode == http.StatusOK
	failed := kind == typeUnary && !ok
	switch {
	case failed:
	case kind != contentType(c.method) || !ok:
		return nil, c.remote.UnexpectedResponse(resp)
	case kind == typeStream:
		return &responseFrames{call: c, body: rewindable{Reader: (*responseBody)(c)}, single: c.method.Type == rpc.TypeClientStream}, nil
	}
	bare := &bareBody{body: (*responseBody)(c), length: resp.ContentLength, limit: c.remote.MessageSize, side: "client"}
	if bare.length < 0 { // it is read before its frame begins, and with that the stall timeout
		timed := new(web.StallReader)
		timed.Init(bare.body.Read, c.cancel, c.remote.Stall)
		timed.Expect(true)
		bare.body = timed
	}
	if name := encodingOf(resp.Header); name != "" {
		if bare.flags = frame.Compressed; name != c.encoding {
			return nil, rpc.Errorf(rpc.Internal, "the response has the content-encoding %.40q, which was not asked for", name)
		}
	}
	if failed {
		bare.flags, bare.limit = bare.flags|frame.End|frame.Error, max(bare.limit, c.remote.MetadataSize)
		return bare, nil
	}
	last, err := lastFrame(resp.Header)
	return io.MultiReader(bare, bytes.NewReader(last)), err
}

// lastFrame returns the frame that ends a call whose trailer is in h.
func lastFrame(h http.Header) ([]byte, error) {
	md, err := web.Metadata(nil, h)
	if err != nil {
		return nil, rpc.Errorf(rpc.Internal, "%w", err)
	}
	if len(md) == 0 {
		return frame.Header{Flags: frame.End}.Append(nil), nil
	}
	trailer := rpcmsg.TrailingMetadata{Metadata: seam.Entries(md)}
	return wire.Append(frame.Header{Length: uint32(trailer.SizeBebop()), Flags: frame.End | frame.Trailer}.Append(nil), &trailer)
}

// A responseFrames reads a response that is frames. It holds the end of the call
// back until the body has ended too: that frees the connection for another call,
// and brings the HTTP trailers, which stand in for a missing TRAILER frame.
type responseFrames struct {
	call   *call
	body   rewindable
	single bool // a message is due, so an empty last frame is one

	pending []byte // to be read before the body
	room    [frame.HeaderSize]byte
	left    int64       // bytes of the current frame that are still in the body
	last    frame.Flags // those of the frame that ends the call, once it has begun
	err     error
}

func (s *responseFrames) Read(p []byte) (n int, err error) {
	if s.err != nil {
		return 0, s.err
	}
	if len(s.pending) == 0 && s.last == 0 {
		if n, s.err = s.readMessages(p); n > 0 || s.err != nil {
			return n, s.err
		}
	}
	// After the first bytes, it goes on only while that needs no wait.
	for n < len(p) && err == nil && (n == 0 || len(s.pending) > 0 || len(s.body.unread) >= frame.HeaderSize) {
		var got int
		switch {
		case len(s.pending) > 0:
			got = copy(p[n:], s.pending)
			s.pending = s.pending[got:]
		case s.left > 0:
			got, err = s.body.Read(p[n:][:min(int64(len(p)-n), s.left)])
			if s.left -= int64(got); s.left == 0 && s.last != 0 {
				err = s.end()
			}
		case s.last != 0:
			err = io.EOF
		default:
			err = s.next()
		}
		n += got
	}
	s.err = err
	return n, err
}

// readMessages reads straight into p, as far as the frames need no change. It puts
// back all from a header that is cut, malformed or that of the last frame.
func (s *responseFrames) readMessages(p []byte) (int, error) {
	n, err := s.body.Read(p)
	for at := 0; ; {
		passed := min(s.left, int64(n-at))
		if at, s.left = at+int(passed), s.left-passed; at == n {
			return n, err
		}
		if n-at >= frame.HeaderSize {
			if h, err := frame.Parse(p[at:n]); err == nil && !h.Has(frame.End) {
				at, s.left, s.single = at+frame.HeaderSize, h.Rest(), false
				continue
			}
		}
		s.body.putBack(p[at:n])
		return at, nil
	}
}

// next reads a frame's header.
func (s *responseFrames) next() error {
	if _, err := io.ReadFull(&s.body, s.room[:]); err != nil {
		return err
	}
	h, err := frame.Parse(s.room[:])
	if err != nil {
		return err
	}
	s.left, s.pending = h.Rest(), s.room[:]
	if h.Has(frame.End) {
		s.last = h.Flags
	}
	switch {
	case !h.Has(frame.End) || h.Has(frame.Error|frame.Trailer):
	case h.Length > 0 || s.single:
		h.Flags &^= frame.End
		s.pending = h.Append(s.room[:0])
	case s.left == 0:
		s.pending = nil
	}
	if s.single = false; s.left == 0 && s.last != 0 {
		return s.end()
	}
	return nil
}

// end reads to the body's end, and adds a last frame unless the server's was one.
func (s *responseFrames) end() error {
	var trailer http.Header
	if resp := s.call.response; !resp.Close {
		timer := time.AfterFunc(seam.Grace, s.call.cancel)
		if _, err := io.ReadFull(&s.body, make([]byte, 1)); errors.Is(err, io.EOF) {
			trailer = resp.Trailer
		}
		timer.Stop()
	}
	if s.last&(frame.Error|frame.Trailer) != 0 {
		return nil
	}
	last, err := lastFrame(trailer)
	s.pending = append(s.pending, last...)
	return err
}

// A rewindable is a body to which bytes that were read can be returned.
type rewindable struct {
	io.Reader
	unread []byte
	err    error // comes after unread
}

func (r *rewindable) Read(p []byte) (n int, err error) {
	if len(r.unread) > 0 {
		n = copy(p, r.unread)
		r.unread = r.unread[n:]
		return n, nil
	}
	if r.err == nil {
		n, r.err = r.Reader.Read(p)
	}
	if n > 0 {
		return n, nil
	}
	return 0, r.err
}

func (r *rewindable) putBack(b []byte) { r.unread = slices.Concat(b, r.unread) }
