package conformance

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

var messageCases = []testCase{
	{"messages of any size", allTypes, anySize},
	{"many messages keep their order", upwards, manyMessages},
	{"no messages", upwards, noMessages},
	{"a lone message is not held back", downwards, loneMessage},
	{"turn by turn", duplex, turnByTurn},
	{"responses after the last request", duplex, halfClose},
	{"the sender reuses its buffer", downwards, reusedBuffer},
	{"concurrent calls", allTypes, concurrentCalls},
	{"cursors", downwards, cursors},
	{"resuming", download, resuming},
	{"metadata and trailers", allTypes, metadataAndTrailers},
	{"peer and hook", allTypes, peerAndHook},
	{"discovery", unary, discovery},
}

func anySize(ctx context.Context, f *fixture) {
	f.start(Echo)
	for _, size := range []int{0, 1, 9, 4087, 32 << 10, 64<<10 - 9, 600_001} {
		o := f.call(ctx, noise(size))
		require.NoError(f, o.err, size)
		require.Len(f, o.responses, 1, size)
		require.True(f, bytes.Equal(noise(size), o.responses[0]), size)
		require.Empty(f, o.trailer)
	}
}

func manyMessages(ctx context.Context, f *fixture) {
	f.start(Echo)
	var requests [][]byte
	for i := range 300 {
		requests = append(requests, noise(i*i%1500))
	}
	requests = append(requests, noise(70_000), noise(0))
	o := f.exchange(ctx, requests)
	require.NoError(f, o.err)
	if f.kind == rpc.TypeClientStream {
		requests = [][]byte{bytes.Join(requests, nil)}
	}
	require.True(f, assert.ObjectsAreEqual(requests, o.responses))
}

func noMessages(ctx context.Context, f *fixture) {
	f.start(func(_ context.Context, s *Stream) error {
		_, err := s.Receive()
		assert.Equal(f, io.EOF, err)
		return nil
	})
	o := f.exchange(ctx, nil)
	require.NoError(f, o.err)
	if f.kind == rpc.TypeDuplex {
		require.Empty(f, o.responses)
	} else {
		require.Equal(f, [][]byte{{}}, o.responses)
	}
}

func (f *fixture) expect(c openCall, want string) {
	f.Helper()
	m, err := c.receive()
	require.NoError(f, err)
	require.Equal(f, want, string(*m))
}

func (f *fixture) expectEnd(c openCall) {
	f.Helper()
	_, err := c.receive()
	require.Equal(f, io.EOF, err)
}

func loneMessage(ctx context.Context, f *fixture) {
	seen := make(chan struct{}, 3)
	f.start(func(ctx context.Context, s *Stream) error {
		for i := range cap(seen) {
			assert.NoError(f, s.Send([]byte(strconv.Itoa(i)), 0))
			select {
			case <-seen:
			case <-ctx.Done():
			}
		}
		return nil
	})
	c := f.mustOpen(ctx, nil)
	for i := range cap(seen) {
		f.expect(c, strconv.Itoa(i))
		seen <- struct{}{}
	}
	f.expectEnd(c)
}

func turnByTurn(ctx context.Context, f *fixture) {
	f.start(Echo)
	c := f.mustOpen(ctx, nil)
	for _, text := range []string{"a", "", "bc", "", string(noise(100_000)), "d"} {
		require.NoError(f, c.send(raw([]byte(text))))
		f.expect(c, text)
	}
	require.NoError(f, c.end())
	f.expectEnd(c)
}

func halfClose(ctx context.Context, f *fixture) {
	f.start(func(ctx context.Context, s *Stream) error {
		assert.NoError(f, Echo(ctx, s))
		return s.Send([]byte("after"), 0)
	})
	require.Equal(f, outcome{responses: [][]byte{[]byte("before"), []byte("after")}}, f.call(ctx, []byte("before")))
}

func reusedBuffer(ctx context.Context, f *fixture) {
	sizes := []int{10, 10, 100_000, 100_000, 10}
	f.start(func(_ context.Context, s *Stream) error {
		buffer := make([]byte, 100_000)
		for i, size := range sizes {
			copy(buffer, bytes.Repeat([]byte{byte(i + 1)}, size))
			assert.NoError(f, s.Send(buffer[:size], 0))
			clear(buffer)
		}
		return nil
	})
	c := f.mustOpen(ctx, nil)
	for i, size := range sizes {
		f.expect(c, string(bytes.Repeat([]byte{byte(i + 1)}, size)))
	}
	f.expectEnd(c)
}

func concurrentCalls(ctx context.Context, f *fixture) {
	const n = 8
	var arrived atomic.Int32
	var addresses sync.Map
	all := make(chan struct{})
	f.start(func(ctx context.Context, s *Stream) error {
		addresses.Store(fmt.Sprint(s.Peer().Addr), true)
		if arrived.Add(1) == n {
			close(all)
		}
		select {
		case <-all:
		case <-ctx.Done():
		}
		return Echo(ctx, s)
	})
	var callers sync.WaitGroup
	for i := range n {
		callers.Go(func() {
			request := noise(300 * (i + 1))
			assert.Equal(f, outcome{responses: [][]byte{request}}, f.call(ctx, request))
		})
	}
	callers.Wait()
	if f.transport.Multiplex && f.kind == rpc.TypeUnary {
		connections := 0
		for range addresses.Range {
			connections++
		}
		require.Less(f, connections, n, "no calls shared a connection")
	}
}

