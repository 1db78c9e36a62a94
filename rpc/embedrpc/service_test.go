package embedrpc_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/embedrpc"
	"github.com/tensorbop/tensorbop/tensor"
)

// count is a model whose vector for the text "7" is 7, 8, 9 and so on. Other texts misbehave.
func count(_ context.Context, b *embedrpc.Batch) error {
	for i, text := range b.Texts {
		switch text {
		case "long":
			b.Reject(i, errors.New("too long"))
		case "invalid":
			return rpc.Errorf(rpc.InvalidArgument, "one is invalid")
		case "error":
			return errors.New("broken")
		case "down":
			return rpc.Errorf(rpc.Unavailable, "no GPU")
		case "panic":
			panic("a secret")
		case "replace":
			b.Vectors = slices.Clone(b.Vectors)
		case "nothing":
		default:
			n, _ := strconv.Atoi(text)
			for k := range b.Row(i) {
				b.Row(i)[k] = float32(n + k)
			}
			b.Tokens[i] = len(text)
		}
	}
	return nil
}

func numbers(from, n int) (texts []string) {
	for i := range n {
		texts = append(texts, strconv.Itoa(from+i))
	}
	return texts
}

func counted(from, n, width int) (values []float32) {
	for i := range n * width {
		values = append(values, float32(from+i/width+i%width))
	}
	return values
}

func serve(t testing.TB, model embedrpc.Model, opts ...embedrpc.Option) (*embedrpc.Service, *embedrpc.Client) {
	t.Helper()
	service, err := embedrpc.NewService(model, append(opts, embedrpc.WithLogger(slog.New(slog.DiscardHandler)))...)
	require.NoError(t, err)
	server := rpc.NewServer()
	t.Cleanup(func() { server.Close() })
	service.Register(server)
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	require.NoError(t, err)
	go func() { _ = server.Serve(listener) }()
	conn, err := rpc.Dial(listener.URL())
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return service, embedrpc.NewClient(conn)
}

func counting(width int) embedrpc.Model {
	return embedrpc.Model{Name: "count", Dimensions: width, Embed: count}
}

func floats(t testing.TB, r embedrpc.Result) []float32 {
	data := make([]byte, 4*r.Shape[0]*r.Shape[1])
	assert.NoError(t, tensor.Convert(data, tensor.F32, r.Data, r.DType))
	values, err := tensor.View[float32](tensor.Tensor{DType: tensor.F32, Shape: r.Shape, Data: data})
	assert.NoError(t, err)
	return values
}

func texts(all ...string) embedrpc.Request { return embedrpc.Request{Texts: all} }

func TestTheCallerChoosesTheForm(t *testing.T) {
	_, client := serve(t, embedrpc.Model{Name: "count", Dimensions: 3, Embed: func(ctx context.Context, b *embedrpc.Batch) error {
		assert.Zero(t, cast.Addr(b.Vectors)%64)
		return count(ctx, b)
	}})
	for _, dtype := range []tensor.DType{tensor.F32, tensor.F16, tensor.BF16} {
		for _, n := range []int{1, 32, 100} {
			res, err := client.Embed(t.Context(), embedrpc.Request{Texts: numbers(1, n), DType: dtype})
			require.NoError(t, err)
			assert.Equal(t, dtype, res.DType)
			assert.Equal(t, counted(1, n, 3), floats(t, res))
			assert.Equal(t, len(strings.Join(numbers(1, n), "")), res.Tokens)
			assert.True(t, cast.Aligned(res.Data, 16))
		}
		res, err := client.Embed(t.Context(), embedrpc.Request{Texts: []string{"3", "nothing", "0"}, DType: dtype, Dimensions: 2, Normalize: true})
		require.NoError(t, err)
		assert.InDeltaSlice(t, []float32{0.6, 0.8, 0, 0, 0, 1}, floats(t, res), 0.004)
	}
	description, err := client.Describe(t.Context())
	require.NoError(t, err)
	assert.Equal(t, embedrpc.Description{Model: "count", Dimensions: 3, MaxInputs: 2048}, description)
}

