package batch_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

func call(id int, method uint32, payload string, from int) []byte {
	return slices.Concat(it.U32(id), it.U32(method), it.Bytes(payload), it.U32(from))
}

func request(calls ...[]byte) []byte {
	return slices.Concat(it.U32(len(calls)), slices.Concat(calls...), it.Map())
}

func TestBytes(t *testing.T) {
	s, client := start(t)
	// The ids are out of order, so that input_from cannot pass for an index.
	sent := request(call(9, it.Tag.ID, "2", -1), call(0, it.Count.ID, "ignored", 9), call(4, it.Fail.ID, "", 0), call(1, it.Bang.ID, "", 4))
	want := slices.Concat(it.U32(4),
		it.U32(9), it.Union(1, it.U32(1), it.Bytes("2"), it.Map("tag", "2")),
		it.U32(0), it.Union(1, it.U32(2), it.Bytes("1"), it.Bytes("2"), it.Map()),
		it.U32(4), it.Union(2, it.Status(42, "1", it.Tagged(3, it.Map("why", "because")))),
		it.U32(1), it.Union(2, it.Status(3, "dependency 4 failed")))
	require.Equal(t, it.Frame(1, want), it.ReadFrame(t, it.Open(t, client.URL(), 1, sent)))
	require.Equal(t, it.Frame(1, it.U32(0)), it.ReadFrame(t, it.Open(t, client.URL(), 1, request())))

	response, err := http.Post(s.Listen("http")+"/_bebop/batch", "application/bebop", bytes.NewReader(sent))
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	require.Equal(t, want, body)
}

func TestABadBatchRunsNothing(t *testing.T) {
	s, client := start(t)
	good := call(0, it.Bang.ID, "", -1)
	for want, sent := range map[string][]byte{
		"negative call_id -1":   request(good, call(-1, it.Bang.ID, "", -1)),
		"repeats the call_id 0": request(good, good),
		"input_from -2":         request(good, call(1, it.Bang.ID, "", -2)),
		"input_from 1":          request(good, call(1, it.Bang.ID, "", 1)),
		"input_from 2":          request(good, call(1, it.Bang.ID, "", 2), call(2, it.Bang.ID, "", -1)),
		"cannot decode":         request(good)[:10],
	} {
		it.RequireRefusal(t, it.Open(t, client.URL(), 1, sent), 3, want)
	}
	require.Zero(t, s.Bangs.Load())
}

// codes returns the status of each call in a response.
func codes(t *testing.T, encoded []byte) (codes []rpc.Code) {
	var response rpcmsg.BatchResponse
	require.NoError(t, wire.Unmarshal(encoded, &response), "%q", encoded)
	for _, result := range response.Results {
		var code rpc.Code
		if failed, ok := result.Outcome.Branch.(*rpcmsg.BatchOutcomeError); ok {
			code = rpc.Code(failed.Code.Value)
		}
		codes = append(codes, code)
	}
	return codes
}

func TestWhichMethodsABatchTakes(t *testing.T) {
	_, client := start(t)
	var calls [][]byte
	for i, method := range []uint32{0, 0x999, it.Upload.ID, it.Chat.ID, 1, 2, 3, 4, 255} {
		calls = append(calls, call(i, method, "", -1))
	}
	const no = rpc.InvalidArgument
	require.Equal(t, []rpc.Code{rpc.OK, rpc.NotFound, no, no, no, no, no, no, rpc.NotFound},
		codes(t, it.ReadFrame(t, it.Open(t, client.URL(), 1, request(calls...)))[9:]))
}

func TestTheDeadlineFailsTheRemainingCalls(t *testing.T) {
	_, client := start(t)
	at := time.Now().Add(time.Second)
	deadline := it.Tagged(2, binary.LittleEndian.AppendUint64(nil, uint64(at.Unix())), it.U32(at.Nanosecond()), it.U32(0))
	sent := request(call(0, it.Bang.ID, "", -1), call(1, it.Block.ID, "", 0), call(2, it.Bang.ID, "", 1))
	require.Equal(t, []rpc.Code{rpc.OK, rpc.DeadlineExceeded, rpc.DeadlineExceeded},
		codes(t, it.ReadFrame(t, it.Open(t, client.URL(), 1, sent, deadline))[9:]))
}

func FuzzRequest(f *testing.F) {
	f.Add(request(call(0, it.Bang.ID, "a", -1), call(1, it.Tag.ID, "", 0), call(2, it.Fail.ID, "", 1), call(3, 1, "", 0)))
	f.Add(request())
	server := rpc.NewServer(rpc.WithLogger(slog.New(slog.DiscardHandler)))
	batch.Register(server, batch.WithMaxResponseSize(1<<10), batch.WithConcurrency(2))
	for _, m := range []*rpc.UnaryMethod[rpc.Raw, rpc.Raw]{it.Bang, it.Tag} {
		m.Register(server, func(_ context.Context, req *rpc.Raw) (*rpc.Raw, error) { return req, nil })
	}
	f.Fuzz(func(t *testing.T, sent []byte) {
		var encoded []byte
		_, err := server.Invoke(t.Context(), rpc.Invocation{Method: 1, Request: sent}, func(b []byte) error { encoded = b; return nil })
		if err != nil {
			require.Contains(t, []rpc.Code{rpc.InvalidArgument, rpc.ResourceExhausted}, rpc.CodeOf(err), "%v", err)
			return
		}
		got := codes(t, encoded)
		require.Len(t, got, int(binary.LittleEndian.Uint32(sent)))
		require.NotContains(t, got, rpc.Internal)
	})
}
