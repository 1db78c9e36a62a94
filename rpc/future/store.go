package future

import (
	"context"
	"time"

	"github.com/tensorbop/tensorbop/wire"
)

// A Store keeps futures for one server or for several replicas. Its methods must
// be safe for concurrent use, and each must take effect as a whole or not at all.
//
// Storing and notifying are separate steps: a server calls Complete and then Notify. It
// also polls, so a notification may come late, twice or never, at the cost of a
// delay. Only a discarded result depends on it.
//
// A server subscribes once for each owner that has a running future or a stream there.
//
// An owner is an opaque string of any bytes. A result is opaque, never empty, and
// changed by nobody once it has been passed, so either side may keep it.
type Store interface {
	// Create records a pending future and returns its id. If the owner has a future
	// with the same key, Create returns that one's id and records nothing.
	//
	// A store that outlives its servers must end a future that has not been renewed
	// for about the lease, with Entry.Abandoned as its result.
	Create(ctx context.Context, e Entry) (wire.UUID, error)
	// Find returns the id of the owner's future that has this idempotency key.
	Find(ctx context.Context, owner string, key wire.UUID) (id wire.UUID, found bool, err error)
	// Renew starts the leases of the futures anew, and returns those that are not
	// pending.
	Renew(ctx context.Context, ids []wire.UUID) (ended []wire.UUID, err error)
	// Complete ends the owner's future if it is pending, and reports whether it was.
	// It then removes the futures that ended first, until keep holds.
	Complete(ctx context.Context, c Completion, keep Retention) (bool, error)

	// States returns the state of each future, as this owner may know it.
	States(ctx context.Context, owner string, ids []wire.UUID) ([]State, error)
	// List returns the owner's futures that have a result, oldest first.
	List(ctx context.Context, owner string) ([]wire.UUID, error)
	// Result returns the result of the owner's future, or nil if there is none.
	Result(ctx context.Context, owner string, id wire.UUID) ([]byte, error)

	// Notify passes c to its owner's subscribers on every replica. It may leave out
	// the Result. If that is discarded, those subscribers report it as too large.
	Notify(ctx context.Context, c Completion) error
	// Subscribe has the owner's completions passed to receive, until stop is
	// called. receive does not block, and calls no method of the store.
	Subscribe(owner string, receive func(Completion)) (stop func())
}

// An Entry is a new future.
type Entry struct {
	ID    wire.UUID
	Owner string
	// Key is the idempotency key, if there is one.
	Key wire.Opt[wire.UUID]
	// Lease is how long the future stays pending without being renewed.
	Lease time.Duration
	// Abandoned is its result if the lease runs out, to be kept for AbandonedAge,
	// where 0 means no limit.
	Abandoned    []byte
	AbandonedAge time.Duration
}

// A Completion is the end of a future.
type Completion struct {
	ID     wire.UUID
	Owner  string
	Result []byte
	// Discard keeps the result out of the store. The future's key, if it still has
	// one, is retained like a result of no bytes.
	Discard bool
	// ReleaseKey frees the idempotency key for a new future.
	ReleaseKey bool
}

// A State is what a store knows of a future.
type State uint8

// The states of a future.
const (
	// StateUnknown is that of a future that never was, or is evicted or discarded.
	StateUnknown State = iota
	// StatePending is that of a future that has not ended.
	StatePending
	// StateEnded is that of a future that has a result.
	StateEnded
	// StateForeign is that of another owner's future.
	StateForeign
)

// Retention limits what is kept of futures that have ended. Those that ended
// first go first. In each field 0 means no limit.
type Retention struct {
	// Age is how long after its end a future is kept.
	Age time.Duration
	// Count and Bytes limit the futures of all owners and the size of their results.
	Count int
	Bytes int64
	// OwnerCount and OwnerBytes do so for each owner.
	OwnerCount int
	OwnerBytes int64
}
