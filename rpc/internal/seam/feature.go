package seam

import (
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// What batches and futures need of package rpc.
var (
	// Hold makes the Shutdown of an *rpc.Server wait until release is called. Once
	// the server cancels its running calls it calls cancel, perhaps repeatedly, with
	// their status. From then on Hold fails with that status.
	Hold func(server any, cancel func(status error)) (release func(), err error)
	// Warn logs to the logger of an *rpc.Server, if it has one.
	Warn func(server any, message string, args ...any)
	// ClientDecoder returns the decoder of an *rpc.Client, which must not be changed.
	ClientDecoder func(client any) *wire.Decoder
	// StatusRecord returns the status that a call with this error sends.
	StatusRecord func(err error) rpcmsg.RpcError
	// RemoteStatus returns a received status as an *rpc.Error that keeps none of it.
	RemoteStatus func(record *rpcmsg.RpcError) error
)
