package rpc_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

func collect(t testing.TB, stream *rpc.ServerStreamCall[raw]) (numbers []uint64) {
	t.Helper()
	for m, err := range stream.All() {
		require.NoError(t, err)
		numbers = append(numbers, numberOf(m))
	}
	return numbers
}

func TestServerStreamWithCursors(t *testing.T) {
	c := connect(t, serve(t, newServer()))
	stream, err := count.Call(t.Context(), c, number(50_000), rpc.WithCursor(7))
	require.NoError(t, err)
	want := uint64(7)
	require.Equal(t, want, stream.Cursor())
	for m, err := range stream.All() {
		if want++; err != nil || numberOf(m) != want || stream.Cursor() != want {
			require.FailNow(t, "wrong message", "want %d, got %v, %v", want, m, err)
		}
	}
	require.EqualValues(t, 50_000, want)
	_, err = stream.Receive()
	require.Equal(t, io.EOF, err)
}

func TestDuplexCarriesEverySizeWhileTheSenderReusesItsBuffer(t *testing.T) {
	eachSocket(t, func(t *testing.T, _ *rpc.Server, c *rpc.Client) {
		stream, err := chat.Call(t.Context(), c)
		require.NoError(t, err)
		go func() {
			for _, size := range sizes {
				m := pattern(size)
				assert.NoError(t, stream.Send(m))
				clear(*m)
			}
			assert.NoError(t, stream.CloseSend())
		}()
		got := 0
		for m, err := range stream.All() {
			require.NoError(t, err)
			require.True(t, bytes.Equal(*pattern(sizes[got]), *m), "size %d", sizes[got])
			got++
		}
		require.Equal(t, len(sizes), got)
		requireCode(t, rpc.FailedPrecondition, stream.Send(text("late")))
	})
}

func TestNoMessageWaitsForALaterOne(t *testing.T) {
	stream, err := chat.Call(t.Context(), connect(t, serve(t, newServer())))
	require.NoError(t, err)
	defer stream.Close()
	m := pattern(3000)
	for _, burst := range []int{1, 1, 2, 3, 40, 1, 70, 33, 1} {
		for range burst {
			require.NoError(t, stream.Send(m))
		}
		for range burst {
			_, err := stream.Receive()
			require.NoError(t, err)
		}
	}
}

func TestErrorFollowsData(t *testing.T) {
	s := newServer()
	down.Register(s, func(ctx context.Context, _ *raw, out *rpc.ServerStream[raw]) error {
		rpc.CallFrom(ctx).SetTrailer("sent", "1")
		return errors.Join(out.Send(text("")), rpc.Errorf(rpc.DataLoss, "torn"))
	})
	stream, err := down.Call(t.Context(), connect(t, serve(t, s)), nil)
	require.NoError(t, err)
	m, err := stream.Receive()
	require.NoError(t, err)
	require.Empty(t, *m)
	for range 2 {
		_, err = stream.Receive()
		requireCode(t, rpc.DataLoss, err, "torn")
	}
	require.Equal(t, rpc.Metadata{"sent": "1"}, stream.Trailer())
}

func TestServerMayAnswerBeforeTheUploadEnds(t *testing.T) {
	s := newServer()
	up.Register(s, func(ctx context.Context, _ *rpc.ClientStream[raw]) (*raw, error) {
		if rpc.CallFrom(ctx).Metadata()["fail"] != "" {
			return nil, rpc.Errorf(rpc.AlreadyExists, "have it")
		}
		return text("enough"), nil
	})
	c := connect(t, serve(t, s))
	for _, fail := range []string{"", "yes"} {
		stream, err := up.Call(t.Context(), c, rpc.WithMetadata(rpc.Metadata{"fail": fail}))
		require.NoError(t, err)
		for m := pattern(100_000); err == nil; {
			err = stream.Send(m)
		}
		got, final := stream.CloseAndReceive()
		if fail != "" {
			requireCode(t, rpc.AlreadyExists, err)
			requireCode(t, rpc.AlreadyExists, final)
			continue
		}
		require.Equal(t, io.EOF, err)
		require.NoError(t, final)
		require.Equal(t, "enough", string(*got))
	}
}

