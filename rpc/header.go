package rpc

import (
	"maps"
	"strings"

	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// Metadata goes with a call, or trails its response. Keys that start with
// "bebop-" are the protocol's. Keep keys in lower case, since HTTP does not keep
// their case.
type Metadata map[string]string

const (
	keyEncoding  = "bebop-encoding"
	keyAccept    = "bebop-accept-encoding"
	keyMultiplex = "bebop-multiplex"
	keyReason    = "bebop-reason"
	keyNotRun    = "bebop-not-run"
)

// detached returns a copy of m with strings of its own, or nil if it is empty.
func (m Metadata) detached() Metadata {
	if len(m) == 0 {
		return nil
	}
	own := make(Metadata, len(m))
	for key, value := range m {
		own[strings.Clone(key)] = strings.Clone(value)
	}
	return own
}

// overlay returns the entries of both, those of top winning. The result may be
// either argument.
func (m Metadata) overlay(top Metadata) Metadata {
	if len(m) == 0 {
		return top
	}
	if len(top) == 0 {
		return m
	}
	both := maps.Clone(m)
	maps.Copy(both, top)
	return both
}

func parseCallHeader(b []byte) (seam.Header, error) {
	h, err := seam.ParseCallHeader(b)
	if err != nil {
		return h, newError(InvalidArgument, "%w", err)
	}
	return h, nil
}

// record returns the status as it is sent, with its detail cut to a size that
// any client accepts.
func (e *Error) record(trailer Metadata, notRun bool) *rpcmsg.RpcError {
	const maxDetail = 8 << 10
	detail := strings.ToValidUTF8(e.Detail, "\uFFFD") // a peer may refuse other strings
	if len(detail) > maxDetail {
		detail = strings.ToValidUTF8(detail[:maxDetail], "") + "…"
	}
	if reasons := e.encodeReasons(); reasons != "" {
		trailer = trailer.overlay(Metadata{keyReason: reasons})
	}
	if notRun {
		trailer = trailer.overlay(Metadata{keyNotRun: "1"})
	} else if _, claimed := trailer[keyNotRun]; claimed { // the client would repeat a call that has run
		trailer = maps.Clone(trailer)
		delete(trailer, keyNotRun)
	}
	return &rpcmsg.RpcError{
		Code:     wire.Some(rpcmsg.StatusCode(e.Code)),
		Detail:   wire.Opt[string]{Value: detail, Set: detail != ""},
		Metadata: seam.Entries(trailer),
	}
}

func parseStatus(b []byte) *Error {
	var record rpcmsg.RpcError
	if err := record.DecodeBebop(b, &seam.OwnStrings); err != nil {
		return newError(Internal, "cannot decode the peer's error: %w", err)
	}
	e := &Error{Code: Code(record.Code.Value), Detail: record.Detail.Value, Metadata: seam.Metadata(record.Metadata), remote: true}
	if e.Code == OK {
		e.Code = Unknown
	}
	if _, e.notRun = e.Metadata[keyNotRun]; e.notRun {
		delete(e.Metadata, keyNotRun)
	}
	e.decodeReasons()
	return e
}
