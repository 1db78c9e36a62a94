package rpc

import (
	"os"

	"github.com/tensorbop/tensorbop/arena"
)

// A CallOption configures one call of a client.
type CallOption func(*callConfig)

type callConfig struct {
	metadata             Metadata
	trailer              *Metadata
	cursor               uint64
	arena                *arena.Arena
	onFile               func(*os.File)
	reuse, retry, resume bool
}

// WithMetadata sends metadata with the call.
func WithMetadata(md Metadata) CallOption {
	return func(c *callConfig) { c.metadata = c.metadata.overlay(md) }
}

// WithTrailer stores the call's trailing metadata in *md when the call ends.
func WithTrailer(md *Metadata) CallOption {
	return func(c *callConfig) { c.trailer = md }
}

// WithCursor starts a stream after the message that carried this cursor.
func WithCursor(cursor uint64) CallOption {
	return func(c *callConfig) { c.cursor = cursor }
}

// WithArena puts the call's responses in a, where they live until its Reset or
// Close. Once a is warm, receiving allocates nothing.
func WithArena(a *arena.Arena) CallOption {
	return func(c *callConfig) { c.arena = a }
}

// WithReuse makes each message of a stream take the memory of the one before, so
// that it is valid only until the next Receive or turn of the loop. With
// [WithArena], that arena is reset before each message. For unary calls, use
// WithArena and reset the arena yourself.
func WithReuse() CallOption {
	return func(c *callConfig) { c.reuse = true }
}

// WithRetry declares that a unary call is safe to run twice, so that the client
// may repeat it after [Unavailable]. Without it, a call is repeated only when it
// is certain that no handler has seen it. It has no effect on a stream: see
// [WithResume].
func WithRetry() CallOption {
	return func(c *callConfig) { c.retry = true }
}

// WithResume makes a server stream that fails with [Unavailable] start again
// from its last cursor, so that each message arrives once. If the last message
// had no cursor, the stream fails instead, since resuming would repeat it. It has
// no effect on other types of call.
func WithResume() CallOption {
	return func(c *callConfig) { c.resume = true }
}

// WithFileReceiver accepts the files that the handler sends with [Call.SendFile].
// Each is passed to receive, which must close it, by the time that its message
// has been received. Without this option such files are dropped. A process that is
// out of descriptors cannot take one, and the call fails with [ResourceExhausted].
func WithFileReceiver(receive func(*os.File)) CallOption {
	return func(c *callConfig) { c.onFile = receive }
}

// A HandlerOption configures the methods that are being registered.
type HandlerOption func(*handler)

// WithRequestReuse lets a server reuse the memory of requests, so that a call
// need not allocate. A request is then valid only until the handler returns (its
// response may still point into it), or in a stream until the next Receive. The
// handler must not keep its context or [Call] either.
func WithRequestReuse() HandlerOption {
	return func(h *handler) { h.reuse = true }
}
