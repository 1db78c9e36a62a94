// Package readplan reads parts of tensors from sources that are slow to answer but take
// many requests at once, as a bucket does.
//
// A [Plan] lists the spans that are wanted. Neighbouring spans merge into one request,
// long ones split, and many requests are in flight. Each reply is scattered to where its
// bytes belong, and converted on the way. [Run] delivers in any order, and a [Reader] in
// the plan's.
package readplan

import (
	"context"
	"io"

	"github.com/tensorbop/tensorbop/tensor"
)

// An Opener reads a range with one request. Equal openers read the same file, so its
// dynamic type must be comparable.
type Opener interface {
	// OpenRange returns the size bytes at an offset. Read gives what has arrived.
	OpenRange(ctx context.Context, offset, size int64) (io.ReadCloser, error)
}

// A Place is where a tensor's bytes start.
type Place struct {
	Source Opener
	Offset int64
	// Block is the size of the blocks that Source fetches whole in any case, or 0.
	Block int64
}

// An Item is a slice of a tensor, in a dtype. Its result is the runs put end to end,
// and converted.
type Item struct {
	Place
	Runs     tensor.Runs
	From, To tensor.DType
}

// units returns the size of an element before and after conversion, or 1 and 1.
func (it *Item) units() (from, to int64) {
	if it.From == it.To {
		return 1, 1
	}
	_, in := it.From.Block()
	_, out := it.To.Block()
	return int64(in), int64(out)
}

// Size returns the bytes of the result.
func (it *Item) Size() int64 {
	from, to := it.units()
	return it.Runs.Size() / from * to
}

// locate returns where in the source a byte of the unconverted slice lies.
func (it *Item) locate(pos int64) int64 {
	return it.Offset + it.Runs.Offset + pos/it.Runs.Length*it.Runs.Stride + pos%it.Runs.Length
}

// before returns how many bytes of the unconverted slice lie before an offset in the
// source, if the runs went on for ever.
func (it *Item) before(offset int64) int64 {
	offset -= it.Offset + it.Runs.Offset
	return offset/it.Runs.Stride*it.Runs.Length + min(offset%it.Runs.Stride, it.Runs.Length)
}

// A Span is bytes of an item's result. It is not empty, and splits no converted element.
type Span struct {
	Item         int
	Offset, Size int64
}

// A Plan says what to read.
type Plan struct {
	Items  []Item
	Limits *Limits
	// Watch, unless nil, sees each run of values before and after its conversion. It is
	// called from several goroutines.
	Watch func(item int, stored, converted []byte)
}

const (
	// maxRange is the most bytes that a request asks for. Longer ones would save few
	// round trips, and leave connections idle at the end.
	maxRange = 32 << 20
	// maxOrderedRange is that for a [Reader], whose consumer waits for the first range.
	maxOrderedRange = 8 << 20
	// partSize is that of the parts in which most objects were uploaded. A store serves
	// ranges fastest if they end where parts do.
	partSize = 8 << 20
	// minRange is the size below which a load is not split to use more connections.
	minRange = 256 << 10
	// maxGap is the most unwanted bytes in a row that cost less than another request.
	maxGap = 1 << 20
	// padding is the gap that formats leave between tensors, which never parts a request.
	padding = 64
	// gapShare bounds a wider gap between two spans, as a part of the span after it.
	gapShare = 32
	// maxSegments bounds the memory that describes one request.
	maxSegments = 4096
)

// rangeSize returns the size at which total bytes keep every connection busy to the end.
func rangeSize(total int64, connections int, most int64) int64 {
	rounds := (total + int64(connections)*most - 1) / (int64(connections) * most)
	requests := max(rounds*int64(connections), 1)
	size := (total + requests - 1) / requests
	if whole := (size + partSize - 1) / partSize * partSize; whole-size <= whole/4 {
		size = whole
	}
	return min(max(size, minRange), most)
}

// A request is one range of a source, and where its bytes go.
type request struct {
	source     Opener
	start, end int64
	segments   []segment
}

// A segment is the part of a span that one request brings.
type segment struct {
	Span
	number int64 // of the whole span
	whole  Span
}

// A planner cuts numbered spans into requests, in their order.
type planner struct {
	*Plan
	spanAt    func(n int64) Span
	next, end int64
	done      int64 // bytes of the next span that earlier requests bring
	size      int64 // of a request: bounds both what it reads and what that becomes
}

// bridges reports whether one request is to read several of the item's runs, and the
// gaps between them.
func (p *planner) bridges(it *Item) bool {
	gap := it.Runs.Stride - it.Runs.Length
	return gap <= it.Block || gap <= maxGap && (it.Runs.Stride-1)/it.Runs.Length < int64(p.Limits.Overread)
}

// request returns the next request, which has no segments once all is planned.
func (p *planner) request() (r request) {
	var limit, room int64 // where the request must end, and the bytes that its result may still have
	for p.next < p.end && len(r.segments) < maxSegments {
		span := p.spanAt(p.next)
		it := &p.Items[span.Item]
		from, to := it.units()
		pos, size := (span.Offset+p.done)/to*from, (span.Size-p.done)/to*from
		if !p.bridges(it) {
			size = min(size, it.Runs.Length-pos%it.Runs.Length)
		}
		at := it.locate(pos)
		if len(r.segments) == 0 {
			block := max(it.Block, 1) // two requests that split a block would both read it
			r.source, r.start, limit, room = it.Source, at, (at+p.size+block-1)/block*block, p.size+it.Block
			if p.size%partSize == 0 && block <= partSize {
				limit = (at + p.size + padding) / partSize * partSize // an element may straddle the last cut
			}
		} else if at >= limit || !p.joins(&r, span, at, size) {
			break
		}
		elements := min(min(size, it.before(limit)-pos)/from, room/to)
		if elements == 0 && len(r.segments) > 0 {
			break
		}
		elements = max(elements, 1)
		r.segments = append(r.segments, segment{Span{span.Item, span.Offset + p.done, elements * to}, p.next, span})
		r.end, room = it.locate(pos+elements*from-1)+1, room-elements*to
		if p.done += elements * to; p.done == span.Size {
			p.next, p.done = p.next+1, 0
		}
	}
	return r
}

// joins reports whether r is to go on to the size bytes of span that start at an offset.
func (p *planner) joins(r *request, span Span, offset, size int64) bool {
	it, last, gap := &p.Items[span.Item], r.segments[len(r.segments)-1], offset-r.end
	switch {
	case it.Source != r.source || gap < 0:
		return false
	case last.Item == span.Item && last.Offset+last.Size == span.Offset+p.done:
		return gap == 0 || p.bridges(it)
	}
	return gap <= max(padding, it.Block, min(size/gapShare, maxGap))
}
