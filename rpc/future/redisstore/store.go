// Package redisstore keeps futures in Redis, so that replicas share
// them: one may resolve or cancel what another runs, an idempotency key holds
// across all of them, and the futures of one that dies end as Unavailable.
//
// It needs Redis 5 or later: a single server, a Sentinel set or a Cluster. Every
// method returns when its context ends, whatever the client's options.
//
// # Hazards
//
// Results are as durable as Redis is set up to be: use "appendonly yes", with
// "appendfsync always" to outlast a power failure. Its maxmemory-policy must not be
// one of the allkeys kind. Whoever can read that Redis can read every result.
// A failover loses what the master had not yet sent to its replica. Futures have no
// TTL: those that have expired are removed when a store next reads or creates.
package redisstore

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

// formatVersion is that of the keys and of the notifications. A store refuses
// keys of another version, and ignores such notifications.
const formatVersion = 1

// receiptTimeout limits the wait for a receipt to be deleted. One that stays expires.
const receiptTimeout = time.Second

//go:embed futures.lua
var source string

var script = redis.NewScript(source)

// A Store is a [future.Store] in Redis. It is safe for concurrent use.
type Store struct {
	client  redis.UniversalClient
	prefix  string
	keys    []string
	channel string

	self          wire.UUID    // marks this store's own notifications
	local         future.Store // only passes notifications on to this process
	stopListening context.CancelFunc
	listened      chan struct{} // closed when listen has returned
}

var _ future.Store = (*Store)(nil)

// An Option configures a [Store].
type Option func(*Store)

// WithPrefix sets what the names of the keys and of the channel start with, in
// braces. Services that share a database but not their futures need one each. The
// default is "bebop-futures".
func WithPrefix(prefix string) Option { return func(s *Store) { s.prefix = prefix } }

// Open checks the format of what Redis holds, and subscribes to its notifications.
// The client stays the caller's, to be closed after the store.
func Open(ctx context.Context, client redis.UniversalClient, opts ...Option) (*Store, error) {
	s := &Store{client: client, prefix: "bebop-futures", self: wire.NewUUID(), local: future.NewMemoryStore(), listened: make(chan struct{})}
	for _, opt := range opts {
		opt(s)
	}
	if s.prefix == "" || strings.ContainsAny(s.prefix, "{}") {
		return nil, fmt.Errorf("redisstore: the prefix %q is empty or has a brace", s.prefix)
	}
	for _, key := range []string{"format", "futures", "results", "keys", "leases", "ended", "owned", "usage"} {
		s.keys = append(s.keys, s.name(key))
	}
	if err := s.run(ctx, "check").Err(); err != nil {
		return nil, failed("open", err)
	}
	s.channel = s.name(fmt.Sprint("ended@", database(client))) // all databases share the channels
	listening, stop := context.WithCancel(context.Background())
	s.stopListening = stop
	subscribed := make(chan error, 1)
	go s.listen(listening, subscribed)
	var err error
	select {
	case err = <-subscribed:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		stop()
		return nil, failed("subscribe", err)
	}
	return s, nil
}

// name returns the full name of a key. The braces keep all keys in one slot of a cluster.
func (s *Store) name(key string) string { return "{" + s.prefix + "}:" + key }

// database returns the number of the client's database. A cluster has only 0.
func database(client redis.UniversalClient) int {
	switch client := client.(type) {
	case interface{ Options() *redis.Options }:
		return client.Options().DB
	case interface{ Options() *redis.RingOptions }:
		return client.Options().DB
	}
	return 0
}

// Close ends the subscription. Call it once the server has stopped.
func (s *Store) Close() error {
	s.stopListening()
	<-s.listened
	return nil
}

// run runs one operation of the script.
func (s *Store) run(ctx context.Context, op string, args ...any) *redis.Cmd {
	return s.runWithKeys(ctx, s.keys, op, args...)
}

func (s *Store) runWithKeys(ctx context.Context, keys []string, op string, args ...any) *redis.Cmd {
	return s.await(ctx, func() *redis.Cmd {
		return script.Run(ctx, s.client, keys, append([]any{formatVersion, op}, args...)...)
	})
}

// await returns the reply to a command, or ctx's error as soon as ctx ends. go-redis
// never interrupts a read for a cancellation, and by default not for a deadline
// either. The command then runs on, until the client's own timeout.
func (s *Store) await(ctx context.Context, command func() *redis.Cmd) *redis.Cmd {
	replied := make(chan *redis.Cmd, 1)
	go func() { replied <- command() }()
	var reply *redis.Cmd
	select {
	case reply = <-replied:
	case <-ctx.Done():
		reply = redis.NewCmdResult(nil, ctx.Err())
	}
	if err := reply.Err(); err != nil && !errors.Is(err, redis.Nil) && !errors.Is(err, context.Canceled) {
		s.findMaster()
	}
	return reply
}

