package future_test

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/rpc/future"
)

const dispatchID, resolveID, cancelID = 2, 3, 4

func dispatchRequest(method uint32, payload string, more ...[]byte) []byte {
	return it.Message(it.Tagged(1, it.U32(method)), it.Tagged(2, it.Bytes(payload)), slices.Concat(more...))
}

func resolveRequest(ids ...[]byte) []byte {
	return it.Message(it.Tagged(1, it.U32(len(ids)), slices.Concat(ids...)))
}

func TestBytes(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		s := start(t, open())
		handle := func(request []byte) []byte {
			frame := it.ReadFrame(t, it.Open(t, s.url, dispatchID, request, it.Tagged(3, it.Map("a", "outer", "b", "outer"))))
			require.Equal(t, it.Frame(1, make([]byte, 16))[:9], frame[:9], "%q", frame)
			id := frame[9:]
			require.Equal(t, []byte{4, 2}, []byte{id[6] >> 4, id[8] >> 6}, "a version 4 UUID")
			return id
		}
		success := func(payload string, md ...string) []byte { return it.Union(1, it.Bytes(payload), it.Map(md...)) }
		inner, key := it.Tagged(4, it.Map("b", "inner")), it.Tagged(3, []byte("0123456789abcdef"))
		calls := slices.Concat(it.U32(1), it.U32(5), it.U32(it.Bang.ID), it.Bytes("x"), it.U32(-1), it.Map())
		for _, c := range []struct{ request, outcome []byte }{
			{dispatchRequest(it.Tag.ID, "hi", key), success("hi", "tag", "hi")},
			{dispatchRequest(it.Bang.ID, "a repeat", key), success("hi", "tag", "hi")},
			{dispatchRequest(it.Meta.ID, "a", inner), success("outer")},
			{dispatchRequest(it.Meta.ID, "b", inner, it.Tagged(6, []byte{0})), success("inner")},
			{dispatchRequest(it.Fail.ID, "no"), it.Union(2, it.Status(42, "no", it.Tagged(3, it.Map("why", "because"))))},
			{dispatchRequest(it.Bang.ID, "", it.Tagged(5, make([]byte, 16))), it.Union(2, it.Status(4, "context deadline exceeded"))},
			{dispatchRequest(1, string(calls)), success(string(slices.Concat(it.U32(1), it.U32(5), it.Union(1, it.U32(1), it.Bytes("x!"), it.Map()))))},
		} {
			id := handle(c.request)
			conn := it.Open(t, s.url, resolveID, resolveRequest(id))
			require.Equal(t, it.Frame(0, id, c.outcome), it.ReadFrame(t, conn))
			require.Equal(t, it.Frame(1), it.ReadFrame(t, conn))
		}

		id := handle(dispatchRequest(it.Block.ID, ""))
		require.Equal(t, it.Frame(1), it.ReadFrame(t, it.Open(t, s.url, cancelID, id)))
		require.Equal(t, it.Frame(0, id, it.Union(2, it.Status(1, "the future was cancelled"))),
			it.ReadFrame(t, it.Open(t, s.url, resolveID, resolveRequest(id))))

		for _, all := range [][]byte{it.Message(), resolveRequest()} {
			require.Equal(t, success("hi", "tag", "hi"), it.ReadFrame(t, it.Open(t, s.url, resolveID, all))[9+16:])
		}
	})
}

func TestBytesOverHTTP(t *testing.T) {
	s := start(t, future.NewMemoryStore())
	url := s.Listen("http")
	post := func(path, contentType, identity string, request []byte, status int) []byte {
		req := must(http.NewRequestWithContext(it.Context(t), http.MethodPost, url+"/_bebop/"+path, bytes.NewReader(request)))
		if req.Header.Set("Content-Type", contentType); identity != "" {
			req.Header.Set("Authorization", "Bearer "+identity)
		}
		response := must(http.DefaultClient.Do(req))
		defer response.Body.Close()
		require.Equal(t, status, response.StatusCode)
		return must(io.ReadAll(response.Body))
	}
	post("dispatch", "application/bebop", "", dispatchRequest(it.Bang.ID, "hi"), 401)
	id := post("dispatch", "application/bebop", "ada", dispatchRequest(it.Bang.ID, "hi"), 200)
	require.Equal(t, slices.Concat(it.Frame(0, id, it.Union(1, it.Bytes("hi!"), it.Map())), it.Frame(1)),
		post("resolve", "application/bebop+stream", "ada", resolveRequest(id), 200))
	post("cancel", "application/bebop", "bob", id, 403)
	require.Empty(t, post("cancel", "application/bebop", "ada", id, 200))
}

func TestRefusals(t *testing.T) {
	s := it.New(t)
	url := s.Listen("tcp")
	for method := dispatchID; method <= cancelID; method++ {
		it.RequireRefusal(t, it.Open(t, url, method, it.Message()), 12, "does not offer futures")
	}
	future.Register(s.Server)
	for _, c := range []struct {
		request []byte
		code    byte
		detail  string
	}{
		{it.Message(), 3, "no method id"},
		{[]byte{1}, 3, "cannot decode"},
		{dispatchRequest(0x999, ""), 5, "no method with id"},
		{dispatchRequest(1, ""), 12, "does not offer batches"},
		{dispatchRequest(dispatchID, ""), 3, "cannot be dispatched"},
		{dispatchRequest(resolveID, ""), 3, "cannot be dispatched"},
		{dispatchRequest(cancelID, ""), 3, "cannot be dispatched"},
		{dispatchRequest(it.Count.ID, ""), 3, "only unary"},
		{dispatchRequest(it.Upload.ID, ""), 3, "only unary"},
		{dispatchRequest(it.Chat.ID, ""), 3, "only unary"},
		{dispatchRequest(it.Bang.ID, "", it.Tagged(4, it.Map("k", strings.Repeat("x", 64<<10)))), 8, "rpc.WithMaxMetadataSize"},
	} {
		it.RequireRefusal(t, it.Open(t, url, dispatchID, c.request), c.code, c.detail)
	}
}

func FuzzRequests(f *testing.F) {
	f.Add(byte(0), dispatchRequest(it.Bang.ID, "a", it.Tagged(3, make([]byte, 16)), it.Tagged(4, it.Map("k", "v")), it.Tagged(5, make([]byte, 16))))
	f.Add(byte(0), dispatchRequest(1, string(make([]byte, 8)), it.Tagged(6, []byte{1})))
	f.Add(byte(1), resolveRequest(make([]byte, 16), make([]byte, 16)))
	f.Add(byte(2), make([]byte, 16))
	s := it.New(f)
	batch.Register(s.Server)
	future.Register(s.Server, future.WithMaxRetained(4, 4), future.WithMaxPending(16, 16))
	f.Fuzz(func(t *testing.T, method byte, request []byte) {
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Millisecond) // a stream of all has no end
		defer cancel()
		call := rpc.Invocation{Method: dispatchID + uint32(method%3), Request: request, Peer: rpc.Peer{Identity: "ada"}}
		_, err := s.Invoke(ctx, call, func([]byte) error { return nil })
		require.NotEqual(t, rpc.Internal, rpc.CodeOf(err), "%v", err)
	})
}
