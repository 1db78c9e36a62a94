package redisstore_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/redis/go-redis/v9"

	"github.com/tensorbop/tensorbop/internal/testing/search"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/rpc/future/redisstore"
)

// A future that one replica runs is resolved on another. REDIS_URL names their
// Redis, as in redis://127.0.0.1:6379.
func Example() {
	ctx := context.Background()
	options, err := redis.ParseURL(os.Getenv("REDIS_URL"))
	if err != nil {
		log.Fatal(err)
	}
	client := redis.NewClient(options)
	defer client.Close()

	var replicas []*rpc.Client
	for range 2 {
		store, err := redisstore.Open(ctx, client)
		if err != nil {
			log.Fatal(err)
		}
		defer store.Close() // after the server has stopped
		server := rpc.NewServer()
		future.Register(server, future.WithStore(store))

		replica, stop := search.Serve(server)
		defer stop()
		replicas = append(replicas, replica)
	}

	f, err := future.Dispatch(ctx, replicas[0], search.SearchEmbedMethod, &search.Text{Text: "cheap flights"})
	if err != nil {
		log.Fatal(err)
	}
	embedding, err := future.Resume(replicas[1], search.SearchEmbedMethod, f.ID()).Wait(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(embedding.Values) // [13 2]
}
