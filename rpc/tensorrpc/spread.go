package tensorrpc

import (
	"errors"
	"slices"
	"sync"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
)

// A sink takes the shards of a pull in any order, from several goroutines.
type sink interface {
	// place returns where to read a shard. scratch returns memory of the caller's,
	// for a sink that has none.
	place(span shard.Span, scratch func() []byte) ([]byte, error)
	// keep takes a shard that has been read and checked.
	keep(span shard.Span, data []byte) error
}

// maxShare bounds the bytes that one replica takes at a time, and so the harm that
// a slow one does.
const maxShare = 256 << 20

// A share is the shards from start up to end, followed by the server's check that its
// files are unchanged. It is empty if only that check is missing.
type share struct{ start, end int64 }

// A spread hands a pull's shards to its replicas, and hands on the shards of a replica that fails.
type spread struct {
	*pull
	sink sink

	lock    sync.Mutex
	changed sync.Cond
	pending []share
	busy    int // shares that are being read
	alive   int // replicas
	err     error
	errs    []error // of the replicas that were given up
}

// spread reads every shard into sink.
func (p *pull) spread(sink sink) error {
	if len(p.parts) > 0 {
		return p.readParts(sink)
	}
	return p.spreadShares(sink, []share{{0, p.layout.Count}})
}

// spreadShares reads some shards into sink. Any call that is open must be at the first.
func (p *pull) spreadShares(sink sink, shares []share) error {
	s := p.newSpread(sink, len(p.readers), shares...)
	var wg sync.WaitGroup
	for _, r := range p.readers[1:] {
		wg.Go(func() { s.work(r) })
	}
	s.work(p.readers[0])
	wg.Wait()
	return s.err
}

func (p *pull) newSpread(sink sink, readers int, shares ...share) *spread {
	s := &spread{pull: p, sink: sink, pending: shares, alive: readers}
	s.changed.L = &s.lock
	return s
}

func (s *spread) work(r *reader) {
	var buffer *[]byte
	defer func() { putBuffer(buffer) }()
	scratch := func() []byte {
		if buffer == nil {
			buffer = getBuffer(s.layout.Largest)
		}
		return *buffer
	}
	for {
		var err error
		if s.replicated && !r.firstFailure.IsZero() {
			err = r.finish(0) // a replica that has failed gets no share until it has answered again
		}
		if err == nil {
			part, ok := s.take()
			if !ok {
				return
			}
			err = s.read(r, &part, scratch)
			if s.endShare(part, err); err == nil {
				continue
			}
		}
		if _, own := errors.AsType[localError](err); own {
			s.stop(r.nameInError(err))
			return
		}
		if !s.shouldRetry(r, err, s.hasOtherReplicas()) {
			s.dropReplica(s.finalError(r, err))
			return
		}
		if err := r.backOff(s.ctx); err != nil {
			s.dropReplica(err)
			return
		}
	}
}

// read reads part, and leaves in it what is still to be done.
func (s *spread) read(r *reader, part *share, scratch func() []byte) error {
	defer r.closeCall()
	for ; part.start < part.end; part.start++ {
		span := s.layout.At(part.start)
		dst, err := s.sink.place(span, scratch)
		if err != nil {
			return localError{err}
		}
		if err := r.read(part.start, part.end, span, dst); err != nil {
			return err
		}
		if err := s.sink.keep(span, dst); err != nil {
			return localError{err}
		}
		s.advance(span.Size)
	}
	return r.finish(part.end)
}

// take waits for a share, and reports false once the pull is over. Shares shrink
// towards the end, so that the replicas finish together.
func (s *spread) take() (share, bool) {
	s.lock.Lock()
	defer s.lock.Unlock()
	for len(s.pending) == 0 && s.busy > 0 && s.err == nil {
		s.changed.Wait()
	}
	if len(s.pending) == 0 || s.err != nil {
		return share{}, false
	}
	s.busy++
	part := s.pending[0]
	size := max(min((part.end-part.start)/int64(2*s.alive), maxShare/int64(s.shardSize)), 4)
	if s.alive == 1 || part.start+size >= part.end {
		s.pending = s.pending[1:]
		return part, true
	}
	s.pending[0].start += size
	return share{part.start, part.start + size}, true
}

// endShare ends the work on a share.
func (s *spread) endShare(rest share, err error) {
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.busy--; err != nil {
		s.pending = slices.Insert(s.pending, 0, rest)
	}
	if s.complete() && s.replicated {
		s.cancel() // which wakes the replicas that wait to try again
	}
	s.changed.Broadcast()
}

// hasOtherReplicas reports whether more than one replica is left.
func (s *spread) hasOtherReplicas() bool {
	s.lock.Lock()
	defer s.lock.Unlock()
	return s.alive > 1
}

func (s *spread) complete() bool { return s.busy == 0 && len(s.pending) == 0 }

// dropReplica gives a replica up. If it was the last, the pull fails.
func (s *spread) dropReplica(err error) {
	s.lock.Lock()
	defer s.lock.Unlock()
	s.errs = append(s.errs, err)
	if s.alive--; s.alive == 0 && !s.complete() && s.err == nil {
		s.err = errors.Join(s.errs...)
	}
}

// stop fails the pull at once.
func (s *spread) stop(err error) {
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.err == nil && !s.complete() {
		s.err = err
	}
	s.cancel()
	s.changed.Broadcast()
}
