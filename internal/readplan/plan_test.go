package readplan_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/readplan"
	"github.com/tensorbop/tensorbop/tensor"
)

// An object is a source in memory that counts its requests.
type object struct {
	data  []byte
	delay time.Duration
	wrap  func(offset int64, body io.Reader) io.Reader

	mu                      sync.Mutex
	requests, open, maxOpen int
	bytes                   int64
}

func newObject(size int) *object {
	o := &object{data: make([]byte, size)}
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(o.data)
	return o
}

func (o *object) OpenRange(ctx context.Context, offset, size int64) (io.ReadCloser, error) {
	o.mu.Lock()
	o.requests, o.bytes, o.open = o.requests+1, o.bytes+size, o.open+1
	o.maxOpen = max(o.maxOpen, o.open)
	o.mu.Unlock()
	time.Sleep(o.delay)
	var body io.Reader = bytes.NewReader(o.data[offset : offset+size])
	if o.wrap != nil {
		body = o.wrap(offset, body)
	}
	return struct {
		io.Reader
		io.Closer
	}{body, o}, nil
}

func (o *object) Close() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.open--
	return nil
}

// slice returns a slice of the F32 matrix at an offset.
func (o *object) slice(t *testing.T, offset int64, shape tensor.Shape, dim int, start, stop int64, to tensor.DType) readplan.Item {
	runs, err := tensor.SliceRuns(tensor.F32, shape, dim, start, stop)
	require.NoError(t, err)
	return readplan.Item{Place: readplan.Place{Source: o, Offset: offset}, Runs: runs, From: tensor.F32, To: to}
}

func (o *object) whole(t *testing.T, offset, size int64) readplan.Item {
	return o.slice(t, offset, tensor.Shape{size / 4}, 0, 0, size/4, tensor.F32)
}

func expected(t *testing.T, it readplan.Item) []byte {
	stored, out := make([]byte, it.Runs.Size()), make([]byte, it.Size())
	it.Runs.Copy(stored, it.Source.(*object).data[it.Offset:], 0)
	require.NoError(t, tensor.Convert(out, it.To, stored, it.From))
	return out
}

// cut returns the items' results as spans of a size.
func cut(items []readplan.Item, size int64) (spans []readplan.Span) {
	for i := range items {
		for at := int64(0); at < items[i].Size(); at += size {
			spans = append(spans, readplan.Span{Item: i, Offset: at, Size: min(size, items[i].Size()-at)})
		}
	}
	return spans
}

func sequence(spans []readplan.Span) readplan.Sequence {
	s := readplan.Sequence{At: func(n int64) readplan.Span { return spans[n] }, End: int64(len(spans))}
	for _, span := range spans {
		s.Bytes += span.Size
	}
	return s
}

// ways are the ways to read a plan into out.
var ways = map[string]func(ctx context.Context, p *readplan.Plan, spans []readplan.Span, out [][]byte) error{
	"direct": func(ctx context.Context, p *readplan.Plan, spans []readplan.Span, out [][]byte) error {
		return p.Run(ctx, spans, readplan.Sink{
			Memory: func(s readplan.Span) []byte { return out[s.Item][s.Offset:][:s.Size] },
			Keep:   func(readplan.Span, []byte) error { return nil },
		})
	},
	"eager": func(ctx context.Context, p *readplan.Plan, spans []readplan.Span, out [][]byte) error {
		return p.Run(ctx, spans, readplan.Sink{Eager: true, Keep: func(s readplan.Span, data []byte) error {
			copy(out[s.Item][s.Offset:][:s.Size], data)
			return nil
		}})
	},
	"ordered": func(ctx context.Context, p *readplan.Plan, spans []readplan.Span, out [][]byte) error {
		r := p.Read(ctx, sequence(spans))
		defer r.Close()
		for _, s := range spans {
			data, err := r.Next()
			if err != nil {
				return err
			}
			copy(out[s.Item][s.Offset:][:s.Size], data)
		}
		if _, err := r.Next(); !errors.Is(err, io.EOF) {
			return errors.New("no end")
		}
		return nil
	},
}

