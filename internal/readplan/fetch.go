package readplan

import (
	"bufio"
	"context"
	"errors"
	"io"
	"sync"

	"github.com/tensorbop/tensorbop/tensor"
)

const (
	// bufferSize is how much is converted or handed on at a time: little enough to stay
	// in the CPU's cache.
	bufferSize = 256 << 10
	// directSize is how much is read into its destination between two reports.
	directSize = 1 << 20
	// smallRead is the size below which reads are gathered, so that short runs and small
	// tensors do not cost a system call each.
	smallRead = 32 << 10
)

// A fetcher makes one request at a time, and scatters the reply.
type fetcher struct {
	*Plan
	eager bool // hand on what has arrived rather than wait for a full buffer

	body              *bufio.Reader
	at                int64 // in the source, of the body's next byte
	stored, converted []byte
}

var fetchers = sync.Pool{New: func() any { return &fetcher{body: bufio.NewReaderSize(nil, smallRead)} }}

// fetch reads each segment of r into the memory that place gives for it, or through a
// buffer if that is nil. keep is told of the bytes piece by piece.
func (p *Plan) fetch(ctx context.Context, r *request, eager bool, place func(segment int) []byte, keep func(Span, []byte) error) error {
	body, err := r.source.OpenRange(ctx, r.start, r.end-r.start)
	if err != nil {
		return err
	}
	defer body.Close()
	f := fetchers.Get().(*fetcher)
	defer func() { f.body.Reset(nil); f.Plan = nil; fetchers.Put(f) }()
	f.body.Reset(body)
	f.Plan, f.eager, f.at = p, eager, r.start
	for i, s := range r.segments {
		if err := f.segment(s.Span, place(i), keep); err != nil {
			return err
		}
	}
	return nil
}

func (f *fetcher) segment(s Span, dst []byte, keep func(Span, []byte) error) error {
	it := &f.Items[s.Item]
	from, to := it.units()
	for done := int64(0); done < s.Size; {
		var stored, out []byte
		if dst != nil && it.From == it.To {
			stored = dst[done:min(done+directSize, s.Size)]
		} else {
			stored = grown(&f.stored)[:min((s.Size-done)/to, bufferSize/max(from, to))*from]
		}
		n, err := f.fill(stored, it, (s.Offset+done)/to*from, from)
		if err != nil {
			return err
		}
		if stored, out = stored[:n], stored[:n]; it.From != it.To {
			if dst != nil {
				out = dst[done:][:n/from*to]
			} else {
				out = grown(&f.converted)[:n/from*to]
			}
			if err := tensor.Convert(out, it.To, stored, it.From); err != nil {
				return err
			}
			if f.Watch != nil {
				f.Watch(s.Item, stored, out)
			}
		}
		if err := keep(Span{s.Item, s.Offset + done, int64(len(out))}, out); err != nil {
			return err
		}
		done += int64(len(out))
	}
	return nil
}

func grown(buffer *[]byte) []byte {
	if *buffer == nil {
		*buffer = make([]byte, bufferSize)
	}
	return *buffer
}

// fill reads the item's unconverted slice from pos on, and skips what lies between its
// runs. An eager fetcher may stop early, at a multiple of unit.
func (f *fetcher) fill(dst []byte, it *Item, pos, unit int64) (n int64, err error) {
	for end := int64(len(dst)); n < end; {
		if gap := it.locate(pos+n) - f.at; gap > 0 {
			if _, err := f.body.Discard(int(gap)); err != nil {
				return 0, cutShort(err)
			}
			f.at += gap
		}
		inRun := it.Runs.Length - (pos+n)%it.Runs.Length
		got, err := f.body.Read(dst[n:min(end, n+inRun)])
		if n, f.at = n+int64(got), f.at+int64(got); err != nil && n < end {
			return 0, cutShort(err)
		}
		if f.eager && n > 0 && f.body.Buffered() == 0 {
			end = (n + unit - 1) / unit * unit
		}
	}
	return n, nil
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return errors.Join(io.ErrUnexpectedEOF, errors.New("the source gave fewer bytes than were asked for"))
	}
	return err
}
