package rpc_test

import (
	"context"
	"errors"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

// view returns m as a decoder gives a string field: in the message's own memory.
func view(m *raw) string { return unsafe.String(unsafe.SliceData(*m), len(*m)) }

func TestTrailerAndIdentityOutliveAReusedRequest(t *testing.T) {
	s := newServer()
	up.Register(s, func(ctx context.Context, in *rpc.ClientStream[raw]) (*raw, error) {
		call := rpc.CallFrom(ctx)
		for m, err := range in.All() {
			if err != nil {
				return nil, err
			}
			if call.Peer().Identity == "" {
				call.SetTrailer(view(m), view(m))
				call.SetIdentity(view(m))
			}
		}
		return text(call.Peer().Identity), nil
	}, rpc.WithRequestReuse())
	stream, err := up.Call(t.Context(), connect(t, serve(t, s)))
	require.NoError(t, err)
	require.NoError(t, errors.Join(stream.Send(text("first")), stream.Send(text("later"))))
	identity, err := stream.CloseAndReceive()
	require.NoError(t, err)
	require.Equal(t, "first", string(*identity))
	require.Equal(t, rpc.Metadata{"first": "first"}, stream.Trailer())
}

func TestInvokedCallsStatusOutlivesAReusedRequest(t *testing.T) {
	s := newServer()
	var requests []raw
	unary.Register(s, func(ctx context.Context, m *raw) (*raw, error) {
		requests = append(requests, *m)
		rpc.CallFrom(ctx).SetTrailer("set", view(m))
		return nil, &rpc.Error{Code: rpc.NotFound, Detail: view(m), Metadata: rpc.Metadata{"returned": view(m)}}
	}, rpc.WithRequestReuse())
	trailer, err := s.Invoke(t.Context(), rpc.Invocation{Method: unary.ID, Request: []byte("mine")}, func([]byte) error { return nil })
	copy(requests[0], "next") // as another caller's request would
	require.Equal(t, rpc.Metadata{"set": "mine", "returned": "mine"}, trailer)
	requireCode(t, rpc.NotFound, err, "mine")
}

func TestResumedStreamKeepsItsOwnMetadata(t *testing.T) {
	s := newServer()
	down.Register(s, func(ctx context.Context, _ *raw, out *rpc.ServerStream[raw]) error {
		if call := rpc.CallFrom(ctx); call.Cursor() > 0 {
			return out.Send(text(call.Metadata()["tenant"]))
		}
		return errors.Join(out.SendWithCursor(text(""), 1), rpc.Errorf(rpc.Unavailable, "ask again"))
	})
	tenant := text("ada")
	stream, err := down.Call(t.Context(), connect(t, serve(t, s)), nil, rpc.WithResume(), rpc.WithMetadata(rpc.Metadata{"tenant": view(tenant)}))
	require.NoError(t, err)
	copy(*tenant, "bob")
	var got []string
	for m, err := range stream.All() {
		require.NoError(t, err)
		got = append(got, string(*m))
	}
	require.Equal(t, []string{"", "ada"}, got)
}
