// Package inner has what batches and futures share: both carry calls inside
// another call.
package inner

import (
	"errors"
	"maps"
	"strings"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// The protocol's service, and the ids of its methods that carry other calls.
const (
	Service    = "_bebop"
	BatchID    = 1
	DispatchID = 2
	ResolveID  = 3
	CancelID   = 4
)

var statusCodec = seam.Of(new(rpc.Error))

// StatusRecord returns the status that a call with this error sends.
func StatusRecord(err error) rpcmsg.RpcError { return statusCodec.Record(err, false) }

// RemoteStatus returns a received status as an *rpc.Error that keeps none of record.
func RemoteStatus(record *rpcmsg.RpcError) error { return statusCodec.Remote(record) }

// Overlay returns base with copies of top's entries over it. The result may be base.
func Overlay(base rpc.Metadata, top wire.Map[string, string]) rpc.Metadata {
	if len(top) == 0 {
		return base
	}
	both := make(rpc.Metadata, len(base)+len(top))
	maps.Copy(both, base)
	for _, e := range top {
		both[strings.Clone(e.Key)] = strings.Clone(e.Value)
	}
	return both
}

// MetadataSize returns the bytes that md's entries take on the wire.
func MetadataSize(md wire.Map[string, string]) (size int) {
	const perString = 5 // the length and the closing zero
	for _, e := range md {
		size += len(e.Key) + len(e.Value) + 2*perString
	}
	return size
}

// CheckMetadata holds the metadata inside a request to the limit of a call's own.
func CheckMetadata(s *rpc.Server, md wire.Map[string, string]) error {
	if size, limit := MetadataSize(md), seam.Of(s).Limits().MetadataSize; limit > 0 && size > limit {
		return rpc.Errorf(rpc.ResourceExhausted,
			"the request's metadata has %d bytes, over the server's limit of %d (raise it with rpc.WithMaxMetadataSize)", size, limit)
	}
	return nil
}

// Encode returns the bytes of a request, for which nil means the empty one.
func Encode[T any](m *rpc.Method, request *T) ([]byte, error) {
	if request == nil {
		request = new(T)
	}
	b, err := wire.Marshal(any(request).(wire.Record))
	if err != nil {
		return nil, rpc.Errorf(rpc.Internal, "cannot encode the request of %s: %w", m, err)
	}
	return b, nil
}

// Decode returns the response that b holds, with views of b.
func Decode[T any](m *rpc.Method, b []byte, d *wire.Decoder) (*T, error) {
	response := new(T)
	switch err := d.Decode(b, any(response).(wire.Record)); {
	case errors.Is(err, wire.ErrLimit):
		return nil, rpc.Errorf(rpc.ResourceExhausted, "cannot decode the response of %s: %w (see rpc.WithDecoder on the client)", m, err)
	case err != nil:
		return nil, rpc.Errorf(rpc.Internal, "cannot decode the response of %s: %w", m, err)
	}
	return response, nil
}
