package tensorrpc

import (
	"runtime"
	"strings"
	"sync"
	"time"
)

// One connection is received by one core, which is what limits a large pull on a fast
// network. So a server with a core to spare may split a pull: the first call sends only
// the first part, and the client fetches the other parts at the same time, each on a
// connection of its own.

// partWait is how long a further call may take to bring its first shard.
var partWait = 2 * time.Second

// partsOf returns the number of parts into which a pull of this many bytes is split.
// Four parts gain even on two cores, since a core whose part ends early finds more work.
func partsOf(bytes int64) int64 {
	if bytes < 4*largePull {
		return 2
	}
	return 4
}

// A part is a further call of a split pull, and the shards that it fetches.
type part struct {
	*reader
	share
	first *[]byte // the first of those shards
}

// canSplit reports whether a further call would have a connection and a core of its own.
func (c *Client) canSplit() bool {
	scheme, _, _ := strings.Cut(c.servers[0].conn.URL(), ":")
	return len(c.servers) == 1 && runtime.GOMAXPROCS(0) > 1 && (scheme == "tcp" || scheme == "tls" || scheme == "unix")
}

// openParts starts the further calls, and reads the first shard of each. From then on
// all calls hold the catalogue, so neither a reload nor a graceful stop comes between
// them. If it reports false, the pull must be closed and begin again without a split.
func (p *pull) openParts() bool {
	giveUp := time.AfterFunc(partWait, p.cancel)
	var wg sync.WaitGroup
	count, start := partsOf(p.layout.Bytes), p.split
	for i := int64(2); i <= count; i++ {
		end := p.layout.Count
		if i < count {
			end = p.layout.FirstFrom(p.layout.Bytes / count * i)
		}
		if end <= start {
			continue
		}
		span := p.layout.At(start)
		part := part{p.newReader(p.readers[0].server), share{start, end}, getBuffer(span.Size)}
		p.parts, start = append(p.parts, part), end
		wg.Go(func() {
			if part.read(part.start, part.end, span, (*part.first)[:span.Size]) != nil {
				p.cancel()
			}
		})
	}
	wg.Wait()
	return giveUp.Stop() && p.ctx.Err() == nil
}

// readParts reads all parts of a split pull into sink. Each resumes on its own, and the
// first to fail for good ends the others.
func (p *pull) readParts(sink sink) (err error) {
	var failure sync.Once
	fail := func(cause error) {
		if cause != nil {
			failure.Do(func() { err = cause })
			p.cancel()
		}
	}
	read := func(r *reader, shards share) {
		s := p.newSpread(sink, 1, shards)
		s.work(r)
		fail(s.err)
	}
	var wg sync.WaitGroup
	for _, part := range p.parts {
		wg.Go(func() {
			if err := p.keepFirst(part, sink); err != nil {
				fail(err)
				return
			}
			read(part.reader, share{part.start + 1, part.end})
		})
	}
	read(p.readers[0], share{0, p.split})
	wg.Wait()
	return err
}

// keepFirst gives sink the shard that openParts has read.
func (p *pull) keepFirst(part part, sink sink) error {
	span := p.layout.At(part.start)
	dst, err := sink.place(span, func() []byte { return *part.first })
	if err != nil {
		return err
	}
	copy(dst, *part.first)
	if err := sink.keep(span, dst); err != nil {
		return err
	}
	p.advance(span.Size)
	return nil
}