func TestCutOffUploadNeverLooksComplete(t *testing.T) {
	eachSocket(t, func(t *testing.T, s *rpc.Server, c *rpc.Client) {
		first, ended := make(chan struct{}), make(chan error, 1)
		up.Register(s, func(_ context.Context, in *rpc.ClientStream[raw]) (*raw, error) {
			_, _ = in.Receive()
			close(first)
			_, err := in.Receive()
			ended <- err
			return nil, err
		})
		stream, err := up.Call(t.Context(), c)
		require.NoError(t, err)
		require.NoError(t, stream.Send(text("part")))
		await(t, first)
		require.NoError(t, stream.Close())
		requireCode(t, rpc.Cancelled, await(t, ended))
	})
}

func TestClosingCancelsAHandlerThatIsNotReading(t *testing.T) {
	t.Parallel()
	eachSocket(t, func(t *testing.T, s *rpc.Server, c *rpc.Client) {
		cancelled := make(chan struct{})
		duplex.Register(s, func(ctx context.Context, stream *rpc.DuplexStream[raw, raw]) error {
			_ = stream.Send(text("ready"))
			<-ctx.Done()
			close(cancelled)
			return nil
		})
		stream, err := duplex.Call(t.Context(), c)
		require.NoError(t, err)
		for _, err := range stream.All() {
			require.NoError(t, err)
			break
		}
		await(t, cancelled)
	})
}

func TestHandlerMayLeaveAReceiverBehind(t *testing.T) {
	s, left := newServer(), make(chan error, 1)
	duplex.Register(s, func(_ context.Context, stream *rpc.DuplexStream[raw, raw]) error {
		got := make(chan struct{})
		go func() {
			_, _ = stream.Receive()
			close(got)
			_, err := stream.Receive()
			left <- errors.Join(err, stream.Send(text("late")))
		}()
		<-got
		return nil
	})
	c := connect(t, serve(t, s))
	stream, err := duplex.Call(t.Context(), c)
	require.NoError(t, err)
	require.NoError(t, stream.Send(text("one")))
	_, err = stream.Receive()
	require.Equal(t, io.EOF, err)
	requireCode(t, rpc.Cancelled, await(t, left))
	requireEcho(t, c)
}

func TestSlowConsumerBlocksItsSenderAndNobodyElse(t *testing.T) {
	t.Parallel()
	for _, size := range []int{3000, 1 << 20} {
		reported, ended := make(chan struct{}, 1), make(chan error, 1)
		s := newServer(rpc.WithHook(func(_ context.Context, stats rpc.Stats) {
			if stats.Method.ID == down.ID {
				reported <- struct{}{}
			}
		}))
		var sent atomic.Int64
		down.Register(s, func(_ context.Context, _ *raw, out *rpc.ServerStream[raw]) (err error) {
			for m := pattern(size); err == nil; sent.Add(int64(size)) {
				err = out.Send(m)
			}
			ended <- err
			return err
		})
		url := serve(t, s)
		for limit := 500 * time.Millisecond; len(ended) == 0; limit *= 2 { // on a busy machine it can pass before the handler runs
			peer := dialRaw(t, url) // unlike our client, it stays connected past the deadline
			peer.send(callHeader(down.ID, deadlineField(time.Now().Add(limit))), frameOf(flagEnd, 0, ""))
			requireEcho(t, connect(t, url))
			await(t, reported)
		}
		requireCode(t, rpc.DeadlineExceeded, await(t, ended))
		require.Less(t, sent.Load(), int64(48<<20), "no more than the sockets hold")
	}
}

