// Package otel carries OpenTelemetry traces across calls, on every transport.
//
// A client starts a span for each call and sends its context in the call's metadata. A
// server continues that trace in a span that the handler's context holds. The spans
// follow OpenTelemetry's conventions for RPC, with the system name "bebop".
//
// # Hazards
//
// A server believes the trace context that a caller sends, its sampling decision too.
// For callers that you do not trust, choose a sampler that ignores remote parents.
package otel

import (
	"context"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/tensorbop/tensorbop/rpc"
)

const scope = "github.com/tensorbop/tensorbop/contrib/otel"

// An Option configures the tracing of a client or a server.
type Option func(*tracing)

// WithTracerProvider replaces the global provider.
func WithTracerProvider(provider trace.TracerProvider) Option {
	return func(t *tracing) { t.tracer = provider.Tracer(scope) }
}

// WithPropagator replaces the default, which sends W3C Trace Context and Baggage.
func WithPropagator(propagator propagation.TextMapPropagator) Option {
	return func(t *tracing) { t.propagator = propagator }
}

type tracing struct {
	tracer     trace.Tracer
	propagator propagation.TextMapPropagator
}

func newTracing(opts []Option) *tracing {
	t := &tracing{otel.Tracer(scope), propagation.NewCompositeTextMapPropagator(propagation.TraceContext{}, propagation.Baggage{})}
	for _, opt := range opts {
		opt(t)
	}
	return t
}

func (t *tracing) start(ctx context.Context, m *rpc.Method, kind trace.SpanKind) (context.Context, trace.Span) {
	name := m.Service + "/" + m.Name
	return t.tracer.Start(ctx, name, trace.WithSpanKind(kind),
		trace.WithAttributes(attribute.String("rpc.system.name", "bebop"), attribute.String("rpc.method", name)))
}

func end(span trace.Span, err error, failed bool) {
	code := rpc.CodeOf(err).String()
	if span.SetAttributes(attribute.String("rpc.response.status_code", code)); failed {
		span.SetAttributes(attribute.String("error.type", code))
		span.SetStatus(codes.Error, err.Error())
	}
	span.End()
}

// ClientOptions returns the options with which a client traces its calls. A span covers
// all the attempts of its call, and a stream's span lasts until the stream ends.
func ClientOptions(opts ...Option) []rpc.ClientOption {
	t := newTracing(opts)
	return []rpc.ClientOption{
		rpc.WithContextFunc(func(ctx context.Context, m *rpc.Method) context.Context {
			ctx, span := t.start(ctx, m, trace.SpanKindClient)
			return context.WithValue(ctx, t, span)
		}),
		rpc.WithMetadataFunc(func(ctx context.Context, _ *rpc.Method) (rpc.Metadata, error) {
			md := rpc.Metadata{}
			t.propagator.Inject(ctx, propagation.MapCarrier(md))
			return md, nil
		}),
		rpc.WithHook(func(ctx context.Context, stats rpc.Stats) {
			if span, ok := ctx.Value(t).(trace.Span); ok {
				end(span, stats.Err, stats.Err != nil)
			}
		}),
	}
}

// Interceptor returns the interceptor with which a server traces its calls. A call that
// is refused before its handler's turn, as for a wrong token, has no span.
func Interceptor(opts ...Option) rpc.Interceptor {
	t := newTracing(opts)
	return func(next rpc.Handler) rpc.Handler {
		return func(ctx context.Context, call *rpc.Call) (err error) {
			ctx = t.propagator.Extract(ctx, propagation.MapCarrier(call.Metadata()))
			ctx, span := t.start(ctx, call.Method(), trace.SpanKindServer)
			err = errPanicked // unless next returns
			defer func() { end(span, err, isServersFault(rpc.CodeOf(err))) }()
			return next(ctx, call)
		}
	}
}

var errPanicked = rpc.Errorf(rpc.Internal, "the handler panicked")

// isServersFault tells the codes that mark a server's span as failed from those that
// blame the caller.
func isServersFault(code rpc.Code) bool {
	switch code {
	case rpc.Unknown, rpc.DeadlineExceeded, rpc.Unimplemented, rpc.Internal, rpc.Unavailable, rpc.DataLoss:
		return true
	}
	return false
}
