package main

import (
	"context"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/future"
)

const (
	redisVariable      = "TENSORBOP_REDIS"
	defaultRedisPrefix = "bebop-futures"
)

// futureFlags say where serve keeps futures, and how many.
type futureFlags struct {
	Redis           string        `group:"Futures" env:"TENSORBOP_REDIS" placeholder:"URL" help:"Share futures with other replicas through this redis://, rediss:// or unix:// URL of a server, a cluster's node, or with ?master_name=NAME a sentinel. Add further nodes or sentinels as addr=HOST:PORT. Put one with a password in the environment."`
	RedisPrefix     string        `group:"Futures" default:"bebop-futures" placeholder:"NAME" help:"What the Redis keys start with (default bebop-futures)."`
	FutureLease     time.Duration `group:"Futures" default:"10s" placeholder:"TIME" help:"End the futures of a replica that is silent for this long (default 10s)."`
	AddressOwners   bool          `group:"Futures" help:"Over HTTP and WebSocket, let a caller without a token or certificate own futures by its address. Unsafe behind a proxy."`
	MaxFutures      int           `group:"Futures" default:"4096" placeholder:"N" help:"The most pending futures, of which one caller may have a quarter (default 4096)."`
	MaxRetainedSize size          `group:"Futures" default:"256MiB" placeholder:"SIZE" help:"The most bytes of kept results, of which one caller may have a quarter (default 256MiB)."`
}

// registerFutures returns a function to call once the server has stopped.
func (f *futureFlags) registerFutures(ctx context.Context, server *rpc.Server) (closeStore func(), err error) {
	if f.FutureLease <= 0 {
		return nil, usagef("--future-lease must be positive")
	}
	if f.Redis == "" && f.RedisPrefix != defaultRedisPrefix {
		return nil, usagef("--redis-prefix is given without --redis")
	}
	store, closeStore := future.NewMemoryStore(), func() {}
	if f.Redis != "" {
		if store, closeStore, err = f.openRedis(ctx); err != nil {
			return nil, err
		}
	}
	retained := int64(f.MaxRetainedSize)
	opts := []future.Option{
		future.WithStore(store),
		future.WithLease(f.FutureLease),
		future.WithMaxPending(f.MaxFutures, quarter(f.MaxFutures)),
		future.WithMaxRetainedSize(retained, quarter(retained)),
	}
	if f.AddressOwners {
		opts = append(opts, future.WithAddressOwners())
	}
	future.Register(server, opts...)
	return closeStore, nil
}

// quarter rounds up, since 0 means no limit.
func quarter[T int | int64](n T) T { return n/4 + min(n%4, 1) }
