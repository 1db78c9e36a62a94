package httprpc

import (
	"maps"
	"net/http"
	"strconv"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// A unaryResponse turns a server's frames into headers and a bare body. The
// message goes straight through, unless a trailer or an error may follow it.
type unaryResponse struct {
	*exchange
	encoding string // the codec of a compressed message
	splitter web.Splitter
	header   frame.Header  // the message's
	message  *frame.Buffer // while it is held back
	last     []byte        // a trailer or an error
}

func (u *unaryResponse) Write(p []byte) (int, error) { return len(p), u.splitter.Split(p, u.take) }

func (u *unaryResponse) WriteBuffers(pieces [][]byte) error { return u.writePieces(u, pieces) }

func (u *unaryResponse) take(p web.Piece) error {
	switch h := p.Header; {
	case h.Has(frame.Error|frame.Trailer) || h.Has(frame.End) && u.message != nil:
		if u.last = append(u.last, p.Payload...); p.Last {
			return u.end(h)
		}
	case h.Has(frame.End):
		if p.First {
			u.begin(http.StatusOK, h)
		}
		_, err := u.exchange.Write(p.Payload)
		return err
	default:
		if p.First {
			u.header, u.message = h, frame.GetBuffer(int(h.Length))
		}
		u.message.B = append(u.message.B, p.Payload...)
	}
	return nil
}

// begin writes the headers for a body that is the payload of a frame.
func (u *unaryResponse) begin(status int, body frame.Header) {
	out := u.w.Header()
	out.Set("Content-Type", typeUnary)
	out.Set("Content-Length", strconv.FormatUint(uint64(body.Length), 10))
	if body.Has(frame.Compressed) {
		out.Set(headerEncoding, u.encoding)
	}
	u.start(status)
	if body.Length <= smallResponse {
		u.flushOnReturn()
	}
}

// end writes the response, once the frame that ends the call is whole.
func (u *unaryResponse) end(h frame.Header) error {
	defer u.message.Free()
	if h.Has(frame.Error) {
		var status rpcmsg.RpcError
		if err := status.DecodeBebop(u.last, nil); err != nil {
			return err
		}
		u.w.Header().Set(headerStatus, strconv.Itoa(int(status.Code.Value)))
		u.begin(u.status(rpc.Code(status.Code.Value)), h)
		return u.writeAll(u.last)
	}
	if h.Has(frame.Trailer) {
		if err := putTrailer(u.w.Header(), "", u.last); err != nil {
			return err
		}
	}
	u.begin(http.StatusOK, u.header)
	return u.writeAll(u.message.Bytes())
}

// status returns the HTTP status of a failed call. Chromium takes a 408 to mean that
// the request was never read, and sends it again, so a browser gets 504 instead once
// the handler may have started. Browsers name an Origin with every POST.
func (u *unaryResponse) status(code rpc.Code) int {
	browser := u.r.Header.Get("Origin") != "" || u.r.Header.Get("Sec-Fetch-Mode") != ""
	if code == rpc.DeadlineExceeded && browser && u.bare != nil && u.bare.delivered() {
		return http.StatusGatewayTimeout
	}
	return web.Status(code)
}

// writeAll writes b in pieces, each with a write timeout of its own.
func (u *unaryResponse) writeAll(b []byte) error {
	for {
		n := min(len(b), u.writeSize())
		if _, err := u.exchange.Write(b[:n]); err != nil || n == len(b) {
			return err
		}
		b = b[n:]
		u.renewWriteDeadline()
	}
}

func putTrailer(h http.Header, prefix string, record []byte) error {
	var trailer rpcmsg.TrailingMetadata
	if err := trailer.DecodeBebop(record, &wire.Decoder{CopyStrings: true}); err != nil {
		return err
	}
	web.PutMetadata(h, prefix, maps.Collect(trailer.Metadata.All()))
	return nil
}

// A streamResponse passes a server's frames on. From HTTP/2 on, it repeats the
// trailer as HTTP trailers, where some clients look for it.
type streamResponse struct {
	*exchange
	splitter web.Splitter
	trailer  []byte
}

func (s *streamResponse) Write(p []byte) (int, error) {
	if !s.started {
		s.w.Header().Set("Content-Type", typeStream)
		s.w.Header().Set("X-Accel-Buffering", "no") // nginx would hold small frames back
		s.start(http.StatusOK)
	}
	if s.r.ProtoMajor > 1 {
		if err := s.splitter.Split(p, s.take); err != nil {
			return 0, err
		}
	}
	return s.exchange.Write(p)
}

func (s *streamResponse) WriteBuffers(pieces [][]byte) error { return s.writePieces(s, pieces) }

func (s *streamResponse) take(p web.Piece) error {
	if !p.Header.Has(frame.Trailer) {
		return nil
	}
	if s.trailer = append(s.trailer, p.Payload...); !p.Last {
		return nil
	}
	return putTrailer(s.w.Header(), http.TrailerPrefix, s.trailer)
}
