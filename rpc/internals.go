package rpc

import (
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// What the public types share with the subpackages, which call seam.Of(server) and so on.
type (
	serverSeam   = seam.Internals[serverInternals]
	clientSeam   = seam.Internals[clientInternals]
	listenerSeam = seam.Internals[listenerInternals]
	errorSeam    = seam.Internals[statusCodec]

	serverInternals   struct{ server *Server }
	clientInternals   struct{ Decoder *wire.Decoder } // which must not be changed
	listenerInternals struct{ URL string }
	statusCodec       struct{}
)

// The linter does not see that seam.Of uses the embedded fields, so they are named here.
var _ = func(s *Server, c *Client, l *Listener, e *Error) []any {
	return []any{&s.serverSeam, &c.clientSeam, &l.listenerSeam, &e.errorSeam, serverInternals{}, clientInternals{}, listenerInternals{}, statusCodec{}}
}

// Limits returns the settings that a transport must apply itself.
func (i *serverInternals) Limits() seam.Limits {
	config := &i.server.config
	limits := config.limits(config.maxConns, config.writeTimeout)
	limits.Calls = config.maxCalls
	return limits
}

// Warn logs to the server's logger, if it has one.
func (i *serverInternals) Warn(message string, args ...any) { i.server.config.warn(message, args...) }

// Hold makes Shutdown wait until release is called, for work that outlives the call
// that began it. Once the server cancels its running calls it calls cancel, perhaps
// repeatedly, with their status. From then on Hold fails with that status.
func (i *serverInternals) Hold(cancel func(status error)) (release func(), err error) {
	s, h := i.server, &hold{cancel}
	if !s.add(h, draining) {
		return nil, errShutdown
	}
	s.held.Add(1)
	return func() { s.held.Add(-1); s.remove(h) }, nil
}

type hold struct{ cancel func(error) }

func (h *hold) stop(at stage) {
	if at >= cancelling {
		h.cancel(errShutdown)
	}
}

// Record returns the status that a call with this error sends. notRun adds the mark
// which says that no handler saw the call.
func (statusCodec) Record(err error, notRun bool) rpcmsg.RpcError {
	status := statusOf(err)
	return *status.record(status.Metadata, notRun)
}

// Remote returns a received status as an *Error that keeps none of record.
func (statusCodec) Remote(record *rpcmsg.RpcError) error {
	b, _ := wire.Marshal(record) // what was decoded encodes
	return parseStatus(b)
}