// findMaster has a cluster's client ask, in the background, which nodes are masters.
// After a timeout it would otherwise stay with a silent master for up to a minute.
func (s *Store) findMaster() {
	if cluster, ok := s.client.(interface{ ReloadState(context.Context) }); ok {
		cluster.ReloadState(context.Background())
	}
}

// Create implements [future.Store].
func (s *Store) Create(ctx context.Context, e future.Entry) (wire.UUID, error) {
	var key string
	if e.Key.Set {
		key = e.Key.Value.String()
	}
	id, err := parseID(s.run(ctx, "create", digest(e.Owner), e.ID.String(), key, micros(e.Lease), micros(e.AbandonedAge), e.Abandoned))
	return id, failed("create", err)
}

// Find implements [future.Store].
func (s *Store) Find(ctx context.Context, owner string, key wire.UUID) (id wire.UUID, found bool, err error) {
	id, err = parseID(s.run(ctx, "find", digest(owner), key.String()))
	return id, err == nil, failed("find", err)
}

// Renew implements [future.Store].
func (s *Store) Renew(ctx context.Context, ids []wire.UUID) (ended []wire.UUID, err error) {
	ended, err = parseIDs(s.run(ctx, "renew", join(ids)))
	return ended, failed("renew", err)
}

// Complete implements [future.Store].
func (s *Store) Complete(ctx context.Context, c future.Completion, keep future.Retention) (bool, error) {
	if c.Discard {
		c.Result = nil
	}
	receipt := s.name("receipt:" + wire.NewUUID().String())
	first, err := s.runWithKeys(ctx, append(slices.Clip(s.keys), receipt), "complete", digest(c.Owner), c.ID.String(), c.Result, c.ReleaseKey,
		micros(keep.Age), keep.Count, keep.Bytes, keep.OwnerCount, keep.OwnerBytes).Bool()
	if first {
		ctx, stop := context.WithTimeout(ctx, receiptTimeout)
		defer stop()
		s.await(ctx, func() *redis.Cmd { return redis.NewCmdResult(s.client.Del(ctx, receipt).Result()) })
	}
	return first, failed("complete", err)
}

// States implements [future.Store].
func (s *Store) States(ctx context.Context, owner string, ids []wire.UUID) ([]future.State, error) {
	numbers, err := s.run(ctx, "states", digest(owner), join(ids)).Int64Slice()
	if err != nil {
		return nil, failed("read states", err)
	}
	states := make([]future.State, len(numbers))
	for i, n := range numbers {
		states[i] = future.State(n)
	}
	return states, nil
}

// List implements [future.Store].
func (s *Store) List(ctx context.Context, owner string) ([]wire.UUID, error) {
	ids, err := parseIDs(s.run(ctx, "list", digest(owner)))
	return ids, failed("list", err)
}

// Result implements [future.Store].
func (s *Store) Result(ctx context.Context, owner string, id wire.UUID) ([]byte, error) {
	result, err := s.run(ctx, "result", digest(owner), id.String()).Text()
	if err != nil {
		return nil, failed("read a result", err)
	}
	return []byte(result), nil
}

// failed names the operation in an error. A nil reply is none.
func failed(op string, err error) error {
	if err == nil || errors.Is(err, redis.Nil) {
		return nil
	}
	return fmt.Errorf("redisstore: %s: %w", op, err)
}

// digest gives every owner a name of one length, and keeps identities out of Redis.
func digest(owner string) string {
	sum := sha256.Sum256([]byte(owner))
	return hex.EncodeToString(sum[:])
}

// micros rounds up, since 0 means no limit.
func micros(d time.Duration) int64 {
	if d%time.Microsecond > 0 {
		return d.Microseconds() + 1
	}
	return d.Microseconds()
}

// join makes one argument of many ids, since Lua can unpack only a few thousand.
func join(ids []wire.UUID) string {
	var b strings.Builder
	for _, id := range ids {
		b.WriteString(id.String())
		b.WriteByte(' ')
	}
	return b.String()
}

func parseID(reply *redis.Cmd) (wire.UUID, error) {
	text, err := reply.Text()
	if err != nil {
		return wire.UUID{}, err
	}
	return wire.ParseUUID(text)
}

func parseIDs(reply *redis.Cmd) ([]wire.UUID, error) {
	texts, err := reply.StringSlice()
	if err != nil {
		return nil, err
	}
	ids := make([]wire.UUID, len(texts))
	for i, text := range texts {
		if ids[i], err = wire.ParseUUID(text); err != nil {
			return nil, err
		}
	}
	return ids, nil
}
