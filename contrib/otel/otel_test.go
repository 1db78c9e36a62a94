package otel_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/baggage"
	"go.opentelemetry.io/otel/codes"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/tensorbop/tensorbop/contrib/otel"
	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/health"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

func Example() {
	spans := tracetest.NewSpanRecorder() // a real program exports its spans
	provider := otel.WithTracerProvider(sdk.NewTracerProvider(sdk.WithSpanProcessor(spans)))

	server := rpc.NewServer(rpc.WithInterceptors(otel.Interceptor(provider)))
	health.Register(server)
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = server.Serve(listener) }()
	defer server.Close()

	client, err := rpc.Dial(listener.URL(), otel.ClientOptions(provider)...)
	if err == nil {
		defer client.Close()
		err = health.Check(context.Background(), client)
	}
	if err != nil {
		log.Fatal(err)
	}
	for _, span := range spans.Ended() {
		fmt.Println(span.SpanKind(), span.Name(), span.Parent().IsRemote())
	}
	// Output:
	// server Health/Check true
	// client Health/Check false
}

// trip makes a call under a span of its own, and returns that span with the call's two.
func trip(t *testing.T, handle conformance.Handler, call func(context.Context, *rpc.Client)) map[trace.SpanKind]sdk.ReadOnlySpan {
	spans := tracetest.NewSpanRecorder()
	provider := sdk.NewTracerProvider(sdk.WithSpanProcessor(spans))
	server := conformance.NewServer(handle, rpc.WithLogger(slog.New(slog.DiscardHandler)),
		rpc.WithInterceptors(otel.Interceptor(otel.WithTracerProvider(provider))))
	defer server.Close()
	client, err := rpc.Dial(conformance.ServeHTTP(t, httprpc.NewServer(server), "h2c", nil), otel.ClientOptions(otel.WithTracerProvider(provider))...)
	require.NoError(t, err)
	defer client.Close()

	bag, err := baggage.Parse("tenant=blue")
	require.NoError(t, err)
	ctx, root := provider.Tracer("test").Start(baggage.ContextWithBaggage(t.Context(), bag), "root")
	call(ctx, client)
	require.True(t, root.IsRecording(), "the call ended its caller's span")
	root.End()
	require.Eventually(t, func() bool { return len(spans.Ended()) == 3 }, 30*time.Second, time.Millisecond)
	byKind := map[trace.SpanKind]sdk.ReadOnlySpan{}
	for _, span := range spans.Ended() {
		byKind[span.SpanKind()] = span
	}
	require.Equal(t, root.SpanContext().SpanID(), byKind[trace.SpanKindClient].Parent().SpanID())
	require.Equal(t, byKind[trace.SpanKindClient].SpanContext().SpanID(), byKind[trace.SpanKindServer].Parent().SpanID())
	require.Equal(t, root.SpanContext().TraceID(), byKind[trace.SpanKindServer].SpanContext().TraceID())
	return byKind
}

func TestAStreamsHandlerContinuesTheTrace(t *testing.T) {
	var seen trace.SpanContext
	spans := trip(t, func(ctx context.Context, s *conformance.Stream) error {
		seen = trace.SpanContextFromContext(ctx)
		return s.Send([]byte(baggage.FromContext(ctx).Member("tenant").Value()), 0)
	}, func(ctx context.Context, client *rpc.Client) {
		stream, err := conformance.Download.Call(ctx, client, nil)
		require.NoError(t, err)
		for m, err := range stream.All() {
			require.NoError(t, err)
			require.Equal(t, "blue", string(*m))
		}
	})
	assert.Equal(t, spans[trace.SpanKindServer].SpanContext(), seen)
	assert.Contains(t, spans[trace.SpanKindClient].Attributes(), attribute.String("rpc.response.status_code", "OK"))
}

func TestWhoseSpanFails(t *testing.T) {
	for code, c := range map[string]struct {
		handle conformance.Handler
		server codes.Code
	}{
		"NOT_FOUND":   {func(context.Context, *conformance.Stream) error { return rpc.Errorf(rpc.NotFound, "no") }, codes.Unset},
		"UNAVAILABLE": {func(context.Context, *conformance.Stream) error { return rpc.Errorf(rpc.Unavailable, "no") }, codes.Error},
		"INTERNAL":    {func(context.Context, *conformance.Stream) error { panic("broken") }, codes.Error},
	} {
		spans := trip(t, c.handle, func(ctx context.Context, client *rpc.Client) {
			_, err := conformance.Unary.Call(ctx, client, nil)
			require.Error(t, err)
		})
		assert.Equal(t, codes.Error, spans[trace.SpanKindClient].Status().Code, code)
		assert.Equal(t, c.server, spans[trace.SpanKindServer].Status().Code, code)
		assert.Contains(t, spans[trace.SpanKindServer].Attributes(), attribute.String("rpc.response.status_code", code))
	}
}
