package redisstore_test

import (
	"context"
	"log"

	"github.com/redis/go-redis/v9"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/rpc/future/redisstore"
)

// Each replica does this. The example needs a Redis, so it is compiled but not run.
func Example() {
	ctx := context.Background()
	client := redis.NewClient(&redis.Options{Addr: "127.0.0.1:6379"})
	defer client.Close()
	store, err := redisstore.Open(ctx, client)
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()

	server := rpc.NewServer()
	future.Register(server, future.WithStore(store))
	// Register methods and serve. Then, before the store closes:
	if err := server.Shutdown(ctx); err != nil {
		log.Print(err)
	}
}
