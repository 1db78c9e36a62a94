package conformance

import (
	"context"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

var endingCases = []testCase{
	{"the handler has the deadline", allTypes, deadlineArrives},
	{"the deadline passes", allTypes, deadlinePasses},
	{"cancelling reaches an idle handler", allTypes, cancelIdle},
	{"cancelling passes unread requests", upwards, cancelBehindRequests},
	{"closing the client cancels", allTypes, closeClient},
	{"cancelled calls spoil no others", allTypes, amidCancelledCalls},
	{"a cut-off upload is not complete", upwards, cutOffUpload},
	{"an early answer", upwards, earlyAnswer},
	{"a caller who does not read", downwards, backPressure},
	{"graceful stop", allTypes, gracefulStop},
	{"a stop that cannot wait", allTypes, hastyStop},
}

func deadlineArrives(ctx context.Context, f *fixture) {
	deadlines := make(chan time.Time, 1)
	f.start(func(ctx context.Context, s *Stream) error {
		deadline, _ := ctx.Deadline()
		deadlines <- deadline
		return Echo(ctx, s)
	})
	require.NoError(f, f.call(ctx, nil).err)
	want, _ := ctx.Deadline()
	require.WithinDuration(f, want, <-deadlines, time.Millisecond)
	require.NoError(f, f.call(f.Context(), nil).err)
	require.Zero(f, <-deadlines)
}

// startIdle starts a server whose handler neither reads nor writes.
func (f *fixture) startIdle() (entered chan struct{}, ended chan error) {
	const attempts = 32 // of deadlinePasses, at most
	entered, ended = make(chan struct{}, attempts), make(chan error, attempts)
	f.start(func(ctx context.Context, _ *Stream) error {
		entered <- struct{}{}
		<-ctx.Done()
		ended <- ctx.Err()
		return ctx.Err()
	})
	return entered, ended
}

func (f *fixture) callInBackground(ctx context.Context) <-chan outcome {
	done := make(chan outcome, 1)
	go func() { done <- f.call(ctx, []byte("request")) }()
	return done
}

func deadlinePasses(ctx context.Context, f *fixture) {
	entered, ended := f.startIdle()
	// On a busy machine a short deadline may pass before the handler runs.
	for timeout := 10 * time.Millisecond; len(entered) == 0; timeout *= 2 {
		require.NoError(f, ctx.Err())
		short, cancel := context.WithTimeout(ctx, timeout)
		err := f.call(short, nil).err
		cancel()
		f.requireCode(rpc.DeadlineExceeded, err)
		require.ErrorIs(f, err, context.DeadlineExceeded)
	}
	require.Error(f, await(f, ended))
}

func cancelIdle(ctx context.Context, f *fixture) {
	entered, ended := f.startIdle()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	done := f.callInBackground(ctx)
	await(f, entered)
	cancel()
	f.requireCode(rpc.Cancelled, await(f, done).err)
	require.ErrorIs(f, await(f, ended), context.Canceled)
}

func cancelBehindRequests(ctx context.Context, f *fixture) {
	entered, ended := f.startIdle()
	c := f.mustOpen(ctx, []byte("first"))
	await(f, entered)
	require.NoError(f, c.send(raw([]byte("second"))))
	time.Sleep(50 * time.Millisecond) // so that the request arrives ahead of the cancellation
	require.NoError(f, c.close())
	require.ErrorIs(f, await(f, ended), context.Canceled)
}

func closeClient(ctx context.Context, f *fixture) {
	entered, ended := f.startIdle()
	done := f.callInBackground(ctx)
	await(f, entered)
	require.NoError(f, f.client.Close())
	f.requireCode(rpc.Cancelled, await(f, done).err)
	require.ErrorIs(f, await(f, ended), context.Canceled)
}

func amidCancelledCalls(ctx context.Context, f *fixture) {
	f.start(Echo)
	var callers sync.WaitGroup
	for caller := range 3 {
		callers.Go(func() {
			for i := range 6 {
				request := noise(caller + 900*i*i*i)
				want := outcome{responses: [][]byte{request}}
				start := time.Now()
				o := f.call(ctx, request)
				assert.True(f, assert.ObjectsAreEqual(want, o), "%v", o.err)

				cut, cancel := context.WithCancel(ctx) // at some point of a like call
				time.AfterFunc(rand.N(time.Since(start)+1), cancel)
				o = f.call(cut, request)
				assert.True(f, rpc.CodeOf(o.err) == rpc.Cancelled || assert.ObjectsAreEqual(want, o), "%v", o.err)
			}
		})
	}
	callers.Wait()
}

func cutOffUpload(ctx context.Context, f *fixture) {
	received := make(chan error, 2)
	f.start(func(_ context.Context, s *Stream) (err error) {
		for err == nil {
			_, err = s.Receive()
			received <- err
		}
		return nil
	})
	c := f.mustOpen(ctx, []byte("a part"))
	require.NoError(f, await(f, received))
	require.NoError(f, c.close())
	err := await(f, received)
	require.NotErrorIs(f, err, io.EOF)
	f.requireCode(rpc.Cancelled, err)
}

func earlyAnswer(ctx context.Context, f *fixture) {
	f.start(func(_ context.Context, s *Stream) error {
		s.SetTrailer("why", "enough")
		return s.Send([]byte("early"), 0)
	})
	requests, request := make([][]byte, 200), noise(50_000)
	for i := range requests {
		requests[i] = request
	}
	for range 2 { // the first call must not spoil the second
		want := outcome{responses: [][]byte{[]byte("early")}, trailer: rpc.Metadata{"why": "enough"}}
		require.Equal(f, want, f.exchange(ctx, requests))
	}
}

func backPressure(ctx context.Context, f *fixture) {
	var sent atomic.Int64
	ended := make(chan error, 1)
	f.start(func(ctx context.Context, s *Stream) error {
		if s.Metadata()["echo"] != "" {
			return Echo(ctx, s)
		}
		var err error
		for m := noise(256 << 10); err == nil && sent.Load() < 128<<20; sent.Add(int64(len(m))) {
			err = s.Send(m, 0)
		}
		ended <- err
		return err
	})
	c := f.mustOpen(ctx, nil)
	_, err := c.receive()
	require.NoError(f, err)
	for before := int64(-1); before != sent.Load(); time.Sleep(20 * time.Millisecond) {
		before = sent.Load()
	}
	require.Empty(f, ended, "the sender was never made to wait")
	require.NoError(f, f.call(ctx, noise(100_000), rpc.WithMetadata(rpc.Metadata{"echo": "yes"})).err)
	require.NoError(f, c.close())
	f.requireCode(rpc.Cancelled, await(f, ended))
}

func gracefulStop(ctx context.Context, f *fixture) {
	entered := make(chan struct{})
	f.start(func(ctx context.Context, s *Stream) error {
		close(entered)
		<-f.server.Stopping()
		return Echo(ctx, s)
	})
	done := f.callInBackground(ctx)
	await(f, entered)
	require.NoError(f, f.server.Shutdown(ctx))
	require.Equal(f, outcome{responses: [][]byte{[]byte("request")}}, await(f, done))
}

func hastyStop(ctx context.Context, f *fixture) {
	f.clientOptions = []rpc.ClientOption{rpc.WithBackoff(rpc.Backoff{Attempts: 1})}
	entered, ended := f.startIdle()
	done := f.callInBackground(ctx)
	await(f, entered)
	now, cancel := context.WithCancel(ctx)
	cancel()
	assert.Error(f, f.server.Shutdown(now))
	f.requireCode(rpc.Unavailable, await(f, done).err)
	require.Error(f, await(f, ended))
	f.requireCode(rpc.Unavailable, f.call(ctx, nil).err)
}
