package batch

import (
	"context"
	"math"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/inner"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// minCharge is the least that a response counts, so that empty ones are bounded too.
const minCharge = 64

// maxCopies bounds the inputs of the dependent calls that run at once, as a multiple
// of the limit on responses. Each call gets a copy, so one large response with many
// dependents would otherwise be held once for each worker.
const maxCopies = 4

// A node is one call of a running batch.
type node struct {
	*rpcmsg.BatchCall
	source     *node
	dependents []*node

	success rpcmsg.BatchOutcomeSuccess // empty if it failed
	err     error
	charged int
}

func (n *node) outcome() rpcmsg.BatchOutcome {
	if n.err != nil {
		return rpcmsg.BatchOutcome{Branch: &rpcmsg.BatchOutcomeError{RpcError: inner.StatusRecord(n.err)}}
	}
	return rpcmsg.BatchOutcome{Branch: &n.success}
}

// A run is a batch under way. The worker that finishes a call goes on with the
// next ready one, so a chain needs no goroutine but the handler's.
type run struct {
	*service
	peer     rpc.Peer
	metadata rpc.Metadata
	helpers  sync.WaitGroup
	inputs   *semaphore.Weighted // bytes, see maxCopies

	mu      sync.Mutex
	ready   []*node // waiting for a worker
	workers int
	size    int
}

// all returns when every call has its outcome.
func (r *run) all(ctx context.Context, nodes []node) {
	for i := range nodes {
		if nodes[i].source == nil {
			r.ready = append(r.ready, &nodes[i])
		}
	}
	r.workers, r.inputs = 1, semaphore.NewWeighted(maxCopies*min(int64(r.maxSize), math.MaxInt64/maxCopies))
	r.work(ctx, r.next(ctx, nil))
	r.helpers.Wait()
}

func (r *run) work(ctx context.Context, n *node) {
	for ; n != nil; n = r.next(ctx, n.dependents) {
		if n.err = r.call(ctx, n); n.err != nil {
			r.refund(n)
		}
	}
}

// next queues calls that have become ready, and returns one for this worker, or
// nil to retire it. It starts workers for as many of the others as it may.
func (r *run) next(ctx context.Context, ready []*node) *node {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ready = append(r.ready, ready...); len(r.ready) == 0 {
		r.workers--
		return nil
	}
	mine := r.ready[0]
	for r.ready = r.ready[1:]; len(r.ready) > 0 && r.workers < r.concurrency; r.ready = r.ready[1:] {
		n := r.ready[0]
		r.workers++
		r.helpers.Go(func() { r.work(ctx, n) })
	}
	return mine
}

func (r *run) call(ctx context.Context, n *node) error {
	in, err := r.invocation(ctx, n)
	if err != nil {
		return err
	}
	if size := int64(len(in.Request)); n.source != nil {
		if err := r.inputs.Acquire(ctx, size); err != nil {
			return err
		}
		defer r.inputs.Release(size)
	}
	var overflow error // fails the call even if its handler ignores it
	trailer, err := r.server.Invoke(ctx, in, func(response []byte) error {
		if overflow == nil {
			overflow = r.charge(n, max(len(response), minCharge))
		}
		if overflow == nil {
			n.success.Payloads = append(n.success.Payloads, response)
		}
		return overflow
	})
	switch {
	case overflow != nil:
		return overflow
	case err != nil:
		return err
	}
	n.success.Metadata = seam.Entries(trailer)
	return r.charge(n, inner.MetadataSize(n.success.Metadata))
}

func (r *run) invocation(ctx context.Context, n *node) (rpc.Invocation, error) {
	in := rpc.Invocation{Method: n.MethodID, Request: n.Payload, Metadata: r.metadata, Peer: r.peer}
	deadline, limited := ctx.Deadline()
	switch {
	case limited && time.Until(deadline) <= 0: // the source's timer may have fired before that of ctx
		return in, rpc.Errorf(rpc.DeadlineExceeded, "the batch's deadline passed before this call began")
	case n.MethodID >= inner.BatchID && n.MethodID <= inner.CancelID:
		return in, rpc.Errorf(rpc.InvalidArgument, "a batch cannot hold a batch or a method of futures (method id %d)", n.MethodID)
	case n.source == nil:
	case len(n.source.success.Payloads) == 0:
		return in, rpc.Errorf(rpc.InvalidArgument, "dependency %d failed", n.InputFrom)
	default:
		in.Request, in.Metadata = n.source.success.Payloads[0], inner.Overlay(r.metadata, n.source.success.Metadata)
	}
	return in, nil
}

func (r *run) charge(n *node, size int) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if size > r.maxSize-r.size {
		return rpc.Errorf(rpc.ResourceExhausted,
			"the batch's responses pass the server's limit of %d bytes (raise it with batch.WithMaxResponseSize)", r.maxSize)
	}
	r.size += size
	n.charged += size
	return nil
}

// refund drops what a failed call has collected.
func (r *run) refund(n *node) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.size -= n.charged
	n.success, n.charged = rpcmsg.BatchOutcomeSuccess{}, 0
}
