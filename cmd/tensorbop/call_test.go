package main

import (
	"context"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/rpc"
)

func TestCallListsAndCallsTheBuiltInService(t *testing.T) {
	url := servingTCP(t, smallModel(t))
	require.Regexp(t, `TensorStore/Pull +server.stream +tensorbop.PullRequest +tensorbop.PullResponse`, succeed(t, "call", url))

	frames := strings.Split(succeed(t, "call", url, "TensorStore/Pull", `{"tensors":[{"name":"ids"}]}`), "\n")
	require.Len(t, frames, 3)

	duplex := invoke(t, `{"tensor":"ids","rows":[0]} {"tensor":"embed","rows":[1]}`, "call", url, "TensorStore/GatherStream", "-")
	require.Zero(t, duplex.code, duplex.stderr)
	require.Regexp(t, `^.*"I64".*\n.*"F32".*\n$`, duplex.stdout)

	require.Contains(t, fail(t, exitFailure, "call", url, "TensorStore/Lust"), "no method TensorStore/Lust")
	require.Contains(t, fail(t, exitFailure, "call", url, "TensorStore/List", "{"), "not JSON")
	require.Contains(t, fail(t, exitFailure, "call", url, "TensorStore/List", "{} {}"), "one request")
	require.Contains(t, fail(t, exitFailure, "call", url, "TensorStore/GatherStream", `{"tenser":"ids"}`), "tenser")
}

func TestCallTakesTypesAndMethodsFromASchema(t *testing.T) {
	server := rpc.NewServer(rpc.WithoutDiscovery())
	add := rpc.NewClientStreamMethod[rpc.Raw, rpc.Raw]("Adder", "Sum", methodid.Of("/Adder/Sum"), "N", "N")
	add.Register(server, func(ctx context.Context, in *rpc.ClientStream[rpc.Raw]) (*rpc.Raw, error) {
		call, sum := rpc.CallFrom(ctx), rpc.Raw{0}
		call.SetTrailer("for", call.Metadata()["who"])
		for n, err := range in.All() {
			if err != nil {
				return nil, err
			}
			sum[0] += (*n)[0]
		}
		return &sum, nil
	})
	upTo := rpc.NewServerStreamMethod[rpc.Raw, rpc.Raw]("Adder", "Count", methodid.Of("/Adder/Count"), "N", "N")
	upTo.Register(server, func(ctx context.Context, _ *rpc.Raw, out *rpc.ServerStream[rpc.Raw]) error {
		next := rpc.CallFrom(ctx).Cursor() + 1
		if err := out.SendWithCursor(&rpc.Raw{byte(next)}, next); err != nil {
			return err
		}
		return rpc.Errorf(rpc.Aborted, "tired")
	})
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	require.NoError(t, err)
	go func() { _ = server.Serve(listener) }()
	defer server.Close()

	bop := textFile(t, "adder.bop", "struct N { n: byte; } service Adder { Sum(stream N): N; Count(N): stream N; }")
	got := invoke(t, "", "call", listener.URL(), "Adder/Sum", `{"n":2}{"n":3}`, "--schema", bop, "-H", "who=me")
	require.Equal(t, outcome{0, "{\"n\":5}\n", "for: me\n"}, got)

	got = invoke(t, "", "call", listener.URL(), "/Adder/Count", `{"n":0}`, "--schema", bop, "--cursor", "4")
	require.Equal(t, outcome{exitFailure, "{\"n\":5}\n", "tensorbop: rpc: ABORTED: tired (--cursor 5 continues from here)\n"}, got)
}
