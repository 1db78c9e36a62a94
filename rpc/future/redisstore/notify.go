package redisstore

import (
	"context"
	"crypto/sha256"
	"slices"

	"github.com/redis/go-redis/v9"

	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

// A notification is these fields, and then the result unless that is left out.
const (
	atVersion = 0
	atFlags   = 1
	atSender  = 2
	atID      = atSender + len(wire.UUID{})
	atOwner   = atID + len(wire.UUID{})
	atResult  = atOwner + 2*sha256.Size // the owner's digest, in hex

	flagDiscard    = 1
	flagReleaseKey = 2

	// maxInline is the largest stored result that every replica is sent. A larger one
	// is read by the replica that needs it.
	maxInline = 4 << 10
	// maxDiscarded is the largest discarded result that they are sent. By default Redis
	// disconnects a subscriber that is this far behind for a minute, or four times as
	// far at any moment, and every notification on its way there is lost.
	maxDiscarded = 8 << 20
)

// Notify implements [future.Store]. Subscribers of this Store do not depend on
// Redis for it. The others get no discarded result of more than 8 MiB.
func (s *Store) Notify(ctx context.Context, c future.Completion) error {
	c.Owner = digest(c.Owner)
	_ = s.local.Notify(ctx, c) // in memory it cannot fail
	var flags byte
	if c.ReleaseKey {
		flags |= flagReleaseKey
	}
	limit := maxInline
	if c.Discard {
		flags, limit = flags|flagDiscard, maxDiscarded
	}
	if len(c.Result) > limit {
		c.Result = nil
	}
	message := slices.Concat([]byte{formatVersion, flags}, s.self[:], c.ID[:], []byte(c.Owner), c.Result)
	reply := s.await(ctx, func() *redis.Cmd { return redis.NewCmdResult(s.client.Publish(ctx, s.channel, message).Result()) })
	return failed("notify", reply.Err())
}

// Subscribe implements [future.Store].
func (s *Store) Subscribe(owner string, receive func(future.Completion)) (stop func()) {
	return s.local.Subscribe(digest(owner), func(c future.Completion) {
		c.Owner = owner
		receive(c)
	})
}

func parseNotification(b []byte) (c future.Completion, sender wire.UUID, ok bool) {
	if len(b) < atResult || b[atVersion] != formatVersion {
		return c, sender, false
	}
	c = future.Completion{
		ID: wire.UUID(b[atID:]), Owner: string(b[atOwner:atResult]),
		Discard: b[atFlags]&flagDiscard != 0, ReleaseKey: b[atFlags]&flagReleaseKey != 0,
	}
	if len(b) > atResult {
		c.Result = b[atResult:]
	}
	return c, wire.UUID(b[atSender:]), true
}