func TestBadRequestsGetClearErrors(t *testing.T) {
	_, client := serve(t, counting(3))
	for want, req := range map[string]embedrpc.Request{
		"INVALID_ARGUMENT: the input is empty":                   {},
		"INVALID_ARGUMENT: input 1: the text is empty":           texts("1", ""),
		"INVALID_ARGUMENT: input 2: the text is not valid UTF-8": texts("1", "2", "\xff"),
		"INVALID_ARGUMENT: input 1: too long":                    texts("1", "long"),
		"INVALID_ARGUMENT: input 2: one is invalid":              texts("1", "2", "invalid", "4"),
		"INTERNAL: input 1: broken":                              texts("1", "error"),
		"INTERNAL: input 0: the model panicked":                  texts("panic", "1"),
		"UNAVAILABLE: no GPU":                                    texts("1", "down"),
		"the model replaced a slice":                             texts("replace"),
		"4 dimensions were asked for":                            {Texts: []string{"1"}, Dimensions: 4},
		"-1 dimensions were asked for":                           {Texts: []string{"1"}, Dimensions: -1},
		"cannot have the dtype I8":                               {Texts: []string{"1"}, DType: tensor.I8},
	} {
		_, err := client.Embed(t.Context(), req)
		assert.ErrorContains(t, err, want)
	}
	t.Run("Texts in one request for embeddings", func(t *testing.T) {
		_, err := client.Embed(t.Context(), texts(numbers(0, 2048)...))
		require.NoError(t, err)
		_, err = client.Embed(t.Context(), texts(numbers(0, 2049)...))
		assert.ErrorContains(t, err, "RESOURCE_EXHAUSTED: too many inputs: the limit is 2048")
		assert.NotErrorIs(t, err, embedrpc.ErrOverloaded)
	})
	t.Run("Dimensions of an embedding", func(t *testing.T) {
		for _, width := range []int{0, 65537} {
			_, err := embedrpc.NewService(counting(width))
			assert.ErrorContains(t, err, "from 1 to 65536")
		}
	})
}

func TestInvalidTextsCanBeSkipped(t *testing.T) {
	_, client := serve(t, counting(2))
	res, err := client.Embed(t.Context(), embedrpc.Request{Texts: []string{"long", "1", "invalid", "", "5"}, SkipInvalid: true})
	require.NoError(t, err)
	assert.Equal(t, []float32{0, 0, 1, 2, 0, 0, 0, 0, 5, 6}, floats(t, res))
	assert.Equal(t, []embedrpc.Skipped{{Index: 0, Detail: "too long"}, {Index: 2, Detail: "one is invalid"}, {Index: 3, Detail: "the text is empty"}}, res.Skipped)
	res, err = client.Embed(t.Context(), embedrpc.Request{Texts: []string{""}, SkipInvalid: true})
	require.NoError(t, err)
	assert.Equal(t, []float32{0, 0}, floats(t, res))
}

// A gate is a model that shows each batch to the test, and waits to be let through.
type gate struct {
	t       *testing.T
	service *embedrpc.Service
	client  *embedrpc.Client
	batches chan []string
	pass    chan struct{}
}

func newGate(t *testing.T, opts ...embedrpc.Option) *gate {
	g := &gate{t: t, batches: make(chan []string, 1000), pass: make(chan struct{})}
	g.service, g.client = serve(t, embedrpc.Model{Dimensions: 2, Embed: func(ctx context.Context, b *embedrpc.Batch) error {
		g.batches <- slices.Clone(b.Texts)
		select {
		case <-g.pass:
			return count(ctx, b)
		case <-ctx.Done():
			return ctx.Err()
		}
	}}, opts...)
	return g
}

type answer struct {
	embedrpc.Result
	err error
}

// start sends a request, and returns once the service has the given numbers of batches running and texts queued.
func (g *gate) start(ctx context.Context, running, queued int, all ...string) <-chan answer {
	done := make(chan answer, 1)
	go func() {
		res, err := g.client.Embed(ctx, texts(all...))
		done <- answer{res, err}
	}()
	g.await(running, queued)
	return done
}

func (g *gate) await(running, queued int) {
	g.t.Helper()
	require.Eventually(g.t, func() bool { s := g.service.Stats(); return s.Running == running && s.Queued == queued }, 20*time.Second, time.Millisecond)
}

func (g *gate) expect(call <-chan answer, from, n int) {
	g.t.Helper()
	a := <-call
	require.NoError(g.t, a.err)
	assert.Equal(g.t, counted(from, n, 2), floats(g.t, a.Result))
}