func TestUnreadResponseIsDroppedAtItsDeadline(t *testing.T) {
	t.Parallel()
	ended := make(chan error, 1)
	s := newServer(rpc.WithHook(func(_ context.Context, stats rpc.Stats) { ended <- stats.Err }))
	unary.Register(s, func(context.Context, *raw) (*raw, error) { return new(make(raw, 48<<20)), nil })
	dialRaw(t, serve(t, s)).send(callHeader(unary.ID, deadlineField(time.Now().Add(500*time.Millisecond))), emptyEnd)
	requireCode(t, rpc.DeadlineExceeded, await(t, ended))
}

func TestReceiveFuncChoosesTheDestination(t *testing.T) {
	eachSocket(t, func(t *testing.T, s *rpc.Server, c *rpc.Client) {
		want := pattern(300_000)
		down.Register(s, func(_ context.Context, _ *raw, out *rpc.ServerStream[raw]) error {
			return errors.Join(out.SendWithCursor(want, 1), out.SendWithCursor(want, 2), out.SendWithCursor(want, 3))
		})
		stream, err := down.Call(t.Context(), c, nil)
		require.NoError(t, err)
		mine := errors.New("mine")
		require.Equal(t, mine, stream.ReceiveFunc(func(*rpc.Payload) error { return mine }))
		for cursor := uint64(2); cursor <= 3; cursor++ {
			require.NoError(t, stream.ReceiveFunc(func(p *rpc.Payload) error {
				require.Equal(t, len(*want), p.Len())
				head, err := p.Peek(2000)
				require.NoError(t, err)
				require.Equal(t, []byte((*want)[:2000]), head)
				_, err = io.CopyN(io.Discard, p, 11)
				require.NoError(t, err)
				body := make([]byte, p.Len())
				_, err = io.ReadFull(p, body)
				require.True(t, bytes.Equal((*want)[11:], body))
				return err
			}))
			require.Equal(t, cursor, stream.Cursor())
		}
		require.Equal(t, io.EOF, stream.ReceiveFunc(nil))

		require.NoError(t, echo.CallFunc(t.Context(), c, want, func(p *rpc.Payload) error {
			body, err := io.ReadAll(p)
			require.True(t, bytes.Equal(*want, body))
			return err
		}))
		require.Equal(t, mine, echo.CallFunc(t.Context(), c, want, func(*rpc.Payload) error { return mine }))
	})
}

func TestAShortMessageIsNotTheEndOfTheStream(t *testing.T) {
	readHead := func(p *rpc.Payload) error {
		_, err := io.ReadFull(p, make([]byte, 4)) // io.EOF for an empty message
		return err
	}
	s, onServer := newServer(), make(chan error, 1)
	duplex.Register(s, func(_ context.Context, stream *rpc.DuplexStream[raw, raw]) error {
		onServer <- stream.ReceiveFunc(readHead)
		return stream.Send(text(""))
	})
	stream, err := duplex.Call(t.Context(), connect(t, serve(t, s)))
	require.NoError(t, err)
	require.NoError(t, stream.Send(text("")))
	require.Equal(t, io.ErrUnexpectedEOF, await(t, onServer))
	require.Equal(t, io.ErrUnexpectedEOF, stream.ReceiveFunc(readHead))
	require.Equal(t, io.EOF, stream.ReceiveFunc(readHead))
}

func TestWriteTimeoutOnASocket(t *testing.T) {
	t.Parallel()
	for _, size := range []int{3000, 1 << 20} {
		s, ended := newServer(rpc.WithWriteTimeout(brief)), make(chan error, 1)
		down.Register(s, func(_ context.Context, _ *raw, out *rpc.ServerStream[raw]) (err error) {
			for m := pattern(size); err == nil; {
				err = out.Send(m)
			}
			ended <- err
			return err
		})
		dialRaw(t, serve(t, s)).send(callHeader(down.ID), emptyEnd)
		requireCode(t, rpc.DeadlineExceeded, await(t, ended), "WithWriteTimeout")
	}
}
