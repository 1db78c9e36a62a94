package readplan

import (
	"cmp"
	"context"
	"slices"
	"sync"
)

// A Sink takes the bytes of a [Run], in any order and from several goroutines.
type Sink struct {
	// Memory returns where a span belongs. Without it, spans pass through buffers.
	Memory func(Span) []byte
	// Keep is given each piece that has been read. It must not keep data.
	Keep func(s Span, data []byte) error
	// Eager has Keep told of bytes as soon as they arrive, however few.
	Eager bool
}

// Run reads spans into sink, and reorders them. It takes two buffers of 256 KiB at most for
// each request in flight. When it returns, nothing is being written any more.
func (p *Plan) Run(parent context.Context, spans []Span, sink Sink) error {
	total := p.sort(spans)
	plan := planner{
		Plan: p, spanAt: func(n int64) Span { return spans[n] }, end: int64(len(spans)),
		size: rangeSize(total, p.Limits.Concurrency, maxRange),
	}
	ctx, cancel := context.WithCancelCause(parent)
	defer cancel(nil)
	var wg sync.WaitGroup
	running := make(chan struct{}, p.Limits.Concurrency)
	for ctx.Err() == nil {
		r := plan.request()
		if len(r.segments) == 0 {
			break
		}
		running <- struct{}{}
		wg.Go(func() {
			defer func() { <-running }()
			place := func(i int) []byte {
				if sink.Memory == nil {
					return nil
				}
				return sink.Memory(r.segments[i].Span)
			}
			if err := p.fetch(ctx, &r, sink.Eager, place, sink.Keep); err != nil {
				cancel(err)
			}
		})
	}
	wg.Wait()
	return cmp.Or(parent.Err(), context.Cause(ctx))
}

// sort puts spans in the order of their files and offsets, so that neighbours merge. It
// returns about how many bytes they read.
func (p *Plan) sort(spans []Span) (total int64) {
	files := map[Opener]int{}
	ranks := make([]int, len(p.Items))
	for i := range p.Items {
		source := p.Items[i].Source
		if _, seen := files[source]; !seen {
			files[source] = len(files)
		}
		ranks[i] = files[source]
	}
	slices.SortFunc(spans, func(a, b Span) int {
		return cmp.Or(ranks[a.Item]-ranks[b.Item], cmp.Compare(p.Items[a.Item].Offset, p.Items[b.Item].Offset), cmp.Compare(a.Offset, b.Offset))
	})
	for _, s := range spans {
		from, to := p.Items[s.Item].units()
		total += max(s.Size, s.Size/to*from)
	}
	return total
}
