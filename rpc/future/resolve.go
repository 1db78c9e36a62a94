package future

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// rememberPolls is for how many polls a stream of all futures remembers one that
// has left the store, in case a notification of it is still on its way.
const rememberPolls = 10

// A resolver is one resolve stream. It subscribes before it first asks the
// store, so that no completion falls between the two.
type resolver struct {
	*service
	owner  string
	stream *rpc.ServerStream[rpc.Raw]
	inbox  inbox
	polls  int

	named map[wire.UUID]bool // the request's ids, or nil for all; never changed
	left  []wire.UUID        // the ids that were undelivered at the last poll, in order
	seen  map[wire.UUID]bool // the ids that the store had at the last poll
	sent  map[wire.UUID]int  // each delivered id, with the last poll at which the store had it

	storeErr error // why the last poll could not read the store
}

func (s *service) resolve(ctx context.Context, req *rpcmsg.FutureResolveRequest, stream *rpc.ServerStream[rpc.Raw]) error {
	owner, err := s.owner(ctx)
	if err != nil {
		return err
	}
	if s.maxIDs > 0 && len(req.IDs) > s.maxIDs {
		return rpc.Errorf(rpc.ResourceExhausted,
			"the request has %d ids, over the server's limit of %d (raise it with future.WithMaxResolveIDs)", len(req.IDs), s.maxIDs)
	}
	r := &resolver{service: s, owner: owner, stream: stream, sent: map[wire.UUID]int{}}
	if len(req.IDs) > 0 {
		r.named, r.seen = make(map[wire.UUID]bool, len(req.IDs)), map[wire.UUID]bool{}
	}
	for _, id := range req.IDs {
		if !r.named[id] {
			r.named[id], r.left = true, append(r.left, id)
		}
	}
	r.inbox.wake = make(chan struct{}, 1)
	defer s.router.listen(owner, slices.Clone(r.left), r.inbox.put)()
	if err := r.check(ctx); err != nil {
		return err
	}
	if r.storeErr != nil { // nothing is known yet, not even whose the futures are
		return cmp.Or(context.Cause(ctx), storeFailed(r.storeErr))
	}
	return r.follow(ctx)
}

func (r *resolver) wants(id wire.UUID) bool { return r.named == nil || r.named[id] }

func (r *resolver) done() bool { return r.named != nil && len(r.sent) == len(r.named) }

// follow delivers results as they come. It waits up to a lease for a failing
// store. As the server stops, it stays for the futures that run here.
func (r *resolver) follow(ctx context.Context) (err error) {
	ticker := time.NewTicker(r.poll())
	defer ticker.Stop()
	stopping, lastRead := r.server.Stopping(), time.Now()
	for err == nil && !r.done() {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-r.inbox.wake:
			err = r.drain(ctx)
		case <-ticker.C:
			if err = r.check(ctx); r.storeErr == nil {
				lastRead = time.Now()
			} else if err == nil && time.Since(lastRead) > r.lease {
				err = storeFailed(r.storeErr)
			}
		case <-stopping:
			if stopping = r.running(r.owner, r.wants); stopping != nil {
				continue
			}
			if err = r.check(ctx); err == nil && !r.done() {
				err = errStopping
			}
		}
	}
	return err
}

// drain delivers what notifications have brought.
func (r *resolver) drain(ctx context.Context) error {
	queue, lost := r.inbox.take()
	for _, c := range queue {
		if err := r.deliver(ctx, c.ID, c.Result); err != nil {
			return err
		}
	}
	if lost && !r.done() {
		return rpc.Errorf(rpc.ResourceExhausted, "the stream was read too slowly, and has missed a result that was discarded")
	}
	return nil
}

// check delivers what the store has, notified or not.
func (r *resolver) check(ctx context.Context) error {
	r.storeErr = nil
	if r.polls++; r.polls > 1 { // the first must see whose the futures are before it sends
		if err := r.drain(ctx); err != nil {
			return err
		}
	}
	if r.named == nil {
		return r.checkAll(ctx)
	}
	return r.checkNamed(ctx)
}

func (r *resolver) checkAll(ctx context.Context) error {
	read, stop := r.withStoreTimeout(ctx)
	defer stop()
	ids, err := r.store.List(read, r.owner)
	if err != nil {
		r.storeErr = err
		return nil
	}
	for _, id := range ids {
		if err := r.deliver(ctx, id, nil); err != nil {
			return err
		}
	}
	maps.DeleteFunc(r.sent, func(_ wire.UUID, poll int) bool { return r.polls-poll > rememberPolls })
	return nil
}

func (r *resolver) checkNamed(ctx context.Context) error {
	r.left = slices.DeleteFunc(r.left, func(id wire.UUID) bool { return r.sent[id] != 0 })
	read, stop := r.withStoreTimeout(ctx)
	defer stop()
	states, err := r.store.States(read, r.owner, r.left)
	if err != nil {
		r.storeErr = err
		return nil
	}
	if i := slices.Index(states, StateForeign); i >= 0 {
		return foreign(r.left[i])
	}
	for i, id := range r.left {
		// A future that has just vanished gets until the next poll, since its
		// discarded result may be on its way.
		switch {
		case states[i] == StateEnded:
			if err = r.deliver(ctx, id, nil); err == nil && r.storeErr == nil && r.sent[id] == 0 {
				err = r.deliver(ctx, id, failure(id, notFound(id))) // evicted since States
			}
		case states[i] == StateUnknown && !r.seen[id]:
			err = r.deliver(ctx, id, failure(id, notFound(id)))
		}
		if r.seen[id] = states[i] != StateUnknown; err != nil {
			return err
		}
	}
	return nil
}

// deliver sends a result unless it has been sent. It reads a nil one from the
// store, and if that fails leaves it for the next poll.
func (r *resolver) deliver(ctx context.Context, id wire.UUID, result rpc.Raw) error {
	if r.sent[id] != 0 {
		r.sent[id] = r.polls
		return nil
	}
	if result == nil && r.storeErr == nil {
		read, stop := r.withStoreTimeout(ctx)
		result, r.storeErr = r.store.Result(read, r.owner, id)
		stop()
	}
	if len(result) == 0 {
		return nil
	}
	r.sent[id] = r.polls
	return r.stream.Send(&result)
}
