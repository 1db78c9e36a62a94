// Package redisstore keeps futures in Redis, so that replicas share
// them: one may resolve or cancel what another runs, an idempotency key holds
// across all of them, and the futures of one that dies end as Unavailable.
//
// It needs Redis 5 or later.
//
// # Hazards
//
// Results are as durable as Redis is set up to be: use "appendonly yes", with
// "appendfsync always" to outlast a power failure. Its maxmemory-policy must not be
// one of the allkeys kind. Whoever can read that Redis can read every result.
// No key has a TTL: what has expired is removed when a store next reads or creates.
package redisstore

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

// formatVersion is that of the keys and of the notifications. A store refuses
// keys of another version, and ignores such notifications.
const formatVersion = 1

//go:embed futures.lua
var source string

var script = redis.NewScript(source)

// A Store is a [future.Store] in Redis. It is safe for concurrent use.
type Store struct {
	client  redis.UniversalClient
	prefix  string
	keys    []string
	channel string

	self     wire.UUID    // marks this store's own notifications
	local    future.Store // only passes notifications on to this process
	pubsub   *redis.PubSub
	listened chan struct{}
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
	name := "{" + s.prefix + "}:" // the braces keep the keys in one slot of a cluster
	for _, key := range []string{"format", "futures", "results", "keys", "leases", "ended", "owned", "usage"} {
		s.keys = append(s.keys, name+key)
	}
	if err := s.run(ctx, "check").Err(); err != nil {
		return nil, failed("open", err)
	}
	s.channel = fmt.Sprintf("%sended@%d", name, database(client)) // all databases share the channels
	s.pubsub = client.Subscribe(ctx, s.channel)
	if _, err := s.pubsub.Receive(ctx); err != nil {
		_ = s.pubsub.Close()
		return nil, failed("subscribe", err)
	}
	go s.listen(s.pubsub.Channel())
	return s, nil
}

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
	err := s.pubsub.Close()
	<-s.listened
	return failed("close", err)
}

func (s *Store) run(ctx context.Context, op string, args ...any) *redis.Cmd {
	return script.Run(ctx, s.client, s.keys, append([]any{formatVersion, op}, args...)...)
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
	first, err := s.run(ctx, "complete", digest(c.Owner), c.ID.String(), c.Result, c.ReleaseKey,
		micros(keep.Age), keep.Count, keep.Bytes, keep.OwnerCount, keep.OwnerBytes).Bool()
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
