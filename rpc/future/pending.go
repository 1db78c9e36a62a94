package future

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
)

// reserve counts a job against the limits, if it is within them.
func (s *service) reserve(j *job) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	owned, all := s.owners[j.owner].plus(1, j.size), s.pending.plus(1, j.size)
	if err := owned.within(s.ownerPending, "one caller"); err != nil {
		return err
	}
	if err := all.within(s.maxPending, "all callers"); err != nil {
		return err
	}
	s.owners[j.owner], s.pending = owned, all
	return nil
}

func (s *service) unreserve(j *job) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending = s.pending.plus(-1, -j.size)
	if s.owners[j.owner] = s.owners[j.owner].plus(-1, -j.size); s.owners[j.owner].count == 0 {
		delete(s.owners, j.owner)
	}
}

func (u usage) plus(count, bytes int64) usage { return usage{u.count + count, u.bytes + bytes} }

func (u usage) within(limit usage, whom string) error {
	switch {
	case limit.count > 0 && u.count > limit.count:
		return rpc.Errorf(rpc.ResourceExhausted,
			"the server is running its limit of %d futures for %s (raise it with future.WithMaxPending)", limit.count, whom)
	case limit.bytes > 0 && u.bytes > limit.bytes:
		return rpc.Errorf(rpc.ResourceExhausted,
			"the requests of pending futures would pass the limit of %d bytes for %s (raise it with future.WithMaxPendingSize)", limit.bytes, whom)
	}
	return nil
}

// track renews the job's lease until untrack.
func (s *service) track(j *job) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.jobs[j.id] = j; len(s.jobs) == 1 {
		var ctx context.Context
		ctx, s.stopRenewing = context.WithCancel(context.Background())
		go s.keepRenewing(ctx)
	}
}

func (s *service) untrack(j *job) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.jobs, j.id); len(s.jobs) == 0 {
		s.stopRenewing()
	}
}

func (s *service) keepRenewing(ctx context.Context) {
	ticker := time.NewTicker(s.poll())
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if err := s.renew(ctx); err != nil && ctx.Err() == nil {
			seam.Of(s.server).Warn("future leases were not renewed", "error", err)
		}
	}
}

// renew also stops the jobs whose futures have ended elsewhere, unnoticed.
func (s *service) renew(ctx context.Context) error {
	ctx, stop := s.withStoreTimeout(ctx)
	defer stop()
	s.mu.Lock()
	ids := slices.Collect(maps.Keys(s.jobs))
	s.mu.Unlock()
	ended, err := s.store.Renew(ctx, ids)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ended {
		if j := s.jobs[id]; j != nil {
			j.cancel(errCancelled)
		}
	}
	return err
}

// running returns a channel that closes at the end of one of the owner's wanted
// futures that run here, or nil if none does.
func (s *service) running(owner string, wanted func(wire.UUID) bool) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, j := range s.jobs {
		if j.owner == owner && wanted(id) {
			return j.ended
		}
	}
	return nil
}
