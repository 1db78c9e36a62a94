// Command replica serves futures through the Redis at the Unix socket that its
// argument names, and prints its URL. Each call of its one method waits for a line
// of standard input and returns it. It ends when that input does.
package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/rpc/future/redisstore"
)

func main() {
	store, err := redisstore.Open(context.Background(), redis.NewClient(&redis.Options{Network: "unix", Addr: os.Args[1]}))
	if err != nil {
		log.Fatal(err)
	}
	server, lines := rpc.NewServer(), make(chan rpc.Raw)
	future.Register(server, future.WithStore(store), future.WithLease(3*time.Second))
	rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Replica", "Line", 0x100, "", "").Register(server,
		func(context.Context, *rpc.Raw) (*rpc.Raw, error) { return new(<-lines), nil })
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Fatal(server.Serve(listener)) }()
	fmt.Println(listener.URL())
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		lines <- rpc.Raw(input.Text())
	}
}
