package batch_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
)

func TestCallLimit(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		s, client := start(t)
		var b batch.Batch
		var results []*batch.Result[rpc.Raw]
		for i := range 1024 {
			results = append(results, batch.Call(&b, it.Bang, it.Text(strconv.Itoa(i))))
		}
		require.NoError(t, b.Run(it.Context(t), client))
		for i, r := range results {
			require.Equal(t, strconv.Itoa(i)+"!", text(t, r))
		}
		batch.Call(&b, it.Bang, nil)
		it.RequireStatus(t, b.Run(it.Context(t), client), rpc.ResourceExhausted, "batch.WithMaxCalls")
		require.EqualValues(t, 1024, s.Bangs.Load())
	}, "Calls in a batch")
}

func TestMetadataLimit(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		_, client := start(t)
		b := batch.Batch{Metadata: rpc.Metadata{"k": strings.Repeat("x", 64<<10-11)}}
		require.NoError(t, b.Run(it.Context(t), client))
		b.Metadata["k"] += "x"
		it.RequireStatus(t, b.Run(it.Context(t), client), rpc.ResourceExhausted, "rpc.WithMaxMetadataSize")
	}, "Metadata inside a batch or dispatch")
}

func TestResponseSizeLimit(t *testing.T) {
	limittest.Run(t, 640<<20, func(t *testing.T) {
		_, client := start(t)
		var at, past batch.Batch
		fits, overflows := batch.Call(&at, it.Zeros, it.Text(strconv.Itoa(48<<20))), batch.Call(&past, it.Zeros, it.Text(strconv.Itoa(48<<20+1)))
		require.NoError(t, at.Run(it.Context(t), client))
		require.Equal(t, 48<<20, len(text(t, fits)))
		require.NoError(t, past.Run(it.Context(t), client))
		it.RequireStatus(t, failure(overflows), rpc.ResourceExhausted, "batch.WithMaxResponseSize")
	}, "Responses and trailers that a batch collects (a response counts as at least 64 bytes)")
}

func TestWhatCountsAsResponses(t *testing.T) {
	_, client := start(t, batch.WithMaxResponseSize(640), batch.WithConcurrency(1))
	for _, c := range []struct {
		count string
		size  int
		want  [2]rpc.Code
	}{
		{"10", 0, [2]rpc.Code{rpc.OK, rpc.ResourceExhausted}},
		{"11", 639, [2]rpc.Code{rpc.ResourceExhausted, rpc.OK}}, // a failed call gives its room back
		{"0", 640, [2]rpc.Code{rpc.OK, rpc.ResourceExhausted}},
	} {
		var b batch.Batch
		stream := batch.Stream(&b, it.Count, it.Text(c.count))
		unary := batch.Call(&b, it.Bang, it.Text(strings.Repeat("x", c.size)))
		require.NoError(t, b.Run(it.Context(t), client))
		_, err := stream.Responses()
		require.Equal(t, c.want, [2]rpc.Code{rpc.CodeOf(err), rpc.CodeOf(failure(unary))}, "%+v", c)
	}
	var b batch.Batch
	tagged := batch.Call(&b, it.Tag, it.Text(strings.Repeat("x", 400)))
	require.NoError(t, b.Run(it.Context(t), client))
	it.RequireStatus(t, failure(tagged), rpc.ResourceExhausted, "batch.WithMaxResponseSize")
}

// requireRunning gives a response of this size to one call more than may run at once.
func requireRunning(t *testing.T, size, atOnce int) {
	s, client := start(t)
	var b batch.Batch
	source := batch.Call(&b, it.Zeros, it.Text(strconv.Itoa(size)))
	for range atOnce + 1 {
		batch.Then(source, it.Hold)
	}
	wait := background(t, &b, client)
	for range atOnce {
		it.Await(t, s.Started)
	}
	require.Never(t, func() bool { return len(s.Started) > 0 }, 200*time.Millisecond, 5*time.Millisecond)
	for range atOnce + 1 {
		s.Release <- struct{}{}
	}
	wait()
}

func TestConcurrencyLimit(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) { requireRunning(t, 0, 64) }, "Calls of one batch that run at once (the others wait)")
}

func TestInputLimit(t *testing.T) {
	limittest.Run(t, 768<<20, func(t *testing.T) {
		requireRunning(t, 4<<20, 48)
		requireRunning(t, 4<<20+1, 47)
	}, "Inputs of a batch's dependent calls that run at once (the others wait)")
}

// batchOf is the case of a batch of n calls, each of which add makes from the first and the last before it.
func batchOf(name string, add func(b *batch.Batch, first, last *batch.Result[rpc.Raw]) *batch.Result[rpc.Raw]) limittest.Case {
	return limittest.Case{Name: name, N: 500, Prepare: func(tb testing.TB, n int) func() {
		_, client := start(tb, batch.WithMaxCalls(0))
		return func() {
			var b batch.Batch
			first := batch.Call(&b, it.Tag, it.Text("x"))
			last := first
			for range n {
				last = add(&b, first, last)
			}
			require.NoError(tb, b.Run(tb.Context(), client))
			require.NoError(tb, failure(last))
		}
	}}
}

var scaling = []limittest.Case{
	batchOf("independent calls", func(b *batch.Batch, _, _ *batch.Result[rpc.Raw]) *batch.Result[rpc.Raw] {
		return batch.Call(b, it.Tag, nil)
	}),
	batchOf("a chain", func(_ *batch.Batch, _, last *batch.Result[rpc.Raw]) *batch.Result[rpc.Raw] {
		return batch.Then(last, it.Tag)
	}),
	batchOf("one source", func(_ *batch.Batch, first, _ *batch.Result[rpc.Raw]) *batch.Result[rpc.Raw] {
		return batch.Then(first, it.Tag)
	}),
	{Name: "responses of a stream", N: 5000, Prepare: func(tb testing.TB, n int) func() {
		_, client := start(tb)
		return func() {
			var b batch.Batch
			stream := batch.Stream(&b, it.Count, it.Text(strconv.Itoa(n)))
			require.NoError(tb, b.Run(tb.Context(), client))
			all, err := stream.Responses()
			require.NoError(tb, err)
			require.Equal(tb, n, len(all))
		}
	}},
}

func TestScaling(t *testing.T)      { limittest.Linear(t, scaling) }
func BenchmarkScaling(b *testing.B) { limittest.Scaling(b, scaling) }
