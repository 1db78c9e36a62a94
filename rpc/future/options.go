package future

import "time"

// An Option configures a server's futures.
type Option func(*config)

type config struct {
	store                    Store
	keep                     Retention
	lease                    time.Duration
	maxPending, ownerPending usage
	maxIDs                   int
	addressOwners            bool
}

// A usage is a number of pending futures and the bytes of their requests.
type usage struct{ count, bytes int64 }

func defaultConfig() config {
	return config{
		keep:         Retention{Age: 24 * time.Hour, Count: 65536, Bytes: 256 << 20, OwnerCount: 4096, OwnerBytes: 64 << 20},
		lease:        10 * time.Second,
		maxPending:   usage{4096, 512 << 20},
		ownerPending: usage{1024, 128 << 20},
		maxIDs:       4096,
	}
}

// poll is how often leases are renewed and the store is asked for missed completions.
func (c *config) poll() time.Duration { return c.lease / 10 }

// WithStore keeps the futures in s, in place of a new [NewMemoryStore].
func WithStore(s Store) Option { return func(c *config) { c.store = s } }

// WithMaxPending limits the futures that run on this server at once, in all and
// for each owner. A further dispatch gets ResourceExhausted. The defaults are
// 4,096 and 1,024; 0 means no limit.
func WithMaxPending(total, perOwner int) Option {
	return func(c *config) { c.maxPending.count, c.ownerPending.count = int64(total), int64(perOwner) }
}

// WithMaxPendingSize is [WithMaxPending] for the bytes of those futures'
// requests. The defaults are 512 MiB and 128 MiB.
func WithMaxPendingSize(total, perOwner int64) Option {
	return func(c *config) { c.maxPending.bytes, c.ownerPending.bytes = total, perOwner }
}

// WithMaxRetained limits the futures that the store keeps after their end, in all
// and for each owner. The oldest make room. The defaults are 65,536 and 4,096; 0
// means no limit.
func WithMaxRetained(total, perOwner int) Option {
	return func(c *config) { c.keep.Count, c.keep.OwnerCount = max(total, 0), max(perOwner, 0) }
}

// WithMaxRetainedSize is [WithMaxRetained] for the bytes of their results. A
// future whose result alone is larger ends as ResourceExhausted, unless that is
// to be discarded. The defaults are 256 MiB and 64 MiB.
func WithMaxRetainedSize(total, perOwner int64) Option {
	return func(c *config) { c.keep.Bytes, c.keep.OwnerBytes = max(total, 0), max(perOwner, 0) }
}

// WithMaxAge limits how long the store keeps a future after its end. The default
// is 24 hours; 0 means no limit.
func WithMaxAge(d time.Duration) Option { return func(c *config) { c.keep.Age = max(d, 0) } }

// WithMaxResolveIDs limits the ids in one resolve request. The default is 4,096;
// 0 means no limit.
func WithMaxResolveIDs(n int) Option { return func(c *config) { c.maxIDs = n } }

// WithLease sets how long a replica may be silent before its futures end as
// Unavailable. Every tenth of the lease, a server renews its futures and asks the
// store for completions whose notifications were lost. The default is 10 seconds,
// and the least 10 ms.
func WithLease(d time.Duration) Option {
	return func(c *config) { c.lease = max(d, 10*time.Millisecond) }
}

// WithAddressOwners lets a caller without an identity own futures by its IP
// address over HTTP and WebSocket too. Behind a proxy, all such callers can then
// read and cancel each other's futures.
func WithAddressOwners() Option { return func(c *config) { c.addressOwners = true } }
