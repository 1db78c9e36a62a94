package tensorrpc

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// An Option adjusts one call of a [Client], or of [StreamFile]. If a call cannot
// honour one that decides which bytes come, where they go or how many may, it fails
// with [errors.ErrUnsupported]. It ignores any other that does not concern it.
//
// [WithNames], [WithMatch], [WithSlice] and [WithRank] choose tensors, and without
// any of them all are chosen. They add up: tensors come in the order of the
// options, those of one glob in the order of their names, and each tensor belongs
// to the first option that chooses it. A name or glob that chooses nothing is an
// error, and so is a slice only of tensors that earlier options have chosen.
type Option func(*config)

// WithNames chooses whole tensors by name. An empty list does not mean all: it is an
// error, unless another option chooses some.
func WithNames(names ...string) Option {
	return func(c *config) {
		c.listed = true
		for _, name := range names {
			c.selections = append(c.selections, msg.Selection{Name: wire.Some(name)})
		}
	}
}

// WithMatch chooses whole tensors by glob: * is any run of characters, ? is one,
// [a-z] is one of a set, and a backslash quotes. A glob must match the whole name.
// An empty list is treated as by [WithNames].
func WithMatch(globs ...string) Option {
	return func(c *config) {
		c.listed = true
		for _, glob := range globs {
			c.selections = append(c.selections, msg.Selection{Match: wire.Some(glob)})
		}
	}
}

// WithSlice chooses the indices from start up to but not including stop along one
// dimension of a tensor. Dimension 0 gives a range of rows. Only those bytes are sent.
func WithSlice(name string, dim int, start, stop int64) Option {
	return func(c *config) {
		if dim < 0 || dim > math.MaxInt32 || start < 0 || stop < start {
			c.err = fmt.Errorf("%w: range %d:%d of dimension %d of tensor %q", tensor.ErrRange, start, stop, dim, name)
		}
		c.selections = append(c.selections, msg.Selection{
			Name: wire.Some(name), Dim: wire.Some(uint32(dim)), Start: wire.Some(uint64(start)), Stop: wire.Some(uint64(stop)),
		})
	}
}

// WithRank chooses one rank's share of each tensor that matches glob, for tensor
// parallelism: dimension dim is divided among the ranks as by [tensor.Split]. End
// with WithMatch("*") to get the other tensors whole.
func WithRank(glob string, dim, rank, ranks int) Option {
	return func(c *config) {
		switch {
		case dim < 0 || dim > math.MaxInt32:
			c.err = fmt.Errorf("%w: there is no dimension %d: they count from 0", tensor.ErrRange, dim)
		case rank < 0 || rank >= ranks || ranks > math.MaxInt32:
			c.err = fmt.Errorf("%w: there is no rank %d of %d: they count from 0", tensor.ErrRange, rank, ranks)
		}
		c.selections = append(c.selections, msg.Selection{
			Match: wire.Some(glob), Dim: wire.Some(uint32(dim)), Rank: wire.Some(uint32(rank)), Ranks: wire.Some(uint32(ranks)),
		})
	}
}

// WithDType has the float tensors converted to d, as by [tensor.Convert], and
// leaves the others and the scales of quantized weights as they are. The zero DType
// converts nothing. [WithWarnings] hears of the tensors that [store.Convert] would
// warn of. For gathered rows, set [Query.DType] instead.
func WithDType(d tensor.DType) Option {
	return func(c *config) { c.dtype = dtypeName(d) }
}

func dtypeName(d tensor.DType) string {
	if d == 0 {
		return ""
	}
	return d.String()
}

// WithShardSize sets the most bytes in a shard, up to 16 MiB. The default is
// 1 MiB, or the size of a ring's slots.
func WithShardSize(bytes int) Option {
	return func(c *config) {
		if c.shardSize = bytes; bytes < 1 || bytes > shard.MaxSize {
			c.err = fmt.Errorf("a shard size of %d is not within 1 to %d (tensorrpc.WithShardSize)", bytes, shard.MaxSize)
		}
	}
}

// WithNullsAsZeros lets a pull into memory, or a stream, take tensors that have nulls,
// with zeros in their places. Without it such a tensor is an error that matches
// [store.ErrNull]. [Client.PullFile] and [Client.Lookup] keep nulls, and ignore it.
func WithNullsAsZeros() Option { return func(c *config) { c.nulls = true } }

// WithChecksums has the server send an XXH3 of each shard, which is checked where
// the bytes have landed. A shard that fails is asked for again, twice at most.
// A pull from several replicas always does this. Gathered rows are checked too,
// and fail with [ErrCorrupt]. Listings, keys and pushes are checked in any case.
func WithChecksums() Option { return func(c *config) { c.checksums = true } }

