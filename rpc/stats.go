package rpc

import (
	"context"
	"log/slog"
	"time"
)

// Stats describe a call that has ended.
type Stats struct {
	// Method is never nil. All unknown method ids share one Method, with the name
	// "unknown", so that a peer cannot add labels to a metric.
	Method *Method
	// Code is the call's status, and Err its error, or nil.
	Code Code
	Err  error
	// Peer is the caller, on a server.
	Peer Peer
	// The bytes are those of the messages as they were on the wire, without framing.
	BytesSent, BytesReceived       int64
	MessagesSent, MessagesReceived int64
	Duration                       time.Duration
}

var unknownMethod = &Method{Service: reservedService, Name: "unknown"}

// now returns the time if anything will report it.
func (c *config) now() (t time.Time) {
	if c.observed() {
		t = time.Now()
	}
	return t
}

func (c *config) observed() bool { return len(c.hooks) > 0 || c.logger != nil }

func newStats(m *Method, status *Error, sent, received tally, start time.Time) Stats {
	s := Stats{
		Method: m, BytesSent: sent.bytes, BytesReceived: received.bytes,
		MessagesSent: sent.messages, MessagesReceived: received.messages, Duration: time.Since(start),
	}
	if status != nil {
		s.Code, s.Err = status.Code, status
	}
	return s
}

func (c *config) runHooks(ctx context.Context, s Stats) {
	for _, hook := range c.hooks {
		hook(ctx, s)
	}
}

// report runs the hooks, and logs the call.
func (c *config) report(ctx context.Context, s Stats) {
	c.runHooks(ctx, s)
	level := slog.LevelDebug
	if s.Code != OK && s.Code != Cancelled {
		level = slog.LevelWarn
	}
	if c.logger == nil || !c.logger.Enabled(ctx, level) {
		return
	}
	attrs := []slog.Attr{
		slog.String("method", s.Method.String()), slog.String("code", s.Code.String()),
		slog.Duration("duration", s.Duration), slog.Int64("sent", s.BytesSent), slog.Int64("received", s.BytesReceived),
	}
	if s.Peer.Addr != nil {
		attrs = append(attrs, slog.String("peer", s.Peer.Addr.String()))
	}
	if s.Peer.Identity != "" {
		attrs = append(attrs, slog.String("identity", s.Peer.Identity))
	}
	if s.Err != nil {
		attrs = append(attrs, slog.String("error", statusOf(s.Err).Detail))
	}
	c.logger.LogAttrs(ctx, level, "rpc call", attrs...)
}

func (c *config) warn(message string, args ...any) {
	if c.logger != nil {
		c.logger.Warn(message, args...)
	}
}
