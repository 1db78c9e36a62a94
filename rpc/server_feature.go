package rpc

import (
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

func init() {
	seam.Hold = func(server any, cancel func(error)) (func(), error) {
		s, h := server.(*Server), &hold{cancel}
		if !s.add(h, draining) {
			return nil, errShutdown
		}
		s.held.Add(1)
		return func() { s.held.Add(-1); s.remove(h) }, nil
	}
	seam.Warn = func(server any, message string, args ...any) { server.(*Server).config.warn(message, args...) }
	seam.ClientDecoder = func(client any) *wire.Decoder { return &client.(*Client).config.decoder }
	seam.StatusRecord = func(err error) rpcmsg.RpcError {
		status := statusOf(err)
		return *status.record(status.Metadata, false)
	}
	seam.RemoteStatus = func(record *rpcmsg.RpcError) error {
		b, _ := wire.Marshal(record) // what was decoded encodes
		return parseStatus(b)
	}
}

// A hold is work that outlives the call that began it, as a future does.
type hold struct{ cancel func(error) }

func (h *hold) stop(at stage) {
	if at >= cancelling {
		h.cancel(errShutdown)
	}
}
