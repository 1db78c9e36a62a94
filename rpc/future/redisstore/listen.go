package redisstore

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/tensorbop/tensorbop/internal/backoff"
)

const (
	// A subscription is sent a ping at each pingInterval, and is replaced once Redis has
	// sent nothing whole for silenceTimeout. The health check of go-redis does not wait
	// for the answer to its ping, so it stays on a dead connection for as long as TCP does.
	pingInterval   = 2 * time.Second
	silenceTimeout = 8 * time.Second

	resubscribeDelay = 100 * time.Millisecond
)

// listen passes other stores' notifications to this process's subscribers until ctx
// ends. It sends the outcome of its first subscription on subscribed.
func (s *Store) listen(ctx context.Context, subscribed chan<- error) {
	defer close(s.listened)
	report := func(err error) {
		if subscribed != nil {
			subscribed <- err
			subscribed = nil
		}
	}
	for ctx.Err() == nil {
		report(s.receive(ctx, func() { report(nil) }))
		if backoff.Sleep(ctx, nil, resubscribeDelay) {
			s.findMaster()
		}
	}
}

// receive runs one subscription until it fails, falls silent or ctx ends. It calls
// confirmed when Redis confirms the subscription.
func (s *Store) receive(ctx context.Context, confirmed func()) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	pubsub := s.client.Subscribe(ctx, s.channel)
	go pingUntilDone(ctx, pubsub)
	silence := time.AfterFunc(silenceTimeout, stop)
	defer silence.Stop()
	for {
		reply, err := pubsub.Receive(ctx)
		if err != nil {
			return err
		}
		silence.Reset(silenceTimeout)
		switch reply := reply.(type) {
		case *redis.Subscription:
			confirmed()
		case *redis.Message:
			if c, sender, ok := parseNotification([]byte(reply.Payload)); ok && sender != s.self {
				_ = s.local.Notify(ctx, c) // in memory it cannot fail
			}
		}
	}
}

// pingUntilDone closes pubsub when ctx ends, which interrupts a Receive.
func pingUntilDone(ctx context.Context, pubsub *redis.PubSub) {
	defer pubsub.Close()
	for backoff.Sleep(ctx, nil, pingInterval) {
		_ = pubsub.Ping(ctx) // a failure shows in Receive, or as silence
	}
}
