package tensorrpc

import (
	"runtime"
	"strings"
	"sync"
	"time"
)

// One connection is received by one core, which is what limits a large pull on a fast
// network. So a server with a core to spare may split a pull: the first call ends
// halfway, and the client fetches the other half at the same time, on a second
// connection.

// secondHalfWait is how long the second call may take to bring its first shard.
var secondHalfWait = 2 * time.Second

// A secondHalf is the second call of a split pull.
type secondHalf struct {
	*reader
	first *[]byte // its first shard
}

// canSplit reports whether a second call would have a connection and a core of its own.
func (c *Client) canSplit() bool {
	scheme, _, _ := strings.Cut(c.servers[0].conn.URL(), ":")
	return len(c.servers) == 1 && runtime.GOMAXPROCS(0) > 1 && (scheme == "tcp" || scheme == "tls" || scheme == "unix")
}

// openSecondHalf starts the second call and reads its first shard. From then on both
// calls hold the catalogue, so neither a reload nor a graceful stop comes between them.
// If it reports false, the pull is spoilt and must begin again without a split.
func (p *pull) openSecondHalf() bool {
	span := p.layout.At(p.split)
	p.second = &secondHalf{p.newReader(p.readers[0].server), getBuffer(span.Size)}
	giveUp := time.AfterFunc(secondHalfWait, p.cancel)
	err := p.second.read(p.split, p.layout.Count, span, (*p.second.first)[:span.Size])
	return giveUp.Stop() && err == nil
}

// readHalves reads both halves of a split pull into sink. Each resumes on its own, and
// the first to fail for good ends the other.
func (p *pull) readHalves(sink sink) (err error) {
	span := p.layout.At(p.split)
	dst, err := sink.place(span, func() []byte { return *p.second.first })
	if err != nil {
		return err
	}
	copy(dst, *p.second.first)
	if err := sink.keep(span, dst); err != nil {
		return err
	}
	p.advance(span.Size)

	var failure sync.Once
	read := func(r *reader, half share) {
		s := p.newSpread(sink, half, 1)
		if s.work(r); s.err != nil {
			failure.Do(func() { err = s.err })
			p.cancel()
		}
	}
	var wg sync.WaitGroup
	wg.Go(func() { read(p.second.reader, share{p.split + 1, p.layout.Count}) })
	read(p.readers[0], share{0, p.split})
	wg.Wait()
	return err
}
