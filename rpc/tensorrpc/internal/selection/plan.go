package selection

import (
	"context"
	"io"
	"slices"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/internal/readplan"
	"github.com/tensorbop/tensorbop/internal/retype"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
)

// Remote reports whether any of items is in a file that does not lend its bytes, and so
// is best read by a [Plan].
func Remote(items []Item) bool {
	return slices.ContainsFunc(items, func(it Item) bool { return it.Entry.Table != nil && !it.Entry.Lent })
}

// A Plan reads items in many ranges at once.
type Plan struct {
	readplan.Plan
	items []Item
	seen  []atomic.Uint32 // by item, if conversions are watched
}

// What a Plan has seen of an item's values.
const (
	sawOverflow = 1 << iota
	sawNonzeroBefore
	sawNonzeroAfter
)

// NewPlan returns a plan of items. With watch it notes what conversion does to them.
func NewPlan(items []Item, watch bool) *Plan {
	p := &Plan{items: items}
	p.Items = make([]readplan.Item, len(items))
	for i := range items {
		it, e := &items[i], items[i].Entry
		p.Items[i] = readplan.Item{Place: readplan.Place{Source: entryRanges{e}}, Runs: it.Runs, From: e.DType, To: it.DType}
		if e.Table != nil && !e.Lent {
			p.Items[i].Place, p.Limits = storeseam.Of(e.Table).Place()
		}
	}
	if p.Limits == nil {
		p.Limits = readplan.NewLimits()
	}
	if watch {
		p.seen, p.Watch = make([]atomic.Uint32, len(items)), p.watch
	}
	return p
}

// entryRanges makes a tensor a source of its own.
type entryRanges struct{ *catalog.Entry }

func (e entryRanges) OpenRange(ctx context.Context, offset, size int64) (io.ReadCloser, error) {
	return source.Section(ctx, e.Read, offset, size), nil
}

func (p *Plan) watch(item int, stored, converted []byte) {
	it, seen := &p.Items[item], p.seen[item].Load()
	if seen&sawNonzeroAfter == 0 && !retype.AllZero(converted, it.To) {
		seen |= sawNonzeroAfter | sawNonzeroBefore
	}
	if seen&sawNonzeroBefore == 0 && !retype.AllZero(stored, it.From) {
		seen |= sawNonzeroBefore
	}
	if seen&sawOverflow == 0 && retype.FindOverflow(converted, it.To, stored, it.From) != nil {
		seen |= sawOverflow
	}
	p.seen[item].Or(seen)
}

// Flags returns what the conversion has done to an item that has been read to its end.
// whole tells that this plan has read all of it. If not, and what it read became zeros,
// the rest is read to see whether that did too.
func (p *Plan) Flags(item int, whole bool) (flags Flags, err error) {
	if p.seen == nil {
		return 0, nil
	}
	it, seen := &p.items[item], p.seen[item].Load()
	if flags = p.overflowed(item); it.unscaled {
		flags |= Unscaled
	}
	switch {
	case !it.Converted() || seen&sawNonzeroAfter != 0:
	case !whole:
		final, err := it.FinalFlags(nil, it.Size())
		return flags | final, err
	case seen&sawNonzeroBefore != 0:
		flags |= Flushed
	}
	return flags, nil
}

func (p *Plan) overflowed(item int) Flags {
	if p.seen != nil && p.seen[item].Load()&sawOverflow != 0 {
		return Overflowed
	}
	return 0
}

// Shards reads a run of shards in order, and ahead of its caller.
type Shards struct {
	plan   *Plan
	reader *readplan.Reader
	first  shard.Span
}

// Shards starts to read the shards from first up to end, of which there is one at least.
// memory is as for [readplan.Sequence]. Close the result.
func (p *Plan) Shards(ctx context.Context, layout *shard.Layout, first, end int64, memory func(n int64) []byte) *Shards {
	return &Shards{p, p.Read(ctx, readplan.Sequence{
		First: first, End: end, Bytes: layout.Bytes / layout.Count * (end - first), Memory: memory,
		At: func(n int64) readplan.Span {
			span := layout.At(n)
			return readplan.Span{Item: span.Tensor, Offset: span.Offset, Size: int64(span.Size)}
		},
	}), layout.At(first)}
}

// Next returns the next shard, whose place is span, as [readplan.Reader.Next] does.
func (s *Shards) Next(span shard.Span) (data []byte, flags Flags, err error) {
	if data, err = s.reader.Next(); err != nil {
		return nil, 0, err
	}
	if span.Offset+int64(span.Size) < s.plan.Items[span.Tensor].Size() {
		return data, s.plan.overflowed(span.Tensor), nil
	}
	flags, err = s.plan.Flags(span.Tensor, span.Tensor != s.first.Tensor || s.first.Offset == 0)
	return data, flags, err
}

// Close ends the reads, and returns once nothing is being written any more.
func (s *Shards) Close() { s.reader.Close() }