func TestOneBadInputOfAMergedBatchFailsAlone(t *testing.T) {
	for _, bad := range []string{"long", "invalid", "error", "panic"} {
		g, ctx := newGate(t), t.Context()
		first, a, b, c := g.start(ctx, 1, 0, "0"), g.start(ctx, 1, 2, "1", "2"), g.start(ctx, 1, 3, bad), g.start(ctx, 1, 4, "3")
		close(g.pass)
		assert.Equal(t, [][]string{{"0"}, {"1", "2", bad, "3"}}, [][]string{<-g.batches, <-g.batches})
		g.expect(first, 0, 1)
		g.expect(a, 1, 2)
		g.expect(c, 3, 1)
		err := (<-b).err
		assert.ErrorContains(t, err, "input 0: ")
		assert.NotContains(t, err.Error(), "secret")
	}
}

func TestACallerWhoLeavesTakesOnlyItsOwnWork(t *testing.T) {
	g, ctx := newGate(t), t.Context()
	first := g.start(ctx, 1, 0, "0")
	<-g.batches
	leaving, leave := context.WithCancel(ctx)
	defer leave()
	a, b := g.start(leaving, 1, 1, "1"), g.start(ctx, 1, 2, "2")
	late, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
	defer cancel()
	_, err := g.client.Embed(late, texts("3"))
	require.ErrorIs(t, err, context.DeadlineExceeded)
	g.await(1, 2)
	g.pass <- struct{}{}
	assert.Equal(t, []string{"1", "2"}, <-g.batches, "the expired text never runs")
	leave()
	require.ErrorIs(t, (<-a).err, context.Canceled)
	require.Eventually(t, func() bool { return g.service.Stats().Requests[rpc.Cancelled] > 0 }, 20*time.Second, time.Millisecond)

	alone, leave := context.WithCancel(ctx)
	defer leave()
	g.start(alone, 1, 1, "4")
	g.pass <- struct{}{}
	g.expect(first, 0, 1)
	g.expect(b, 2, 1)
	assert.Equal(t, []string{"4"}, <-g.batches)
	leave()
	g.await(0, 0) // the model's context ends with its last caller
}

func TestBatchesAreBoundedAndCallersTakeTurns(t *testing.T) {
	g, ctx := newGate(t, embedrpc.WithMaxBatch(3), embedrpc.WithMaxBatchSize(6), embedrpc.WithMaxWait(time.Hour), embedrpc.WithMaxQueueDelay(0)), t.Context()
	first, large, small := g.start(ctx, 1, 0, "0"), g.start(ctx, 1, 7, numbers(1, 7)...), g.start(ctx, 1, 8, "9")
	close(g.pass)
	g.expect(first, 0, 1)
	g.expect(large, 1, 7)
	g.expect(small, 9, 1)
	_, err := g.client.Embed(ctx, texts("1000", "2000", "30", "4000000"))
	require.NoError(t, err)
	for _, want := range []string{"0", "1 2 3", "9 4 5", "6 7", "1000", "2000 30", "4000000"} {
		assert.Equal(t, want, strings.Join(<-g.batches, " "))
	}
	stats := g.service.Stats()
	assert.Equal(t, []int64{7, 13, 3, 5, 7}, append([]int64{stats.Batches, stats.Texts}, stats.BatchSizes[:3]...))
}

func TestOnlyABusyModelWaitsForAFullBatch(t *testing.T) {
	g, ctx := newGate(t, embedrpc.WithConcurrency(3), embedrpc.WithMaxBatch(2), embedrpc.WithMaxWait(time.Hour)), t.Context()
	g.start(ctx, 1, 0, "0")
	g.start(ctx, 1, 1, "1")
	g.start(ctx, 2, 0, "2")
	assert.ElementsMatch(t, [][]string{{"0"}, {"1", "2"}}, [][]string{<-g.batches, <-g.batches})

	g = newGate(t, embedrpc.WithConcurrency(2), embedrpc.WithMaxWait(20*time.Millisecond))
	g.start(ctx, 1, 0, "0")
	g.start(ctx, 2, 0, "1")
}

