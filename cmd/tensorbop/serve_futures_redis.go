package main

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/rpc/future/redisstore"
)

// openRedis opens the store that --redis names, and returns a function that closes it.
func (f *futureFlags) openRedis(ctx context.Context) (future.Store, func(), error) {
	client, err := newRedisClient(f.Redis)
	if err != nil {
		return nil, nil, err
	}
	switch redisMode(ctx, f.Redis) {
	case "sentinel":
		_ = client.Close()
		return nil, nil, usagef("--redis names a sentinel: add ?master_name=NAME to the URL")
	case "cluster":
		// Where the nodes announce addresses that cannot be reached, this one may still serve alone.
		if cluster, err := newClientFrom(f.Redis, redis.ParseClusterURL, redis.NewClusterClient); err == nil {
			if store, closeStore, err := f.openStore(ctx, cluster); err == nil {
				_ = client.Close()
				return store, closeStore, nil
			}
		}
	}
	return f.openStore(ctx, client)
}

// redisMode asks the one TCP server that the URL names for its mode: "standalone",
// "cluster" or "sentinel". It returns "" for any other URL, or if the server does not say.
func redisMode(ctx context.Context, address string) string {
	options, err := redis.ParseURL(address)
	if err != nil || options.Network != "tcp" {
		return ""
	}
	options.DB, options.MaxRetries, options.DialerRetries = 0, -1, 1 // a sentinel refuses SELECT
	client := redis.NewClient(options)
	defer client.Close()
	info := client.InfoMap(ctx, "server").Val()["Server"]
	return cmp.Or(info["redis_mode"], info["server_mode"]) // the second is Valkey's
}

// newRedisClient chooses the kind of client by the URL's query, in go-redis's own syntax.
func newRedisClient(address string) (redis.UniversalClient, error) {
	parsed, err := url.Parse(address)
	if err != nil { // err would quote the password
		return nil, usagef("--redis is not a URL such as redis://127.0.0.1:6379")
	}
	switch query := parsed.Query(); {
	case query.Has("master_name"):
		for _, option := range []string{"replica_only", "route_by_latency", "route_randomly"} { // go-redis panics on the last two
			if query.Has(option) {
				return nil, usagef("--redis: %s cannot be used, since futures are kept on the master", option)
			}
		}
		return newClientFrom(address, redis.ParseFailoverURL, redis.NewFailoverClient)
	case query.Has("addr"):
		if db := strings.Trim(parsed.Path, "/"); db != "" && db != "0" {
			return nil, usagef("--redis: a cluster has only database 0; for sentinels, add master_name=NAME")
		}
		return newClientFrom(address, redis.ParseClusterURL, redis.NewClusterClient)
	}
	return newClientFrom(address, redis.ParseURL, redis.NewClient)
}

func newClientFrom[O any, C redis.UniversalClient](address string, parse func(string) (O, error), create func(O) C) (redis.UniversalClient, error) {
	options, err := parse(address)
	if err != nil {
		return nil, usagef("--redis: %v", err)
	}
	return create(options), nil
}

// openStore closes the client if it fails.
func (f *futureFlags) openStore(ctx context.Context, client redis.UniversalClient) (future.Store, func(), error) {
	store, err := redisstore.Open(ctx, client, redisstore.WithPrefix(f.RedisPrefix))
	if err != nil {
		_ = client.Close()
		return nil, nil, fmt.Errorf("--redis: %w", err)
	}
	return store, func() { _, _ = store.Close(), client.Close() }, nil
}
