package rpc

import (
	"bytes"
	"context"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
)

// An Invocation is a call that a server makes to itself.
type Invocation struct {
	// Method is the id of a unary or server-stream method.
	Method uint32
	// Request is the encoded request. The handler gets a copy.
	Request  []byte
	Metadata Metadata
	Peer     Peer
}

// Invoke runs a call in this process, as batches and futures do: through the
// server's checks, interceptors and hooks, but outside [WithMaxCalls]. It passes
// each encoded response to respond, which may keep it, and whose error the handler
// gets from Send. It returns the trailing metadata, and the status as an [*Error].
// Shutdown waits for such calls, and cancels them, as it does any other.
func (s *Server) Invoke(ctx context.Context, in Invocation, respond func(response []byte) error) (Metadata, error) {
	var r frame.Reader
	size := uint32(min(uint64(len(in.Request)), wire.MaxRecordSize))
	r.Reset(frame.Header{Length: size, Flags: frame.End}.Append(nil), bytes.NewReader(in.Request))
	defer r.Reset(nil, nil)
	call := s.newCall(&seam.Header{Method: in.Method, Metadata: in.Metadata}, &in.Peer, nil, &r, nil)
	defer call.free()
	call.sink = respond
	call.setParent(ctx)

	refuse := call.aborted()
	if m := call.Method(); m.Type.streamsRequests() {
		refuse = newError(InvalidArgument, "%s is a %s method, and only unary and server-stream ones can be invoked", m, m.Type)
	}
	if s.add(call, draining) {
		defer s.remove(call)
	} else {
		refuse = errShutdown
	}
	status := call.run(refuse)
	trailer := call.trailerFor(status)
	if status == nil {
		return trailer, nil
	}
	return trailer, &Error{Code: status.Code, Detail: status.Detail, Metadata: trailer, Reasons: status.ownReasons(), cause: status.cause}
}