func room(items []readplan.Item) (out [][]byte) {
	for i := range items {
		out = append(out, make([]byte, items[i].Size()))
	}
	return out
}

func requireRead(t *testing.T, way string, p *readplan.Plan, spanSize int64) {
	t.Helper()
	out := room(p.Items)
	require.NoError(t, ways[way](t.Context(), p, cut(p.Items, spanSize), out))
	for i, it := range p.Items {
		require.True(t, bytes.Equal(expected(t, it), out[i]), "%s: item %d: %+v", way, i, it.Runs)
	}
}

func TestRandomPlansGiveTheSlicesConverted(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	objects := []*object{newObject(8 << 20), newObject(8<<20 + 1)}
	objects[1].wrap = func(_ int64, body io.Reader) io.Reader { return iotest.DataErrReader(iotest.HalfReader(body)) }
	for range 25 {
		p := &readplan.Plan{Limits: &readplan.Limits{Concurrency: 1 + rng.IntN(8), ReadAhead: 1 << rng.IntN(24), Overread: 1 + rng.IntN(20)}}
		offsets := []int64{3, 0}
		for range 1 + rng.IntN(7) {
			i, dim := rng.IntN(2), rng.IntN(2)
			shape := tensor.Shape{1 + rng.Int64N(1<<rng.IntN(10)), 1 + rng.Int64N(1<<rng.IntN(10))}
			start, stop := int64(0), shape[dim]
			if rng.IntN(3) > 0 {
				start = rng.Int64N(stop)
				stop -= rng.Int64N(stop - start + 1)
			}
			to := []tensor.DType{tensor.F32, tensor.F32, tensor.BF16, tensor.F64}[rng.IntN(4)]
			p.Items = append(p.Items, objects[i].slice(t, offsets[i], shape, dim, start, stop, to))
			offsets[i] += 4*shape[0]*shape[1] + rng.Int64N(100)
		}
		if rng.IntN(3) == 0 {
			rng.Shuffle(len(p.Items), func(i, j int) { p.Items[i], p.Items[j] = p.Items[j], p.Items[i] })
		}
		for way := range ways {
			requireRead(t, way, p, 1000<<rng.IntN(12))
		}
	}
	require.Zero(t, objects[0].open+objects[1].open)
}

func TestNeighboursMergeAndLongSpansSplit(t *testing.T) {
	for way := range ways {
		synctest.Test(t, func(t *testing.T) {
			o := newObject(32 << 20)
			o.delay = time.Second
			p := &readplan.Plan{Limits: readplan.NewLimits()}
			for i := range int64(200) {
				p.Items = append(p.Items, o.whole(t, i*1024, 1000))
			}
			requireRead(t, way, p, 1<<20)
			assert.Equal(t, 1, o.requests, way)

			p.Items, o.requests, o.bytes = []readplan.Item{o.whole(t, 0, 32<<20)}, 0, 0
			requireRead(t, way, p, 1<<20)
			assert.Equal(t, []int{32, 32, 32 << 20}, []int{o.requests, o.maxOpen, int(o.bytes)}, way)
		})
	}
}

func TestLongRangesEndWhereAnUploadsPartsDo(t *testing.T) {
	for way := range ways {
		o, starts := newObject(31<<20), make(chan int64, 16)
		o.wrap = func(offset int64, body io.Reader) io.Reader {
			starts <- offset
			return body
		}
		p := &readplan.Plan{Limits: readplan.NewLimits(), Items: []readplan.Item{o.whole(t, 1000, 30<<20)}}
		p.Limits.Concurrency = 4
		requireRead(t, way, p, 1<<20)
		require.Len(t, starts, 4, way)
		assert.ElementsMatch(t, []int64{1000, 8 << 20, 16 << 20, 24 << 20}, []int64{<-starts, <-starts, <-starts, <-starts}, way)
	}
}

