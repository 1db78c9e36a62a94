package future

import (
	"context"
	"sync"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/inner"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/builtin"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

var (
	dispatchMethod = rpc.NewUnaryMethod[rpcmsg.FutureDispatchRequest, rpcmsg.FutureHandle](
		inner.Service, "dispatch", inner.DispatchID, "bebop.FutureDispatchRequest", "bebop.FutureHandle")
	// A result is stored as it is sent: an encoded FutureResult.
	resolveMethod = rpc.NewServerStreamMethod[rpcmsg.FutureResolveRequest, rpc.Raw](
		inner.Service, "resolve", inner.ResolveID, "bebop.FutureResolveRequest", "bebop.FutureResult")
	cancelMethod = rpc.NewUnaryMethod[rpcmsg.FutureCancelRequest, builtin.Empty](
		inner.Service, "cancel", inner.CancelID, "bebop.FutureCancelRequest", "bebop.Empty")
)

var (
	errCancelled = rpc.Errorf(rpc.Cancelled, "the future was cancelled")
	errAbandoned = rpc.Errorf(rpc.Unavailable, "the server that ran the future is gone")
	errTooLarge  = rpc.Errorf(rpc.ResourceExhausted, "the discarded result is too large for the store to pass between replicas (resolve it where it runs, or keep it)")
	errStopping  = rpc.Errorf(rpc.Unavailable, "the server is shutting down")
)

type service struct {
	config
	server *rpc.Server
	router *router

	mu           sync.Mutex
	pending      usage
	owners       map[string]usage
	jobs         map[wire.UUID]*job // the jobs that have not ended in the store
	stopRenewing context.CancelFunc // ends the renewals, which run while there are jobs
}

// Register makes the server run its unary methods as futures, and batches too if
// it offers them. It panics if it does so already.
//
// [rpc.Server.Shutdown] waits for the pending futures, and for their results to be
// stored and delivered. Those that it has to cancel end as Unavailable.
func Register(server *rpc.Server, opts ...Option) {
	s := &service{config: defaultConfig(), server: server, owners: map[string]usage{}, jobs: map[wire.UUID]*job{}}
	for _, opt := range opts {
		opt(&s.config)
	}
	if s.store == nil {
		s.store = NewMemoryStore()
	}
	s.router = &router{store: s.store, owners: map[string]*ownerListeners{}}
	dispatchMethod.Register(server, s.dispatch)
	resolveMethod.Register(server, s.resolve)
	cancelMethod.Register(server, s.cancel)
}

func (s *service) dispatch(ctx context.Context, req *rpcmsg.FutureDispatchRequest) (*rpcmsg.FutureHandle, error) {
	owner, err := s.owner(ctx)
	if err != nil {
		return nil, err
	}
	if err := s.check(req); err != nil {
		return nil, err
	}
	j, err := s.admit(ctx, owner, req)
	if err != nil {
		return s.findRepeat(ctx, owner, req.IdempotencyKey, err)
	}
	// A caller that hangs up now must not leave its key on a future that never runs.
	ctx, stop := s.detach(ctx)
	defer stop()
	id, err := s.store.Create(ctx, Entry{
		ID: j.id, Owner: owner, Key: req.IdempotencyKey,
		Lease: s.lease, Abandoned: failure(j.id, errAbandoned), AbandonedAge: s.keep.Age,
	})
	if err != nil {
		err = storeFailed(err)
		s.withdraw(ctx, j, err)
		j.drop()
		return nil, err
	}
	if id == j.id {
		j.start()
	} else {
		j.drop()
	}
	return &rpcmsg.FutureHandle{ID: id}, nil
}

// withdraw frees the key of a job whose Create failed. Only the store's reply may have
// been lost, and the caller's next dispatch would then get a future that never runs.
func (s *service) withdraw(ctx context.Context, j *job, cause error) {
	ctx, stop := context.WithTimeout(context.WithoutCancel(ctx), withdrawTimeout)
	defer stop()
	_ = s.complete(ctx, Completion{ID: j.id, Owner: j.owner, Result: failure(j.id, cause), ReleaseKey: true}) // else its lease ends it
}

func (s *service) check(req *rpcmsg.FutureDispatchRequest) error {
	id, given := req.MethodID.Get()
	switch m := s.server.Method(id); {
	case !given:
		return rpc.Errorf(rpc.InvalidArgument, "the dispatch request has no method id")
	case id >= inner.DispatchID && id <= inner.CancelID:
		return rpc.Errorf(rpc.InvalidArgument, "%s cannot be dispatched", m)
	case m == nil && id == inner.BatchID:
		return rpc.Errorf(rpc.Unimplemented, "the server does not offer batches")
	case m == nil:
		return rpc.Errorf(rpc.NotFound, "the server has no method with id %#08x", id)
	case m.Type != rpc.TypeUnary:
		return rpc.Errorf(rpc.InvalidArgument, "%s is a %s method, and only unary ones can be dispatched", m, m.Type)
	}
	return inner.CheckMetadata(s.server, req.Metadata)
}

// findRepeat answers a dispatch that a limit has refused. If its key is known, it gets
// that future all the same, since nothing new has to run.
func (s *service) findRepeat(ctx context.Context, owner string, key wire.Opt[wire.UUID], refusal error) (*rpcmsg.FutureHandle, error) {
	if !key.Set {
		return nil, refusal
	}
	ctx, stop := s.withStoreTimeout(ctx)
	defer stop()
	id, found, err := s.store.Find(ctx, owner, key.Value)
	switch {
	case err != nil:
		return nil, storeFailed(err)
	case !found:
		return nil, refusal
	}
	return &rpcmsg.FutureHandle{ID: id}, nil
}

func (s *service) cancel(ctx context.Context, req *rpcmsg.FutureCancelRequest) (*builtin.Empty, error) {
	owner, err := s.owner(ctx)
	if err != nil {
		return nil, err
	}
	ctx, stop := s.detach(ctx)
	defer stop()
	states, err := s.store.States(ctx, owner, []wire.UUID{req.ID})
	if err != nil {
		return nil, storeFailed(err)
	}
	switch states[0] {
	case StateUnknown:
		return nil, notFound(req.ID)
	case StateForeign:
		return nil, foreign(req.ID)
	case StatePending: // whichever replica runs it hears of the completion
		if err := s.complete(ctx, Completion{ID: req.ID, Owner: owner, Result: failure(req.ID, errCancelled), ReleaseKey: true}); err != nil {
			return nil, storeFailed(err)
		}
	}
	return &builtin.Empty{}, nil
}

// complete stores the end of a future and notifies its subscribers, unless it had ended.
func (s *service) complete(ctx context.Context, c Completion) error {
	first, err := s.store.Complete(ctx, c, s.keep)
	if err == nil && first {
		s.notify(ctx, c)
	}
	return err
}

func (s *service) notify(ctx context.Context, c Completion) {
	if err := s.store.Notify(ctx, c); err != nil {
		seam.Of(s.server).Warn("future notification failed", "future", c.ID, "error", err)
	}
}

// withStoreTimeout returns the context for a call of the store.
func (s *service) withStoreTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, max(s.lease, minStoreTimeout))
}

// detach returns the context for a write to the store, which only time limits.
func (s *service) detach(ctx context.Context) (context.Context, context.CancelFunc) {
	return s.withStoreTimeout(context.WithoutCancel(ctx))
}

func storeFailed(err error) error {
	return rpc.Errorf(rpc.Unavailable, "the store of futures failed: %w", err)
}

func notFound(id wire.UUID) error {
	return rpc.Errorf(rpc.NotFound, "future %s is unknown, or its result is no longer kept", id)
}

func foreign(id wire.UUID) error {
	return rpc.Errorf(rpc.PermissionDenied, "future %s belongs to another caller", id)
}

// failure returns the result of a future that ends with this error.
func failure(id wire.UUID, err error) []byte {
	b, _ := encodeResult(id, &rpcmsg.FutureOutcomeError{RpcError: inner.StatusRecord(err)}) // any status encodes
	return b
}

func encodeResult(id wire.UUID, outcome rpcmsg.FutureOutcomeBranch) ([]byte, error) {
	return wire.Marshal(&rpcmsg.FutureResult{ID: id, Outcome: rpcmsg.FutureOutcome{Branch: outcome}})
}