// base makes cursors that neither an int64 nor a float64 holds.
const base = 1<<63 + 1

// count sends the numbers from the call's cursor on, up to 5 and at most limit of them.
func count(s *Stream, limit int) error {
	for i := max(s.Cursor(), base) - base; i < 5; i++ {
		if limit--; limit < 0 {
			return rpc.Errorf(rpc.Unavailable, "go elsewhere")
		}
		if err := s.Send([]byte(strconv.FormatUint(i, 10)), base+i+1); err != nil {
			return err
		}
	}
	return nil
}

func cursors(ctx context.Context, f *fixture) {
	f.start(func(_ context.Context, s *Stream) error { return count(s, 5) })
	c := f.mustOpen(ctx, nil)
	f.expect(c, "0")
	f.expect(c, "1")
	require.Equal(f, uint64(base+2), c.cursor())
	require.NoError(f, c.close())
	o := f.call(ctx, nil, rpc.WithCursor(c.cursor()))
	require.NoError(f, o.err)
	require.Equal(f, "2 3 4", string(bytes.Join(o.responses, []byte(" "))))
}

func resuming(ctx context.Context, f *fixture) {
	f.start(func(_ context.Context, s *Stream) error { return count(s, 2) })
	o := f.call(ctx, nil, rpc.WithResume())
	require.NoError(f, o.err)
	require.Equal(f, "0 1 2 3 4", string(bytes.Join(o.responses, []byte(" "))))
	o = f.call(ctx, nil)
	f.requireCode(rpc.Unavailable, o.err)
	require.Len(f, o.responses, 2)
}

// Awkward is metadata of which HTTP can carry only the first entry as it is.
var Awkward = rpc.Metadata{
	"x-plain": "a value, with; marks=1", "Upper": "case", "under_score": "1", "": "no key", "empty": "",
	"padded": " x ", "text": "naïve ☃", "lines": "a\r\nx-injected: 1\r\n\r\nb\x00", "a: b\r\nx-injected": "1",
	"content-length": "1", "content-type": "text/html", "content-encoding": "br", "transfer-encoding": "chunked",
	"host": "other.example", "connection": "close", "upgrade": "websocket", "trailer": "x", "set-cookie": "a=b",
	"x-accel-redirect": "/private", "access-control-allow-origin": "*", "location": "/", "date": "never",
	"x-pad": "hidden by nginx", "cookie": "a=1;b=2",
	"bebop-status": "5", "bebop-deadline": "1", "bebop-cursor": "7", "bebop-metadata": "x-injected=1",
}

func metadataAndTrailers(ctx context.Context, f *fixture) {
	f.start(func(ctx context.Context, s *Stream) error {
		assert.Subset(f, s.Metadata(), Awkward)
		assert.NotContains(f, s.Metadata(), "x-injected")
		assert.Zero(f, s.Cursor())
		for key, value := range Awkward {
			s.SetTrailer(key, value)
		}
		return Echo(ctx, s)
	})
	for _, size := range []int{0, 5, 300_000} {
		o := f.call(ctx, noise(size), rpc.WithMetadata(Awkward))
		require.NoError(f, o.err)
		require.Equal(f, Awkward, o.trailer)
		require.True(f, assert.ObjectsAreEqual([][]byte{noise(size)}, o.responses), size)
	}
}

func peerAndHook(ctx context.Context, f *fixture) {
	const size = 20_000
	reports := make(chan rpc.Stats, 2)
	f.start(Echo, rpc.WithHook(func(_ context.Context, s rpc.Stats) { reports <- s }))
	require.NoError(f, f.call(ctx, noise(size)).err)
	s := await(f, reports)
	require.Equal(f, f.transport.Peer, s.Peer.Transport)
	require.Equal(f, slices.Contains([]string{"tls", "https", "wss", "webtransport"}, s.Peer.Transport), s.Peer.TLS != nil)
	if s.Peer.Transport != "unix" {
		require.Contains(f, s.Peer.Addr.String(), "127.0.0.1:")
	}
	require.Equal(f, []any{f.kind, rpc.OK, int64(1), int64(1)}, []any{s.Method.Type, s.Code, s.MessagesReceived, s.MessagesSent})
	for _, onWire := range []int64{s.BytesReceived, s.BytesSent} {
		if f.transport.Codec == nil {
			require.EqualValues(f, size, onWire)
		} else {
			require.InDelta(f, size/2, onWire, size/10, "compressed")
		}
	}
}

func discovery(ctx context.Context, f *fixture) {
	f.start(Echo)
	methods, err := f.client.Discover(ctx)
	require.NoError(f, err)
	require.Subset(f, methods, []*rpc.Method{&Unary.Method, &Download.Method, &Upload.Method, &Duplex.Method})
}