func TestAFullQueueRefusesAtOnce(t *testing.T) {
	for name, option := range map[string]embedrpc.Option{
		"Texts that wait for an embedding model":         embedrpc.WithMaxQueue(3),
		"Bytes of text that wait for an embedding model": embedrpc.WithMaxQueueSize(3),
		"Expected wait for an embedding model":           embedrpc.WithMaxQueueDelay(time.Millisecond),
	} {
		t.Run(name, func(t *testing.T) {
			g, ctx := newGate(t, option, embedrpc.WithMaxBatch(3)), t.Context()
			g.start(ctx, 1, 0, "0")
			time.Sleep(5 * time.Millisecond) // sets the pace
			g.pass <- struct{}{}
			g.await(0, 0)
			g.start(ctx, 1, 0, "0")
			accepted := g.start(ctx, 1, 3, "1", "2", "3")
			_, err := g.client.Embed(ctx, texts("4"))
			assert.ErrorIs(t, err, embedrpc.ErrOverloaded)
			assert.ErrorContains(t, err, "RESOURCE_EXHAUSTED")
			assert.ErrorContains(t, err, "embedrpc.WithMaxQueue")
			res := post(g.service, `{"input":"4"}`)
			assert.Equal(t, 429, res.Code)
			assert.Equal(t, "1", res.Header().Get("Retry-After"))

			stream, err := g.client.Stream(ctx)
			require.NoError(t, err)
			defer stream.Close()
			require.NoError(t, stream.Send(texts("4")))
			_, err = stream.Receive()
			assert.ErrorIs(t, err, embedrpc.ErrOverloaded)
			close(g.pass)
			g.expect(accepted, 1, 3)
		})
	}
}

func TestAStreamAnswersInOrderAndOutlivesABadRequest(t *testing.T) {
	service, client := serve(t, embedrpc.Model{Dimensions: 2, Embed: func(ctx context.Context, b *embedrpc.Batch) error {
		time.Sleep(time.Millisecond)
		return count(ctx, b)
	}}, embedrpc.WithMaxQueue(64), embedrpc.WithMaxQueueDelay(0))
	stream, err := client.Stream(t.Context(), rpc.WithReuse())
	require.NoError(t, err)
	const n = 500
	go func() {
		for i := range n {
			text := strconv.Itoa(i)
			if i%50 == 7 {
				text = "long"
			}
			assert.NoError(t, stream.Send(texts(text)))
		}
		assert.NoError(t, stream.CloseSend())
	}()
	for i := range n {
		res, err := stream.Receive()
		if i%50 == 7 {
			require.ErrorAs(t, err, new(*embedrpc.RequestError))
			require.Equal(t, rpc.InvalidArgument, rpc.CodeOf(err))
			continue
		}
		require.NoError(t, err)
		require.Equal(t, counted(i, 1, 2), floats(t, res))
	}
	_, err = stream.Receive()
	assert.Equal(t, io.EOF, err)
	assert.Less(t, service.Stats().Batches, int64(n), "the requests of one stream share batches")
}

func TestAClosedStreamLeavesTheQueue(t *testing.T) {
	g := newGate(t)
	g.start(t.Context(), 1, 0, "0")
	stream, err := g.client.Stream(t.Context())
	require.NoError(t, err)
	for range 100 {
		require.NoError(t, stream.Send(texts("1")))
	}
	g.await(1, 64)
	require.NoError(t, stream.Close())
	close(g.pass)
	g.await(0, 0)
}

// Matrices are shared and reused, so a release that comes early shows as another caller's vector.
func TestManyCallersGetTheirOwnVectors(t *testing.T) {
	const width = 384
	service, client := serve(t, counting(width), embedrpc.WithConcurrency(2), embedrpc.WithMaxQueueDelay(0))
	var callers sync.WaitGroup
	for c := range 16 {
		callers.Go(func() {
			for i := range 30 {
				ctx, cancel := context.WithTimeout(t.Context(), time.Duration(1+min(i%5, 1)*60_000)*time.Millisecond)
				from, n := 1000*c+i, 1+(c*7+i*13)%40
				res, err := client.Embed(ctx, texts(numbers(from, n)...))
				if cancel(); i%5 != 0 || err == nil {
					_ = assert.NoError(t, err) && assert.True(t, slices.Equal(counted(from, n, width), floats(t, res)))
				}
			}
		})
	}
	callers.Wait()
	require.Eventually(t, func() bool { s := service.Stats(); return s.Queued+s.Running == 0 }, 20*time.Second, time.Millisecond)
}

func TestNoAllocationForEachVector(t *testing.T) {
	_, client := serve(t, counting(64), embedrpc.WithMaxBatch(1024))
	memory := arena.New()
	for _, dtype := range []tensor.DType{tensor.F32, tensor.BF16} {
		req := embedrpc.Request{Texts: numbers(0, 1024), DType: dtype, Normalize: true}
		allocations := testing.AllocsPerRun(20, func() { // of client and server together
			memory.Reset()
			_, err := client.Embed(t.Context(), req, rpc.WithArena(memory))
			require.NoError(t, err)
		})
		assert.Less(t, allocations, 64.0, fmt.Sprint(dtype))
	}
	assert.GreaterOrEqual(t, memory.Size(), 1024*64*4)
}
