package future

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/tensorbop/tensorbop/internal/backoff"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/inner"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

const (
	// minStoreTimeout keeps a short lease from cutting off a large write.
	minStoreTimeout = 10 * time.Second
	// withdrawTimeout keeps a failed dispatch from waiting for the store a second time.
	withdrawTimeout = time.Second
	// maxRefusals is how often a store that answers other requests may refuse a result.
	maxRefusals = 5
)

// A job is a future that runs on this server.
type job struct {
	service  *service
	id       wire.UUID
	owner    string
	size     int64
	call     rpc.Invocation
	deadline wire.Opt[wire.Timestamp]
	discard  bool

	ctx     context.Context // done when the server stops it, or the future ends in the store
	cancel  context.CancelCauseFunc
	release func()        // lets the server stop
	ended   chan struct{} // closed once the job is done with the store
}

// admit returns a job that must be started or dropped. The job keeps neither ctx
// nor a view of req, which would pin more memory than its size counts.
func (s *service) admit(ctx context.Context, owner string, req *rpcmsg.FutureDispatchRequest) (*job, error) {
	outer := rpc.CallFrom(ctx)
	j := &job{
		service: s, id: wire.NewUUID(), owner: owner, ended: make(chan struct{}),
		size: int64(len(req.Payload) + inner.MetadataSize(req.Metadata)),
		call: rpc.Invocation{
			Method: req.MethodID.Value, Request: bytes.Clone(req.Payload),
			Metadata: inner.Overlay(outer.Metadata(), req.Metadata), Peer: outer.Peer(),
		},
		deadline: req.Deadline, discard: req.DiscardResult.Value,
	}
	err := s.reserve(j)
	if err != nil {
		return nil, err
	}
	j.ctx, j.cancel = context.WithCancelCause(context.Background())
	if j.release, err = seam.Of(s.server).Hold(j.cancel); err != nil {
		s.unreserve(j)
		return nil, err
	}
	return j, nil
}

func (j *job) drop() {
	j.service.unreserve(j)
	j.release()
}

func (j *job) start() {
	s := j.service
	s.track(j)
	unsubscribe := s.router.listen(j.owner, []wire.UUID{j.id}, func(Completion) { j.cancel(errCancelled) })
	go func() {
		j.persist(j.await())
		unsubscribe()
		s.untrack(j)
		close(j.ended)
		j.release()
	}()
}

// await runs the call and returns its result, or that of its context ending first.
func (j *job) await() []byte {
	ctx := j.ctx
	if t, ok := j.deadline.Get(); ok {
		var stop context.CancelFunc
		// The clamp keeps the time from overflowing, and from being the zero one.
		ctx, stop = context.WithDeadline(ctx, time.Unix(min(max(t.Seconds, 0), 1<<40), int64(t.Nanos)))
		defer stop()
	}
	results := make(chan []byte, 1)
	go func() {
		result, err := j.invoke(ctx)
		j.service.unreserve(j) // a handler that ignores its context has counted until now
		switch {
		case err == nil:
			results <- result
		case ctx.Err() == nil: // else the error may only echo the context's
			results <- failure(j.id, err)
		}
	}()
	select {
	case result := <-results:
		return result
	case <-ctx.Done():
	}
	select {
	case result := <-results:
		return result
	default:
		return failure(j.id, context.Cause(ctx))
	}
}

func (j *job) invoke(ctx context.Context) ([]byte, error) {
	var success rpcmsg.FutureOutcomeSuccess
	call := j.call
	j.call = rpc.Invocation{} // the handler gets a copy of the request, so this one can go
	trailer, err := j.service.server.Invoke(ctx, call, func(response []byte) error {
		success.Payload = response
		return nil
	})
	if err != nil {
		return nil, err
	}
	success.Metadata = seam.Entries(trailer)
	result, err := encodeResult(j.id, &success)
	if err != nil || j.discard {
		return result, err
	}
	for _, limit := range []int64{j.service.keep.OwnerBytes, j.service.keep.Bytes} {
		if limit > 0 && int64(len(result)) > limit {
			return nil, rpc.Errorf(rpc.ResourceExhausted,
				"the result has %d bytes, over the limit of %d (raise it with future.WithMaxRetainedSize)", len(result), limit)
		}
	}
	return result, nil
}

// persist stores the result. It outlasts an outage of the store, unless the
// server stops: the future then ends by its lease.
func (j *job) persist(result []byte) {
	s := j.service
	for refusals := 0; !errors.Is(context.Cause(j.ctx), errCancelled); {
		refused, err := j.tryComplete(result)
		if err == nil {
			return
		}
		seam.Of(s.server).Warn("future result was not stored", "future", j.id, "error", err)
		if refused {
			if refusals++; refusals == maxRefusals {
				result = failure(j.id, storeFailed(err))
			}
		}
		if !backoff.Sleep(j.ctx, nil, backoff.Delay(1, s.poll(), s.poll())) {
			return
		}
	}
}

// tryComplete reports, with its error, whether the store answers other requests.
func (j *job) tryComplete(result []byte) (refused bool, err error) {
	s := j.service
	ctx, stop := s.detach(j.ctx)
	defer stop()
	c := Completion{ID: j.id, Owner: j.owner, Result: result, Discard: j.discard}
	if err = s.complete(ctx, c); err == nil {
		return false, nil
	}
	if j.ctx.Err() != nil && !errors.Is(context.Cause(j.ctx), errCancelled) { // the server is stopping
		return false, err
	}
	ctx, stop = s.detach(j.ctx)
	defer stop()
	states, outage := s.store.States(ctx, j.owner, []wire.UUID{j.id})
	if outage != nil || states[0] == StatePending {
		return outage == nil, err
	}
	// The future has ended, perhaps by this write, whose reply was lost.
	if states[0] == StateEnded { // by anyone's result, so subscribers read that from the store
		c.Result, c.Discard = nil, false
	}
	s.notify(ctx, c)
	return false, nil
}