func TestARankReadsOnlyItsRows(t *testing.T) {
	for way := range ways {
		for _, ranks := range []int64{4, 8} {
			o, p := newObject(100*64*64*4), &readplan.Plan{Limits: readplan.NewLimits()}
			for i := range int64(100) {
				p.Items = append(p.Items, o.slice(t, i*64*64*4, tensor.Shape{64, 64}, 0, 64/ranks, 2*64/ranks, tensor.F32))
			}
			requireRead(t, way, p, 1<<20)
			assert.Equal(t, int64(len(o.data))/ranks, o.bytes, way)
		}
	}
}

func TestColumnsReadAtMostTheStatedMultiple(t *testing.T) {
	for way := range ways {
		for _, columns := range []int64{1, 7, 63, 64, 128, 1023} {
			o := newObject(100 * 1024 * 4)
			it := o.slice(t, 0, tensor.Shape{100, 1024}, 1, 1, 1+columns, tensor.F32)
			requireRead(t, way, &readplan.Plan{Items: []readplan.Item{it}, Limits: readplan.NewLimits()}, 1<<20)
			assert.LessOrEqual(t, o.bytes, readplan.DefaultOverread*it.Size(), "%s, %d columns", way, columns)
			assert.Equal(t, columns >= 64, o.requests <= 2, "%s, %d columns: %d requests", way, columns, o.requests)
		}
	}
}

func TestReadersShareTheReadAhead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit, shard = 4 << 20, 256 << 10
		o := newObject(16 << 20)
		p := &readplan.Plan{Items: []readplan.Item{o.whole(t, 0, 16<<20)}, Limits: &readplan.Limits{Concurrency: 32, ReadAhead: limit}}
		spans := cut(p.Items, shard)
		idle := p.Read(t.Context(), sequence(spans))
		synctest.Wait()
		require.EqualValues(t, limit, o.bytes)

		other := p.Read(t.Context(), sequence(spans))
		defer other.Close()
		for _, s := range spans[:20] { // it gets on although the first holds everything
			synctest.Wait()
			require.Equal(t, limit+s.Offset+shard, o.bytes)
			data, err := other.Next()
			require.NoError(t, err)
			require.True(t, bytes.Equal(o.data[s.Offset:][:shard], data))
		}
		idle.Close()
		_, err := other.Next()
		require.NoError(t, err)
		synctest.Wait()
		require.EqualValues(t, limit+21*shard+limit, o.bytes)
	})
}

func TestAFailureEndsEveryRequest(t *testing.T) {
	gone := errors.New("the bucket is gone")
	for way, read := range ways {
		for want, tail := range map[error]io.Reader{gone: iotest.ErrReader(gone), io.ErrUnexpectedEOF: bytes.NewReader(nil)} {
			o := newObject(4 << 20)
			o.wrap = func(offset int64, body io.Reader) io.Reader {
				if offset > 2<<20 {
					return io.MultiReader(io.LimitReader(body, 1000), tail)
				}
				return body
			}
			p := &readplan.Plan{Items: []readplan.Item{o.whole(t, 0, 4<<20)}, Limits: &readplan.Limits{Concurrency: 1, ReadAhead: 1}}
			p.Items = append(p.Items, o.whole(t, 3<<20, 1<<20))
			assert.ErrorIs(t, read(t.Context(), p, cut(p.Items, 1<<20), room(p.Items)), want, way)
			assert.Zero(t, o.open, way)
		}
	}
}

func TestAnEagerSinkGetsWhatHasArrived(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newObject(100_000)
		rest, sender := io.Pipe()
		o.wrap = func(_ int64, body io.Reader) io.Reader { return io.MultiReader(io.LimitReader(body, 5000), rest) }
		p := &readplan.Plan{Items: []readplan.Item{o.whole(t, 0, 100_000)}, Limits: readplan.NewLimits()}
		var kept atomic.Int64
		go func() {
			_ = p.Run(t.Context(), cut(p.Items, 1<<20), readplan.Sink{Eager: true, Keep: func(s readplan.Span, _ []byte) error {
				kept.Add(s.Size)
				return nil
			}})
		}()
		synctest.Wait()
		assert.EqualValues(t, 5000, kept.Load())
		sender.Close()
	})
}
