package liveness

import (
	"context"
	"time"
)

type connectKey struct{}

// WithConnectDeadline returns a context whose call stops trying to connect at the
// deadline, but may go on for longer once it is connected. It is for a caller that
// has another server to turn to.
func WithConnectDeadline(ctx context.Context, deadline time.Time) context.Context {
	return context.WithValue(ctx, connectKey{}, deadline)
}

func connectBy(ctx context.Context) (deadline time.Time, ok bool) {
	deadline, ok = ctx.Value(connectKey{}).(time.Time)
	return deadline, ok
}

// TooLateToConnect reports whether the deadline of [WithConnectDeadline] has passed.
func TooLateToConnect(ctx context.Context) bool {
	deadline, ok := connectBy(ctx)
	return ok && !time.Now().Before(deadline)
}

// ConnectTimer returns a channel that is ready at the deadline of
// [WithConnectDeadline], or nil if ctx has none.
func ConnectTimer(ctx context.Context) <-chan time.Time {
	if deadline, ok := connectBy(ctx); ok {
		return time.After(time.Until(deadline))
	}
	return nil
}