// WithVersion makes a pull or a gather fail with [ErrChanged] unless the catalogue has this
// version. It keeps several calls, those of a job's ranks say, to the same content.
// The version comes from [Client.Version] or a pull. An empty one, as [Client.List]
// and a hand-over give, is an error.
func WithVersion(version string) Option {
	return func(c *config) {
		if c.version = version; version == "" {
			c.err = errors.New("the version is empty, and would hold the pull to nothing (Client.Version returns one)")
		}
	}
}

// WithLocalVersion spares the server the pass over its files that gives a
// catalogue its version, which only the first pull would wait for. The price is
// that the pull cannot resume once the server has reloaded or restarted. With
// several replicas it does nothing.
func WithLocalVersion() Option { return func(c *config) { c.localVersion = true } }

// WithRetryTimeout sets for how long a pull that has begun tries to resume without
// getting a shard. The default is 30 seconds; 0 gives a server up at its first
// failure. Silence for that long is a failure too, but a lone server may always be
// silent for 30 seconds.
func WithRetryTimeout(d time.Duration) Option { return func(c *config) { c.retry = max(d, 0) } }

// WithMaxSize limits the bytes that a pull accepts. For [Client.Pull] the default
// is the machine's memory (or the container's), and otherwise there is none.
// 0 means no limit.
func WithMaxSize(bytes int64) Option { return func(c *config) { c.maxSize = orNoLimit(bytes) } }

func orNoLimit(bytes int64) int64 {
	if bytes <= 0 {
		return math.MaxInt64
	}
	return bytes
}

// WithCallMetadata sends md with each RPC, as [rpc.WithMetadata] does.
func WithCallMetadata(md rpc.Metadata) Option {
	return func(c *config) { c.call = append(c.call, rpc.WithMetadata(md)) }
}

// WithProgress has report called as a transfer starts and after each shard, with
// the bytes done and their total. The calls do not overlap.
func WithProgress(report func(done, total int64)) Option {
	return func(c *config) { c.progress = report }
}

// WithWarnings has warn called for what a call gets over or leaves out: a
// connection that is resumed, a replica that is given up, keys that a format
// cannot hold, values that a conversion spoils. The calls do not overlap.
func WithWarnings(warn func(text string)) Option { return func(c *config) { c.warn = warn } }

// WithArena puts tensors, shards or gathered rows in a, where they live until its
// Reset or Close. Tensors and shards start at a's alignment.
func WithArena(a *arena.Arena) Option {
	return func(c *config) { c.arena = a; c.needs(a != nil, "WithArena") }
}

// WithDestination makes [Client.Pull] read each tensor straight into the memory
// that place returns for it, which must have at least its Size. place is called
// once for each tensor, in order, before any of their bytes are read. It must not
// change the Shape.
func WithDestination(place func(store.Info) ([]byte, error)) Option {
	return func(c *config) { c.destination = place; c.needs(place != nil, "WithDestination") }
}

// WithRing makes a [Stream] put each shard at the start of a slot of r, and wait
// while none is free. The consumer releases each [Shard.Slot].
func WithRing(r *arena.Ring) Option {
	return func(c *config) { c.ring = r; c.needs(r != nil, "WithRing") }
}

// WithDirectIO makes [StreamFile] read with O_DIRECT, past the page cache. Where
// the system or the file system refuses, it reads the mapping as usual.
func WithDirectIO() Option { return func(c *config) { c.direct = true } }

// WithCreateOptions passes options, such as [store.WithAlign], to [store.Create]
// for the file of [Client.PullFile].
func WithCreateOptions(opts ...store.Option) Option {
	return func(c *config) { c.create = append(c.create, opts...) }
}

// WithOrigin makes the servers of [Client.Pull] or [Client.PullFile] peers, which are used
// only if they have the content of f. If none has, or all fail, the tensors come from f
// itself. A peer gets 5 seconds to come back.
//
// A peer whose version shows that it has the same content may be relieved halfway. That is
// one that serves the same remote objects, or any peer if f is local or a .tbop file. Any
// other peer is compared with f only in samples, and if it fails the pull starts again.
func WithOrigin(f *store.File) Option {
	return func(c *config) { c.origin = f; c.needs(f != nil, "WithOrigin") }
}

// WithResume makes [Client.PullFile] and [CopyFile] keep what they have downloaded if they
// fail or are killed, and continue what an earlier call has left. That lies in a folder
// named as the file with ".partial" added, or in "model.partial" among shards. Each range
// is checked before it is used again, and all are dropped if the source or the choice of
// tensors has changed. It implies [WithChecksums], and overrides [WithLocalVersion].
func WithResume() Option { return func(c *config) { c.resume, c.checksums = true, true } }

// WithReplace lets [Client.Push] replace a file of the same name.
func WithReplace() Option { return func(c *config) { c.replace = true } }
